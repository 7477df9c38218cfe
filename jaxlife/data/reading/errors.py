"""Errors that name the option which settles them, in Python's spelling or the command line's."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

NONE = "none"  # as an option's value: no column has this role

# Text from a file enters a message only through `quote`, which escapes these control characters.
_OPTION = re.compile("\x01(\\w+)\x02([^\x03]*)\x03")
_BETWEEN = "\x04"


class ReadError(ValueError):
    """Data that cannot be read, or that could be read in more than one way.

    `str(error)` spells options as `failure_value='2'`, and `error.for_command_line()` as `--failure-value 2`.
    """

    def __init__(self, message: str) -> None:
        self._template = message
        super().__init__(_OPTION.sub(_in_python, message))

    def for_command_line(self) -> str:
        """The message, with its options spelled as flags."""
        return _OPTION.sub(_as_flags, self._template)


def _in_python(match: re.Match[str]) -> str:
    values = match[2].split(_BETWEEN)
    return f"{match[1]}={values if len(values) > 1 else match[2]!r}" if match[2] else f"{match[1]}=..."


def _as_flags(match: re.Match[str]) -> str:
    flag = f"--{match[1].replace('_', '-')}"
    return " ".join(f"{flag} {shlex.quote(value) if value else '...'}" for value in match[2].split(_BETWEEN))


class Choice(NamedTuple):
    """Options that would answer a question. The value "" is one that only the user can fill in."""

    options: Mapping[str, Any]
    when: str = ""
    last_resort: bool = False  # it is offered, but is no reason to suggest the options that led here


class Question(ReadError):
    """A table that can be read in several ways. The reader tries each choice, and offers those that work.

    Args:
        remark: what follows the choices.
        otherwise: the mend, if none works.
    """

    def __init__(self, doubt: str, choices: Sequence[Choice] = (), remark: str = "", otherwise: str = "") -> None:
        self.doubt, self.choices, self.remark, self.otherwise = doubt, list(choices), remark, otherwise
        offers = [
            " ".join(filter(None, [" with ".join(option(*pair) for pair in choice.options.items()), choice.when]))
            for choice in choices
        ]
        between = ", " if any(choice.when for choice in choices) or len(offers) > 2 else " "
        give = f"Give {between.join([*offers[:-1], 'or ' * (len(offers) > 1) + offers[-1]])}." if offers else otherwise
        super().__init__(" ".join(filter(None, [doubt, give, remark])))

    def among(self, choices: Sequence[Choice]) -> ReadError:
        return ReadError(Question(self.doubt, choices, self.remark, self.otherwise)._template)


def option(name: str, value: object = "") -> str:
    """Mention an option, with a value or a list to suggest if there is one, in the message of a `ReadError`."""
    values = value if isinstance(value, list) else [value]
    texts = (" ".join("".join(c if c.isprintable() else " " for c in str(one)).split()) for one in values)
    return f"\x01{name}\x02{_BETWEEN.join(texts)}\x03"


def quote(cell: object) -> str:
    """A cell or a name, short and safe to print."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str], most: int = 12) -> str:
    """The first few items, joined by commas."""
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
