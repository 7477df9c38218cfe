"""Running one chunk of replications on one device: compile once, make the passes, fetch the sums."""

import collections
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.numerics.arrays import working_precision
from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.numerics.random import seed_words
from jaxlife.numerics.xla import compile_for_cpu
from jaxlife.simulation.kernel import STEP_BINS, blank_records, reduce_chunk, requeue, run_pass
from jaxlife.simulation.running.sizing import Sizes
from jaxlife.simulation.setup import Setup
from jaxlife.simulation.summary import Summary


class Job(NamedTuple):
    """All that a thread or a remote worker needs to run any replications of a study."""

    setup: Setup
    seed: int
    sizes: Sizes


class _Programs:
    """The compiled programs for studies of one shape on one device."""

    def __init__(self, setup: Setup, sizes: Sizes, device: Any) -> None:
        self.sizes, self.device = sizes, device
        self.limit = 12  # Newton steps in a first pass. It adapts, which changes the speed and nothing else.
        self.everything = jax.device_put(np.arange(sizes.chunk, dtype=np.int32), device)  # the first queue
        self.spare: list[Any] = []  # records of finished chunks, whose memory the next ones reuse
        leaves, self._structure = jax.tree.flatten(setup)
        example = leaves, blank_records(setup, sizes.chunk), self.everything, np.zeros(4, np.uint32), _pair(0, 0)
        sharding = self.everything.sharding
        self._shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), example)
        self._compiled: dict[int | str, Future] = {}
        self._lock = threading.Lock()

    def prepare(self, name: int | str) -> Future:
        """Compile the pass on a level, "requeue" or "reduce", unless another thread has begun to."""
        with self._lock:
            mine = name not in self._compiled
            future = self._compiled.setdefault(name, Future())
        if mine:
            try:
                future.set_result(self._compile(name))
            except BaseException as error:
                del self._compiled[name]
                future.set_exception(error)
                raise
        return future

    def __getitem__(self, name: int | str) -> Callable[..., Any]:
        return self.prepare(name).result()

    def _compile(self, name: int | str) -> Any:
        leaves, records, *_, counts = self._shapes
        if isinstance(name, int):
            lowered = _pass.lower(self._structure, self.sizes.blocks[name], name, self.sizes.pad, *self._shapes)
        elif name == "reduce":
            lowered = _reduce.lower(self._structure, leaves, records, counts)
        else:
            lowered = _requeue.lower(records, counts)
        return (
            compile_for_cpu(lowered, records.dtype, hot=name == 0)
            if self.device.platform == "cpu"
            else lowered.compile()
        )

    def learn(self, histogram: np.ndarray, limit: int) -> None:
        """Choose the limit that costs least: every lane pays it, and those that it cuts short are run again."""
        if histogram.sum() < 1000:
            return
        again = np.cumsum(histogram[::-1])[::-1] / histogram.sum()  # the share that reaches each limit
        if again[min(limit, STEP_BINS - 1)] > 0.5:
            self.limit = min(2 * limit, MAX_STEPS)
        elif limit < STEP_BINS:
            limits = np.arange(2, limit + 1)
            best = int(limits[np.argmin(limits + again[limits] * (2 * limits + 15))])
            self.limit = best + int(best == limit and again[best] > 0.02)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3), donate_argnums=5)
def _pass(structure: Any, block: int, level: int, pad: bool, leaves: list[Any], *others: Any) -> Any:
    return run_pass(structure.unflatten(leaves), *others, block=block, level=level, pad=pad)


@functools.partial(jax.jit, static_argnums=0)
def _reduce(structure: Any, leaves: list[Any], *others: Any) -> Any:
    return reduce_chunk(structure.unflatten(leaves), *others)


def _pair(first: int, second: int) -> np.ndarray:
    return np.array([first, second], np.int32)


_requeue = jax.jit(requeue)
_PROGRAMS: collections.OrderedDict[Any, _Programs] = collections.OrderedDict()
_PROGRAMS_LOCK = threading.Lock()


def _programs(job: Job, device: Any) -> _Programs:
    leaves, structure = jax.tree.flatten(job.setup)
    key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), job.sizes, device
    with _PROGRAMS_LOCK:
        if key not in _PROGRAMS:
            _PROGRAMS[key] = _Programs(job.setup, job.sizes, device)
        _PROGRAMS.move_to_end(key)
        programs = _PROGRAMS[key]
        while len(_PROGRAMS) > 32 * jax.local_device_count():
            _PROGRAMS.popitem(last=False)
    return programs


def run_chunk(job: Job, start: int, size: int, device: Any) -> tuple[Summary, str]:
    """Summarise `size` replications from `start`, which must not cross a multiple of 2**32. Also names the device."""
    with working_precision(job.setup.dtype):
        programs = _programs(job, device)
        for name in (0, "requeue", "reduce"):  # while one thread compiles the pass, another compiles the rest
            programs.prepare(name)
        words = np.concatenate([seed_words(job.seed), seed_words(start)])
        setup, words = jax.device_put((jax.tree.leaves(job.setup), words), device)
        try:
            records = programs.spare.pop()
        except IndexError:
            records = jax.device_put(blank_records(job.setup, job.sizes.chunk), device)
        queue, limit = programs.everything, programs.limit

        def run(level: int, queued: int) -> np.ndarray:
            nonlocal records, queue
            records = programs[level](setup, records, queue, words, _pair(queued, limit))
            queue, tally = programs["requeue"](records, _pair(size, limit + (limit == MAX_STEPS)))
            return np.asarray(tally)

        tally = run(0, size)
        programs.learn(tally[2:], limit)
        while tally[1]:
            limit = min(MAX_STEPS, 4 * limit if tally[0] > job.sizes.blocks[0] else MAX_STEPS)
            tally = run(0, tally[0])
        limit = MAX_STEPS
        for level in range(1, len(job.sizes.blocks)):
            tally = run(level, tally[0]) if tally[0] else tally
        sums = jax.device_get(programs["reduce"](setup, records, _pair(size, 0)))
        programs.spare.append(records)
    return Summary.of(sums, size), f"{device.platform}:{device.id}" + _kind(device)


def _kind(device: Any) -> str:
    return "" if device.device_kind == device.platform else f" ({device.device_kind})"
