"""The compiled programs of a study: traced one after another, compiled side by side, and kept."""

import collections
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlife.collector import without_collection
from jaxlife.formatting.progress import step
from jaxlife.numerics.xla import Optimisation, compile_for_cpu
from jaxlife.simulation.kernel import (
    Batch,
    Pass,
    blank_records,
    reduce_chunk,
    requeue,
    run_pass,
    run_searches,
    trace_pass,
)
from jaxlife.simulation.running.sizing import Sizes
from jaxlife.simulation.setup import Setup

_KEPT = 32  # shapes of study, for each device


class Compiled(NamedTuple):
    """The programs for one level. The setup is given to each as a list of its leaves."""

    reduce: Callable[..., Any]
    requeue: Callable[..., Any]
    search: Callable[..., Any]
    finish: Callable[..., Any]
    bootstrap: Callable[..., Any] | None = None


class Programs:
    """For studies of one shape on one device."""

    def __init__(self, setup: Setup, sizes: Sizes, device: Any) -> None:
        self.sizes, self.device = sizes, device
        self.limit = 12  # Newton steps in a first pass. It adapts, which changes the speed and nothing else.
        self.everything = jax.device_put(np.arange(sizes.chunk, dtype=np.int32), device)  # the first queue
        self.spare: list[Any] = []  # records of finished chunks, whose memory the next ones reuse
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(setup)
        batch = Batch(self.everything, np.zeros(4, np.uint32), np.zeros(3, np.int32))  # type: ignore[arg-type]
        self._leaves, self._batch, self._records = self._shapes((leaves, batch, blank_records(setup, sizes.chunk)))
        self._lowered: dict[tuple[str, int], Any] = {}  # by name and level; a long run compiles one of them again
        self._started: dict[tuple[str, int, Optimisation], Future] = {}
        self._ready: dict[tuple[int, bool], Compiled] = {}
        self._lock = threading.Lock()

    def at(self, level: int, replications: int) -> Compiled:
        """The programs for a level of the quadrature, in a run of this length."""
        key = level, replications >= self.sizes.long_run
        if key not in self._ready:
            with step("compiling a finer grid" if level else "compiling the study"), self._lock:
                self._ready[key] = self._ready.get(key) or self._compile(*key)
        return self._ready[key]

    def _shapes(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self.everything.sharding), tree)

    def _lower(self, function: Callable[..., Any], *shapes: Any, **options: Any) -> Any:
        def program(leaves: list[Any], *others: Any) -> Any:
            return function(self._structure.unflatten(leaves), *others)

        return jax.jit(program, **options).lower(self._leaves, *shapes)

    def _compile(self, level: int, long_run: bool) -> Compiled:
        plan, batch, records = self.sizes.passes[level], self._batch, self._records
        stages = functools.cache(
            lambda: trace_pass(self._structure.unflatten(self._leaves), batch, plan, self.sizes.pad)
        )
        futures: dict[str, Future] = {}

        def start(name: str, level: int, optimisation: Optimisation, lower: Callable[[], Any]) -> Any:
            lowered = self._lowered[name, level] = self._lowered.get((name, level)) or lower()
            if (name, level, optimisation) not in self._started:
                on_cpu = functools.partial(compile_for_cpu, lowered, records.dtype, optimisation)
                work = on_cpu if self.device.platform == "cpu" else lowered.compile
                self._started[name, level, optimisation] = compilers.submit(work)
            futures[name] = self._started[name, level, optimisation]
            return self._shapes(lowered.out_info)

        def lower_search() -> Any:
            return self._lower(functools.partial(run_searches, stages(), plan), batch)

        def lower_finish() -> Any:
            return self._lower(functools.partial(run_pass, stages(), plan), batch, searches, records, donate_argnums=3)

        def lower_bootstrap(plan: Pass) -> Any:
            stages = trace_pass(self._structure.unflatten(self._leaves), batch, plan, self.sizes.pad)
            return self._lower(functools.partial(run_pass, stages, plan), batch, [], records, donate_argnums=3)

        with ThreadPoolExecutor(len(Compiled._fields), "jaxlife") as compilers, _TRACING, without_collection():
            # The short ones come first, so that another core has work while the pass is traced.
            start("reduce", 0, Optimisation.SOME, lambda: self._lower(reduce_chunk, records, batch.counts))
            start("requeue", 0, Optimisation.SOME, lambda: self._lower(_requeue, records, batch.counts))
            if self.sizes.bootstrap and not level:
                start("bootstrap", 0, Optimisation.FULL, functools.partial(lower_bootstrap, self.sizes.bootstrap))
            searches = []
            if plan.search_block:
                searches = start(
                    "search", level, Optimisation.SOME if long_run and not level else Optimisation.NONE, lower_search
                )
            start("finish", level, Optimisation.SOME if level or plan.search_block else Optimisation.FULL, lower_finish)
        return Compiled(**{"search": lambda *_: []} | {name: future.result() for name, future in futures.items()})


def _requeue(setup: Setup, records: Array, counts: Array) -> tuple[Array, Array]:
    return requeue(records, counts)


_TRACING = threading.Lock()  # two traces at once would share the interpreter
_PROGRAMS: collections.OrderedDict[Any, Programs] = collections.OrderedDict()
_PROGRAMS_LOCK = threading.Lock()


def programs_for(setup: Setup, sizes: Sizes, device: Any) -> Programs:
    leaves, structure = jax.tree.flatten(setup)
    key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), sizes, device
    with _PROGRAMS_LOCK:
        if key not in _PROGRAMS:
            _PROGRAMS[key] = Programs(setup, sizes, device)
        _PROGRAMS.move_to_end(key)
        programs = _PROGRAMS[key]
        while len(_PROGRAMS) > _KEPT * jax.local_device_count():
            _PROGRAMS.popitem(last=False)
    return programs
