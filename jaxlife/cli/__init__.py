"""The `jaxlife` command."""

import io
import os
import sys
from collections.abc import Sequence

from jaxlife.cli import commands, selftest
from jaxlife.cli.arguments import parse
from jaxlife.core.control_codes import printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a column's name may not exist in the terminal's code page
            stream.reconfigure(errors="backslashreplace")
    options = parse(arguments)
    try:
        status = selftest.run() if options.command == "selftest" else commands.run(options)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader has left, as `head` does; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        message = f"jaxlife: no answer, because of an unexpected {type(error).__name__}: {error}"
        print(printable(message), file=sys.stderr)
        return 1
