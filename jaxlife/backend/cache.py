"""The one cache of compiled programs, from which the least recently used are dropped.

JAX keeps every program of a function for as long as the function lives. On a CPU each takes some 200 memory maps,
and Linux ends a process at 65,530. So whatever compiles anew for each family or size is held here and nowhere else.
"""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class ProgramCache:
    """A least-recently-used cache whose entries have weights, and which threads may share."""

    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self._entries: collections.OrderedDict[Hashable, tuple[Any, Callable[[Any], float]]] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], T], weight: Callable[[T], float] = lambda _: 1) -> T:
        """The entry for `key`, made if need be. `make` holds the lock, so it should leave compiling for later.

        An entry's `weight` is read whenever another is added, since it may have compiled more by then.
        """
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return entry[0]
            made = make()
            self._entries[key] = made, weight
            while len(self._entries) > 1 and sum(of(one) for one, of in self._entries.values()) > self.capacity:
                self._entries.popitem(last=False)
            return made

    def discard(self, key: Hashable) -> None:
        with self._lock:
            self._entries.pop(key, None)


PROGRAMS = ProgramCache(capacity=160)  # half of the memory maps
