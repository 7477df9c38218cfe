"""Running one chunk of replications on one device: compile once, make the passes, fetch the sums."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.numerics.compiling import QUICK_OPTIONS, STAGED_SUMS
from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.numerics.random import seed_words
from jaxlife.simulation.kernel import STEP_BINS, blank_records, reduce_chunk, requeue, run_pass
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


def _cpu_options(name: int | str, dtype: np.dtype) -> dict[str, Any]:
    """Options for the CPU compiler. A version of XLA that lacks one of them compiles without them all."""
    skipped = ["cpu-parallel-task-assigner"]  # every core has its own chunk already
    return {
        "xla_cpu_prefer_vector_width": 512,  # wide vectors hide the latency of long polynomials
        "xla_cpu_experimental_ynn_fusion_type": "",  # a library call for each short sum costs more than the sum
        "xla_disable_hlo_passes": ",".join(skipped + [STAGED_SUMS] * (dtype == np.float64)),
        **({} if name == 0 else QUICK_OPTIONS),  # the first rung is where the time goes
    }


class _Programs:
    """The compiled programs for studies of one shape on one device."""

    def __init__(self, setup: Setup, sizes: Sizes, device: Any) -> None:
        self.sizes, self.device = sizes, device
        self.limit = 12  # Newton steps in a first pass. It adapts, which changes the speed and nothing else.
        self.everything = jax.device_put(np.arange(sizes.chunk, dtype=np.int32), device)  # the first queue
        self.spare: list[Any] = []  # records of finished chunks, whose memory the next ones reuse
        example = setup, blank_records(setup, sizes.chunk), self.everything, np.zeros(4, np.uint32), _pair(0, 0)
        sharding = self.everything.sharding
        self._shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), example)
        self._compiled: dict[int | str, Future] = {}
        self._lock = threading.Lock()

    def prepare(self, name: int | str) -> Future:
        """Compile the pass on a rung, "requeue" or "reduce", unless another thread has begun to."""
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
        setup, records, *_, counts = self._shapes
        if isinstance(name, int):
            lowered = _pass_program(self.sizes.blocks[name], name, self.sizes.pad).lower(*self._shapes)
        else:
            lowered = _requeue.lower(records, counts) if name == "requeue" else _reduce.lower(setup, records, counts)
        if self.device.platform == "cpu":
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(_cpu_options(name, records.dtype))
        return lowered.compile()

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


@functools.cache
def _pass_program(block: int, rung: int, pad: bool) -> Any:
    return jax.jit(functools.partial(run_pass, block=block, rung=rung, pad=pad), donate_argnums=1)


def _pair(first: int, second: int) -> np.ndarray:
    return np.array([first, second], np.int32)


_requeue, _reduce = jax.jit(requeue), jax.jit(reduce_chunk)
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
    with precision(float_dtype_of(job)):
        programs = _programs(job, device)
        for name in (0, "requeue", "reduce"):  # while one thread compiles the pass, another compiles the rest
            programs.prepare(name)
        setup, words = jax.device_put((job.setup, np.concatenate([seed_words(job.seed), seed_words(start)])), device)
        try:
            records = programs.spare.pop()
        except IndexError:
            records = jax.device_put(blank_records(job.setup, job.sizes.chunk), device)
        queue, limit = programs.everything, programs.limit

        def run(rung: int, queued: int) -> np.ndarray:
            nonlocal records, queue
            records = programs[rung](setup, records, queue, words, _pair(queued, limit))
            queue, tally = programs["requeue"](records, _pair(size, limit + (limit == MAX_STEPS)))
            return np.asarray(tally)

        tally = run(0, size)
        programs.learn(tally[2:], limit)
        while tally[1]:
            limit = min(MAX_STEPS, 4 * limit if tally[0] > job.sizes.blocks[0] else MAX_STEPS)
            tally = run(0, tally[0])
        limit = MAX_STEPS
        for rung in range(1, len(job.sizes.blocks)):
            tally = run(rung, tally[0]) if tally[0] else tally
        sums = jax.device_get(programs["reduce"](setup, records, _pair(size, 0)))
        programs.spare.append(records)
    return Summary.of(sums, size), f"{device.platform}:{device.id}" + _kind(device)


def float_dtype_of(job: Job) -> np.dtype:
    return jax.tree.leaves(job.setup.truth)[0].dtype


def _kind(device: Any) -> str:
    return "" if device.device_kind == device.platform else f" ({device.device_kind})"
