"""Workarounds for CPython, for imports and traces, which make many objects and calls and leave little garbage."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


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


def with_room_for_frames(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, with memory set aside for the calls that it makes.

    CPython keeps its frames in blocks of 16 KB, which it gets from the system and hands back whenever the depth of the
    calls crosses the edge of one. The trace of a study does so 20,000 times. This frame claims 512 KB, so its
    block has 1 MB, and the deeper frames fit into the rest.
    """
    return function(*arguments)


with_room_for_frames.__code__ = with_room_for_frames.__code__.replace(co_stacksize=1 << 16)
