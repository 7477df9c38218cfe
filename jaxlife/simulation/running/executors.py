"""What runs the tasks, and the threads that do it on this machine."""

import collections
import itertools
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import jax

from jaxlife.backend.devices import choose_devices, describe_backend, on_dask_worker
from jaxlife.simulation.running.jobs import Job, Part, Request
from jaxlife.simulation.running.pacing import ByChunks, Grain, Task
from jaxlife.simulation.setup import Setup


class Executor(Protocol):
    platform: str
    pace: ByChunks  # from `prepare` on

    def devices(self) -> int:
        """Among how many a study is sure to be shared."""

    def prepare(self, requests: list[Request]) -> list[Setup]:
        """Check the studies. The setups are for reading the results."""

    def threads(self) -> int:
        """How many tasks can run at once, at present."""

    def room(self) -> int:
        """How many more tasks to submit."""

    def submit(self, tasks: list[Task]) -> None: ...

    def collect(self) -> Iterator[Part]:
        """Wait for some tasks to end. If one failed, its error comes after the parts of the others."""

    def cancel(self, studies: set[int]) -> None:
        """Their parts may still come."""

    def is_busy(self) -> bool: ...

    def close(self) -> None: ...


def grain_of(job: Job) -> Grain:
    return Grain(job.sizes.narrow or job.sizes.passes[0].block, job.sizes.chunk)


class LocalExecutor:
    """A thread for each stream of each device. JAX releases the interpreter's lock while a chunk runs."""

    def __init__(self, devices: Sequence[jax.Device] | int | str | None) -> None:
        self._devices = choose_devices(devices)
        self._backend = describe_backend(self._devices)
        if on_dask_worker():  # the worker's other threads have tasks of their own
            self._backend = self._backend._replace(memory=self._backend.memory // self._backend.streams, streams=1)
        self.platform = self._backend.platform
        self._turn = itertools.cycle(range(len(self._devices)))
        self._pools = [ThreadPoolExecutor(self._backend.streams, "jaxlife") for _ in self._devices]
        self._running: collections.deque[tuple[int, Future]] = collections.deque()
        self._closed = threading.Event()

    def devices(self) -> int:
        return len(self._devices)

    def prepare(self, requests: list[Request]) -> list[Setup]:
        self._jobs = [Job(request, self._backend, self._closed) for request in requests]
        self.pace = ByChunks(list(map(grain_of, self._jobs)))
        return [job.setup for job in self._jobs]

    def threads(self) -> int:
        return len(self._devices) * self._backend.streams

    def room(self) -> int:
        return 3 * self.threads() - len(self._running)

    def submit(self, tasks: list[Task]) -> None:
        for span in itertools.chain(*tasks):
            turn = next(self._turn)
            future = self._pools[turn].submit(self._jobs[span.study].run, span, self._devices[turn])
            self._running.append((span.study, future))

    def collect(self) -> Iterator[Part]:
        yield self._running.popleft()[1].result()

    def cancel(self, studies: set[int]) -> None:
        for study, future in list(self._running):
            if study in studies:
                future.cancel()
                self._running.remove((study, future))

    def is_busy(self) -> bool:
        return bool(self._running)

    def close(self) -> None:
        self._closed.set()
        for pool in self._pools:
            pool.shutdown(wait=False, cancel_futures=True)
