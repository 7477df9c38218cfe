"""Sizing the work to suit a device: blocks that fit a CPU's cache or fill an accelerator, within its memory."""

from typing import NamedTuple

import jax

from jaxlife.distributions.parameters import free_in
from jaxlife.numerics.quadrature import SLAB
from jaxlife.simulation.evaluation import draw
from jaxlife.simulation.running.devices import Backend
from jaxlife.simulation.setup import Setup

_LIVE_ARRAYS = 24  # how many arrays of a replication's largest size are alive at once, generously
_LIVE_SCORES = 12  # the same, for the scores of a chunk while they are summed
_MAX_CHUNK = 1 << 24  # beyond it, float32 cannot count

_CPU_CHUNK, _CPU_CHUNK_ELEMENTS = 1 << 14, 1 << 24  # a few hundredths of a second of work
_CPU_BLOCK, _CACHED_ELEMENTS = 256, 1 << 14  # a block stays in the fastest caches...
_CPU_VECTOR_BLOCK, _VECTOR_BLOCK_ELEMENTS = 32, 1 << 19  # ...unless it would be too short for vector code
_ACCELERATOR_CHUNK = 1 << 19
_ACCELERATOR_REFINING_BLOCK = 1024  # few replications reach the finer grids


class Sizes(NamedTuple):
    chunk: int  # replications that are summarised together, and sent to a device or worker as one task
    blocks: tuple[int, ...]  # replications in each vmap, at each level of the quadrature
    pad: bool  # whether samples are padded to whole vectors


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
    if chunk is None:
        most = (_CPU_CHUNK, _CPU_CHUNK_ELEMENTS // elements[0]) if on_cpu else (_ACCELERATOR_CHUNK, budget // needs[0])
        chunk = _power_of_two(min(most))
    scores = len(setup.series) * len(setup.estimators) * _LIVE_SCORES * itemsize
    chunk = min(chunk, _MAX_CHUNK, max(1, budget // scores))

    def block(level: int) -> int:
        wanted = _cpu_block(elements[level]) if on_cpu else min(chunk, _ACCELERATOR_REFINING_BLOCK) if level else chunk
        return min(chunk, _power_of_two(min(wanted, budget // needs[level])))

    return Sizes(chunk, tuple(map(block, range(len(elements)))), pad=on_cpu)


def _cpu_block(elements: int) -> int:
    for_vectors = min(_CPU_VECTOR_BLOCK, _VECTOR_BLOCK_ELEMENTS // elements)
    return min(_CPU_BLOCK, max(_CACHED_ELEMENTS // elements, for_vectors))


def _sample_rows(setup: Setup) -> int:
    """The number of rows in a sample, found without making one."""
    if (plan := setup.scheme.standard_plan()) is not None:
        return plan.rows
    return jax.eval_shape(lambda s: draw(s, jax.random.key(0)).sample.times, setup).shape[0]


def _largest_arrays(setup: Setup, rows: int) -> list[int]:
    """Roughly the size of the largest array that one replication works on, at each level of the quadrature."""
    family = type(setup.truth)
    likelihood, starts = rows * family.formula_traits.cost, 4 if len(free_in(setup.template)) > 2 else 1
    without_grids = max(likelihood * starts, *(target.evaluation_cost(family) for target in setup.targets))
    grids = [able.grid_nodes for task in setup.capabilities for able in task if able and able.grid_nodes]

    def at(level: int) -> int:
        nodes = max((levels[min(level, len(levels) - 1)] for levels in grids), default=0)
        return max(without_grids, nodes, min(nodes * likelihood, SLAB) // 8)  # XLA fuses most of a slab away

    return [at(level) for level in range(max(map(len, grids), default=1))]


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most.bit_length() - 1, 0)
