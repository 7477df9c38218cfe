"""Where chunks run: on threads that drive the local devices, or on the workers of a Dask cluster."""

import functools
import itertools
import os
import pickle
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxlife.numerics.arrays import working_precision
from jaxlife.simulation.running.chunks import Job, run_chunk
from jaxlife.simulation.running.devices import Backend, choose_devices, describe_backend
from jaxlife.simulation.summary import Summary


class LocalExecutor:
    """A thread for each stream of each device. JAX releases the interpreter's lock while a chunk runs."""

    def __init__(self, devices: Any) -> None:
        self._devices = choose_devices(devices)
        self.backend: Backend = describe_backend(self._devices)
        self._turn = itertools.cycle(range(len(self._devices)))
        self._pools = [ThreadPoolExecutor(self.backend.streams, "jaxlife") for _ in self._devices]

    def workers(self) -> int:
        return len(self._devices) * self.backend.streams

    def submit(self, job: Job, start: int, size: int) -> Any:
        index = next(self._turn)
        return self._pools[index].submit(run_chunk, job, start, size, self._devices[index])

    def close(self) -> None:
        for pool in self._pools:
            pool.shutdown(wait=False, cancel_futures=True)


class ClusterExecutor:
    """The workers of a `dask.distributed.Client`. Dask reruns a lost worker's tasks, and they give the same sums."""

    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise ValueError(f"client must be a dask.distributed.Client (the extra 'cluster'), got {client!r}.")
        self._client, self._asked, self._threads = client, -1e9, 1
        self._packed: tuple[Job | None, bytes] = (None, b"")
        # The sizes have to suit the workers' devices, which need not be like this machine's.
        self.backend: Backend = client.submit(describe_backend, pure=False).result()

    def workers(self) -> int:
        if time.monotonic() - self._asked > 2:  # workers come and go
            self._asked, self._threads = time.monotonic(), max(1, sum(self._client.nthreads().values()))
        return self._threads

    def submit(self, job: Job, start: int, size: int) -> Any:
        if self._packed[0] is not job:
            import cloudpickle  # it sends a class that a script or notebook defines by value

            self._packed = job, cloudpickle.dumps(job)
        return self._client.submit(run_on_worker, self._packed[1], start, size, pure=False)

    def close(self) -> None:
        """The client is the user's, and stays open."""


@functools.lru_cache(maxsize=1)  # unpickling another job may redefine this one's classes
def _unpack(packed: bytes) -> Job:
    job = pickle.loads(packed)
    with working_precision(job.setup.dtype):
        return job._replace(setup=job.setup.ready_to_compile())


_UNPACKING = threading.Lock()
_TURN = itertools.count()


def run_on_worker(packed: bytes, start: int, size: int) -> tuple[Summary, str]:
    with _UNPACKING:
        job = _unpack(packed)
    devices = jax.local_devices()
    summary, device = run_chunk(job, start, size, devices[next(_TURN) % len(devices)])
    return summary, f"{device} on {socket.gethostname()}, process {os.getpid()}"
