"""Errors that name the option which settles them, in Python's spelling or the command line's."""

import re
import shlex
from collections.abc import Sequence

# Text from a file enters a message only through `quote`, which escapes these control characters.
_OPTION = re.compile("\x01(\\w+)\x02([^\x03]*)\x03")


class ReadError(ValueError):
    """Data that cannot be read, or that could be read in more than one way.

    `str(error)` spells options as `failure_value='2'`, and `error.for_command_line()` as `--failure-value 2`.
    """

    def __init__(self, message: str) -> None:
        self._template = message
        super().__init__(_OPTION.sub(lambda m: f"{m[1]}={m[2]!r}" if m[2] else f"{m[1]}=...", message))

    def for_command_line(self) -> str:
        """The message, with its options spelled as flags."""
        return _OPTION.sub(
            lambda m: f"--{m[1].replace('_', '-')} {shlex.quote(m[2]) if m[2] else '...'}", self._template
        )


def option(name: str, value: object = "") -> str:
    """Mention an option, with a value to suggest if there is one, in the message of a `ReadError`."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(value)).split())
    return f"\x01{name}\x02{text}\x03"


def quote(cell: object) -> str:
    """A cell or a name, short and safe to print."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str], most: int = 12) -> str:
    """The first few items, joined by commas."""
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
