"""The `jaxlife` command. Help and mistyped options are answered before JAX is imported, which takes over a second."""

import gc
import io
import os
import sys
from collections.abc import Sequence

from jaxlife.cli.arguments import parse
from jaxlife.core.control_codes import printable
from jaxlife.interpreter import without_collection


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a column's name may not exist in the terminal's code page
            stream.reconfigure(errors="backslashreplace")
    options = parse(arguments)
    try:
        if options.command == "selftest":
            from jaxlife.cli import selftest

            return selftest.run()
        first = "jax" not in sys.modules
        with without_collection():
            from jaxlife.cli.commands import run

            if first:  # looking through the imports at the exit would take a tenth of a repeated command
                gc.freeze()
        status = run(options)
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
