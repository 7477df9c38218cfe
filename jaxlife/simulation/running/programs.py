"""The compiled programs of a study: traced one after another, compiled side by side, and kept."""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, Device, lax, stages

from jaxlife.backend.accuracy import accurately
from jaxlife.backend.cache import PROGRAMS
from jaxlife.backend.options import Optimisation, compile_for_cpu
from jaxlife.backend.simplify import Stage
from jaxlife.formatting.progress import step
from jaxlife.simulation.kernel import (
    Batch,
    Pass,
    blank_records,
    reduce_chunk,
    requeue,
    run_pass,
    run_searches,
    shapes_found,
    trace_pass,
)
from jaxlife.simulation.running.sizing import Sizes, too_large
from jaxlife.simulation.setup import Setup

T = TypeVar("T")

_PROGRAMS_IN_A_LEVEL = 8  # its weight in the cache


class Compiled(NamedTuple):
    """The programs for one level and width. The setup is given to each as a list of its leaves."""

    plan: Pass
    resampling: Pass | None
    reduce: stages.Compiled
    requeue: stages.Compiled
    searches: tuple[stages.Compiled, ...]  # each is given what the earlier ones found
    finish: stages.Compiled
    bootstrap: stages.Compiled | None = None


class Programs:
    """For studies of one shape on one device."""

    def __init__(self, setup: Setup, sizes: Sizes, device: Device) -> None:
        self.sizes, self.device = sizes, device
        self.limit = 0  # of Newton steps in a first pass, once it has been learnt
        self._structure: Any  # jaxlib's PyTreeDef has no annotations
        leaves, self._structure = jax.tree.flatten(setup)
        batch = Batch(np.zeros(sizes.chunk, np.int32), np.zeros(4, np.uint32), np.zeros(3, np.int32))  # type: ignore[arg-type]
        self._leaves, self._batch, self._records = self._shapes((leaves, batch, blank_records(setup, sizes.chunk)))
        self._traced: dict[tuple[int, bool], list[Stage]] = {}  # by level, and whether it is the bootstrap's
        self._lowered: dict[tuple[str, Pass | None], stages.Lowered] = {}  # a long run compiles one of them again
        self._started: dict[tuple[str, Pass | None, Optimisation], Future[stages.Compiled]] = {}
        self._ready: dict[tuple[int, bool, bool], Compiled] = {}
        self._lock = threading.Lock()

    @property
    def levels(self) -> int:
        """How many it has compiled, or is about to."""
        return max(len({level for level, *_ in list(self._ready)}), 1)

    def new_chunk(self) -> tuple[Array, Array]:
        """The queue of all its replications, and their blank records. Both are made on the device."""
        with jax.default_device(self.device):
            return _new_chunk(self._records.shape, self._records.dtype)

    def at(self, level: int, replications: int, narrow: bool = False) -> Compiled:
        """The programs for a level of the quadrature, in a run of this length."""
        key = level, replications >= self.sizes.long_run, narrow
        if key not in self._ready:
            with step("compiling a finer grid" if level else "compiling the study"), self._lock:
                self._ready[key] = self._ready.get(key) or self._within_memory(*key)
        return self._ready[key]

    def _within_memory(self, level: int, long_run: bool, narrow: bool) -> Compiled:
        """The first sizes are a guess. The compiler knows what a program needs, and shorter blocks need less."""
        plan, resampling = self.sizes.passes[level], None if level else self.sizes.bootstrap
        plan = _at_most(plan, self.sizes.narrow) if narrow else plan
        while True:
            compiled = self._compile(plan, resampling, long_run)
            fitting = (
                plan._replace(
                    block=self._block_that_fits(plan.block, compiled.finish),
                    search_block=min(
                        (self._block_that_fits(plan.search_block, one) for one in compiled.searches),
                        default=plan.search_block,
                    ),
                ),
                resampling and resampling._replace(block=self._block_that_fits(resampling.block, compiled.bootstrap)),
            )
            if fitting == (plan, resampling):
                return compiled
            plan, resampling = fitting

    def _block_that_fits(self, block: int, program: stages.Compiled | None) -> int:
        analysis = program and program.memory_analysis()
        need = analysis.temp_size_in_bytes if analysis else 0
        if block == 1 and need > self.sizes.memory:
            raise too_large(need, self.sizes.memory, "use smaller samples, or fewer or simpler targets")
        return max(1, block >> (max(need - 1, 0) // self.sizes.budget).bit_length())

    def _shapes(self, tree: T) -> T:
        there = jax.sharding.make_single_device_sharding(self.device)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), tree)

    def _lower_to_hlo(self, name: str, function: Callable[..., Any], *shapes: Any) -> stages.Lowered:
        """`function(setup, *shapes)`. A pass, whose last argument is the records, writes over them."""

        def program(leaves: list[Array], *others: Any) -> Any:
            return function(self._structure.unflatten(leaves), *others)

        program.__name__ = name  # by which a profile lists its kernels
        donated = len(shapes) if shapes[-1] is self._records else ()
        return jax.jit(accurately(program), donate_argnums=donated).lower(self._leaves, *shapes)

    def _stages(self, plan: Pass) -> list[Stage]:
        """One trace serves blocks of any length."""
        if (key := (plan.level, bool(plan.resamples))) not in self._traced:
            self._traced[key] = trace_pass(self._structure.unflatten(self._leaves), self._batch, plan, self.sizes.pad)
        return self._traced[key]

    def _compile(self, plan: Pass, resampling: Pass | None, long_run: bool) -> Compiled:
        batch, records, level = self._batch, self._records, plan.level

        def start(
            name: str, plan: Pass | None, effort: Optimisation, function: Callable[..., Any], *shapes: Any
        ) -> Future[stages.Compiled]:
            if (name, plan) not in self._lowered:
                self._lowered[name, plan] = self._lower_to_hlo(name, function, *shapes)
            if (name, plan, effort) not in self._started:
                lowered = self._lowered[name, plan]
                on_cpu = functools.partial(compile_for_cpu, lowered, records.dtype, effort)
                work = on_cpu if self.device.platform == "cpu" else lowered.compile
                self._started[name, plan, effort] = compilers.submit(work)
            return self._started[name, plan, effort]

        def start_pass(name: str, plan: Pass, effort: Optimisation, found: list[Any]) -> Future[stages.Compiled]:
            run = functools.partial(run_pass, self._stages(plan)[-1], plan)
            return start(name, plan, effort, run, batch, [*itertools.chain(*found)], records)

        with ThreadPoolExecutor(len(Compiled._fields), "jaxlife") as compilers, _TRACING:
            # The short ones come first, so that another core has work while the pass is traced.
            reducing = start("reduce", None, Optimisation.SOME, reduce_chunk, records, batch.counts)
            requeuing = start("requeue", None, Optimisation.SOME, _requeue, records, batch.counts)
            bootstrap = start_pass("bootstrap", resampling, Optimisation.FULL, []) if resampling else None
            search_stages = self._stages(plan)[:-1]
            found = [self._shapes(shapes_found(stage, plan, batch)) for stage in search_stages]
            # This one takes longest to compile, and does so while the searches are lowered.
            effort = Optimisation.SOME if level or plan.search_block else Optimisation.FULL
            finish = start_pass(f"pass_{level}", plan, effort, found)
            effort, searches = Optimisation.SOME if long_run and not level else Optimisation.NONE, []
            for index, stage in enumerate(search_stages):
                run, earlier = functools.partial(run_searches, stage, plan), [*itertools.chain(*found[:index])]
                searches.append(start(f"search_{index}", plan, effort, run, batch, earlier))
        return Compiled(
            plan,
            resampling,
            reducing.result(),
            requeuing.result(),
            tuple(search.result() for search in searches),
            finish.result(),
            bootstrap.result() if bootstrap else None,
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _new_chunk(shape: tuple[int, int], dtype: np.dtype) -> tuple[Array, Array]:
    return lax.iota(np.int32, shape[1]), lax.full(shape, 0, dtype)


def _at_most(plan: Pass, block: int) -> Pass:
    return plan._replace(block=min(plan.block, block), search_block=min(plan.search_block, block))


def _requeue(setup: Setup, records: Array, counts: Array) -> tuple[Array, Array]:
    return requeue(records, counts)


_TRACING = threading.Lock()  # two traces at once would share the interpreter


def shape_of(setup: Setup) -> Hashable:
    """Studies of one shape differ in their numbers only, and share their programs."""
    leaves, structure = jax.tree.flatten(setup)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def programs_for(setup: Setup, sizes: Sizes, device: Device) -> Programs:
    def weight(programs: Programs) -> float:
        return _PROGRAMS_IN_A_LEVEL * programs.levels / jax.local_device_count()  # every device has its own copy

    return PROGRAMS.get((shape_of(setup), sizes, device), lambda: Programs(setup, sizes, device), weight)


def forget_programs(setup: Setup, sizes: Sizes, device: Device) -> None:
    PROGRAMS.discard((shape_of(setup), sizes, device))
