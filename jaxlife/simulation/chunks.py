"""Running one chunk of replications on one device: compile once, make the passes, fetch the sums."""

import collections
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.numerics.random import seed_words
from jaxlife.simulation.kernel import STEP_BINS, fresh_work, reduce_chunk, run_pass
from jaxlife.simulation.replication import Setup
from jaxlife.simulation.sizing import Sizes
from jaxlife.simulation.summary import Summary


class Job(NamedTuple):
    """All that a thread or a remote worker needs to run any replications of a study."""

    setup: Setup
    seed: int
    sizes: Sizes


def precision(dtype: Any) -> Any:
    """A context in which JAX's widest type is `dtype`. In float32, no 64-bit operation can then slip in."""
    return jax.enable_x64(np.dtype(dtype) == np.float64)


class _Programs:
    """The compiled programs for studies of one shape on one device."""

    def __init__(self, setup: Setup, sizes: Sizes, device: Any) -> None:
        self.sizes, self.device = sizes, device
        self.limit = 12  # Newton steps in a first pass. It adapts, which changes the speed and nothing else.
        sharding = jax.sharding.SingleDeviceSharding(device)
        arguments = setup, fresh_work(setup, sizes.chunk), np.zeros(4, np.uint32), np.zeros(3, np.int32), np.int32(0)
        self._shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
        self._compiled: dict[int | None, Future] = {}
        self._lock = threading.Lock()
        self.spare: list[Any] = []  # states left by finished chunks, whose memory the next ones reuse

    def get(self, rung: int | None, wait: bool = True) -> Callable[..., Any] | None:
        """The pass on a rung, or the reduction for None. One thread compiles it, and the others wait or move on."""
        with self._lock:
            mine = rung not in self._compiled
            future = self._compiled.setdefault(rung, Future())
        if mine:
            try:
                future.set_result(self._compile(rung))
            except BaseException as error:
                del self._compiled[rung]
                future.set_exception(error)
        return future.result() if wait or mine else None

    def _compile(self, rung: int | None) -> Any:
        setup, work, words, counts, size = self._shapes
        if rung is None:
            return jax.jit(reduce_chunk).lower(setup, work, size).compile()
        return _pass_program(self.sizes.blocks[rung], rung).lower(setup, work, words, counts).compile()

    def learn(self, histogram: np.ndarray) -> None:
        """Choose the limit that costs least: every lane pays it, and those that it cuts short are run again."""
        if histogram.sum() >= 1000:
            again = np.cumsum(histogram[::-1])[::-1] / histogram.sum()  # the share that reaches each limit
            if again[min(self.limit, STEP_BINS - 1)] > 0.3:
                self.limit = min(2 * self.limit, MAX_STEPS)
            elif self.limit < STEP_BINS:
                limits = np.arange(2, self.limit + 1)
                best = int(limits[np.argmin(limits + again[limits] * (2 * limits + 15))])
                self.limit = best + (best == self.limit and again[best] > 0.05)


@functools.cache
def _pass_program(block: int, rung: int) -> Any:
    return jax.jit(functools.partial(run_pass, block=block, rung=rung), donate_argnums=1)


_PROGRAMS: collections.OrderedDict[Any, _Programs] = collections.OrderedDict()
_PROGRAMS_LOCK = threading.Lock()


def _programs(job: Job, device: Any) -> _Programs:
    leaves, structure = jax.tree.flatten(job.setup)
    key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), job.sizes, device
    with _PROGRAMS_LOCK:
        programs = _PROGRAMS[key] = _PROGRAMS.pop(key, None) or _Programs(job.setup, job.sizes, device)
        while len(_PROGRAMS) > 32 * jax.local_device_count():
            _PROGRAMS.popitem(last=False)
    return programs


def run_chunk(job: Job, start: int, size: int, device: Any) -> tuple[Summary, str]:
    """Summarise `size` replications from `start`, which must not cross a multiple of 2**32. Also names the device."""
    with precision(float_dtype_of(job)):
        programs = _programs(job, device)
        if programs.get(0, wait=False) is None:  # while another thread compiles the pass, compile the reduction
            programs.get(None, wait=False)
        setup, words = jax.device_put((job.setup, np.concatenate([seed_words(job.seed), seed_words(start)])), device)
        try:
            work = programs.spare.pop()
        except IndexError:
            work = jax.device_put(fresh_work(job.setup, job.sizes.chunk), device)

        def run(rung: int, queued: int, limit: int, is_first: bool = False) -> np.ndarray:
            nonlocal work
            work, tally = programs.get(rung)(setup, work, words, np.array([queued, limit, is_first], np.int32))  # type: ignore[misc]
            return np.asarray(tally)

        limit = programs.limit
        tally = run(0, size, limit, is_first=True)
        programs.learn(tally[2:])
        while tally[1] and limit < MAX_STEPS:
            limit = min(MAX_STEPS, 4 * limit if tally[0] > job.sizes.blocks[0] else MAX_STEPS)
            tally = run(0, tally[0], limit)
        for rung in range(1, len(job.sizes.blocks)):
            if tally[0]:
                tally = run(rung, tally[0], MAX_STEPS)
        sums = jax.device_get(programs.get(None)(setup, work, np.int32(size)))  # type: ignore[misc]
        programs.spare.append(work)
    return Summary.of(sums, size), f"{device.platform}:{device.id}" + _kind(device)


def float_dtype_of(job: Job) -> np.dtype:
    return jax.tree.leaves(job.setup.truth)[0].dtype


def _kind(device: Any) -> str:
    return "" if device.device_kind == device.platform else f" ({device.device_kind})"
