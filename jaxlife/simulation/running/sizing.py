"""Sizing the work to suit a device: blocks that fit a CPU's cache or fill an accelerator, within its memory."""

import math
from typing import NamedTuple

import jax

from jaxlife.distributions.conditions import family_within, is_model
from jaxlife.distributions.parameters import free_in, part_families
from jaxlife.distributions.starts import number_of_starts
from jaxlife.inference.bayes.rules import ATTEMPTS, STUDY_LINES
from jaxlife.numerics.linalg import MAX_UNROLLED
from jaxlife.numerics.quadrature import SLAB
from jaxlife.numerics.xla import vector_padding
from jaxlife.simulation.kernel import Pass
from jaxlife.simulation.running.devices import Backend
from jaxlife.simulation.setup import Setup

_LIVE_ARRAYS = 24  # how many arrays of a replication's largest size are alive at once, generously
_LIVE_SCORES = 12  # the same, for the scores of a chunk while they are summed
_MAX_CHUNK = 1 << 24  # beyond it, float32 cannot count

_CPU_CHUNK, _CPU_CHUNK_ELEMENTS = 1 << 14, 1 << 24  # a few hundredths of a second of work
_CPU_BLOCK, _CACHED_ELEMENTS = 256, 1 << 14  # a block stays in the fastest caches...
_CPU_VECTOR_BLOCK, _VECTOR_BLOCK_ELEMENTS = 32, 1 << 19  # ...unless it would be too short for vector code
_CACHED_NODES = 1 << 12  # each has some fifty numbers alive
_ACCELERATOR_CHUNK = 1 << 19
_ACCELERATOR_REFINING_BLOCK = 1024  # few replications reach the finer grids
# Optimising the searches takes some 4 s, and saves about 4 µs for each row. A short sample costs as much as 64 rows.
_LONG_RUN_ELEMENTS, _LEAST_ELEMENTS = 1 << 20, 64
_SMALL_GRID = 256  # nodes. Beside a larger grid the searches cost little, and get a program of their own
# A replication that runs out of Newton steps pays for its grid again, and beside so many nodes the steps cost little.
_HUGE_GRID, _STEPS_BESIDE_HUGE_GRID = 1 << 14, 100
_CPU_CHUNK_RESAMPLES = 1 << 17  # some tenths of a second, between reports of progress and checkpoints
_ACCELERATOR_RESAMPLES = 1024


class Sizes(NamedTuple):
    chunk: int  # replications that are summarised together, and sent to a device or worker as one task
    pad: bool  # whether samples are padded to whole vectors
    long_run: int  # from so many replications on, it pays to optimise a program that only draws and searches
    passes: tuple[Pass, ...]  # for each level of the quadrature
    bootstrap: Pass | None


