"""Pausing Python's garbage collector over work that makes many objects and leaves little garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Collecting would add a fifth to the time of an import, and a quarter to that of a trace."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