def choose_sizes(setup: Setup, backend: Backend, chunk: int | None) -> Sizes:
    """The sizes for a study. `chunk` is an upper limit."""
    rows, budget, on_cpu = _sample_rows(setup), backend.memory // (2 * backend.streams), backend.platform == "cpu"
    elements, itemsize = _largest_arrays(setup, rows), setup.dtype.itemsize
    needs = [size * _LIVE_ARRAYS * itemsize for size in elements]
    if needs[0] > budget:
        raise ValueError(
            f"one replication, with samples of {rows:,} rows, needs about {needs[0] / 2**30:,.1f} GiB, and the limit "
            f"on this machine is {budget / 2**30:,.1f} GiB; use at most about {int(rows * budget / needs[0]):,} units."
        )
    resampled = {index: found for index in range(len(setup.estimators)) if (found := setup.resampled(index))}
    resamples = max((metric.replications for found in resampled.values() for metric in found), default=0)
    if chunk is None:
        most = (_CPU_CHUNK, _CPU_CHUNK_ELEMENTS // elements[0]) if on_cpu else (_ACCELERATOR_CHUNK, budget // needs[0])
        chunk = _power_of_two(min(*most, _CPU_CHUNK_RESAMPLES // resamples if on_cpu and resamples else _MAX_CHUNK))
    scores = len(setup.series) * len(setup.estimators) * _LIVE_SCORES * itemsize
    chunk = min(chunk, _MAX_CHUNK, max(1, budget // scores))

    def block(size: int, level: int, nodes: int = 0) -> int:
        wanted = _cpu_block(size, nodes) if on_cpu else min(chunk, _ACCELERATOR_REFINING_BLOCK) if level else chunk
        return min(chunk, _power_of_two(min(wanted, budget // (size * _LIVE_ARRAYS * itemsize))))

    def plan(level: int) -> Pass:
        everyone, searches, nodes = range(len(setup.estimators)), _without_grids(setup, rows), _nodes(setup, level)
        search_block = min(block(elements[level] if level else searches, level), _CPU_VECTOR_BLOCK if on_cpu else chunk)
        large = nodes > _SMALL_GRID
        return Pass(
            estimators=tuple(filter(setup.is_refinable, everyone) if level else everyone),
            level=level,
            block=block(elements[level], level, nodes if large and not level else 0),
            search_block=search_block if large else 0,
            grid_size=max(nodes, 8 * searches),
            attempts=len(ATTEMPTS) if large and not level and len(elements) > 1 else 1,
            first_steps=_STEPS_BESIDE_HUGE_GRID if nodes > _HUGE_GRID or setup.draws() else 0,
        )

    def bootstrap() -> Pass:
        """Each replication keeps two numbers for each target and resample, and a block of resamples at work."""
        size = _without_grids(setup, rows)
        most = min(
            _cpu_block(size, 0) if on_cpu else _ACCELERATOR_RESAMPLES, budget // (size * _LIVE_ARRAYS * itemsize)
        )
        inner = math.ceil(resamples / math.ceil(resamples / max(most, 1)))
        inner += vector_padding(inner)
        need = (inner * size * _LIVE_ARRAYS + _LIVE_SCORES * resamples * len(setup.targets)) * itemsize
        return Pass(tuple(resampled), 0, 1 if on_cpu else min(chunk, _power_of_two(budget // need)), 0, 0, 1, 0, inner)

    long_run = _LONG_RUN_ELEMENTS // max(_without_grids(setup, rows), _LEAST_ELEMENTS) if on_cpu else 0
    return Sizes(chunk, on_cpu, long_run, tuple(map(plan, range(len(elements)))), bootstrap() if resamples else None)


def _cpu_block(elements: int, nodes: int) -> int:
    if nodes:  # they fill the vectors by themselves
        return _CACHED_NODES // nodes
    for_vectors = min(_CPU_VECTOR_BLOCK, _VECTOR_BLOCK_ELEMENTS // elements)
    return min(_CPU_BLOCK, max(_CACHED_ELEMENTS // elements, for_vectors))


def _sample_rows(setup: Setup) -> int:
    """The number of rows in a sample, found without making one."""
    if (plan := setup.scheme.standard_plan()) is not None:
        return plan.rows
    return jax.eval_shape(lambda s: s.draw(jax.random.key(0)).sample.times, setup).shape[0]


def _without_grids(setup: Setup, rows: int) -> int:
    """Roughly the size of the largest array that a search or a target works on in one replication."""
    family, starts = setup.family, number_of_starts(len(free_in(setup.template)))
    if part_families(family_within(family)):
        starts = max(starts, 8)
    elif is_model(family):
        starts = len(free_in(setup.template)) if len(free_in(setup.template)) > MAX_UNROLLED else 1
    costs = [target.evaluation_cost(family) for target in setup.targets]
    return max(rows * family.formula_traits.cost * starts, *costs, setup.draws() * max(*costs, len(setup.names)))


def _largest_arrays(setup: Setup, rows: int) -> list[int]:
    """The same with the quadrature, at each of its levels."""
    likelihood, without_grids = rows * setup.family.formula_traits.cost, _without_grids(setup, rows)

    def at(level: int) -> int:
        nodes = _nodes(setup, level)
        line = STUDY_LINES[min(level, len(STUDY_LINES) - 1) if nodes else -1].nodes[0] * len(setup.futures)
        return max(
            without_grids, nodes, line, min(nodes * max(likelihood, line), SLAB) // 8
        )  # XLA fuses most of a slab away

    return [at(level) for level in range(max(map(len, setup.grids()), default=1))]


def _nodes(setup: Setup, level: int) -> int:
    return max((levels[min(level, len(levels) - 1)] for levels in setup.grids()), default=0)


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most.bit_length() - 1, 0)
