"""The compiled programs of a simulation: run replications, queue the unfinished ones, and reduce all to sums.

A vmapped loop lasts as long as its slowest lane. So a first pass gives every replication a few Newton steps and a
small grid. Later passes take the ones that need more, packed into full blocks, with more
steps and then with finer grids. A replication is always redone from its key, so its result does not depend on
the pass in which it ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int32

from jaxlife.numerics.status import Status
from jaxlife.numerics.xla import largest, running_total
from jaxlife.simulation.evaluation import draw, evaluate, score
from jaxlife.simulation.replication import Effort, replication_key
from jaxlife.simulation.setup import Setup

LARGEST = 256  # how many of each risk's largest losses are kept, for its tail index
STEP_BINS = 32


def blank_records(setup: Setup, chunk: int) -> np.ndarray:
    """A column for each replication of a chunk: its values, their statuses, and its number of Newton steps."""
    return np.zeros((2 * len(setup.quantities) * len(setup.estimators) + 1, chunk), setup.dtype)


def _unpack(records: Array) -> tuple[Array, Array, Array]:
    cells = records.shape[0] // 2
    return records[:cells], records[cells:-1], records[-1]


def run_pass(
    setup: Setup, records: Array, queue: Array, words: Array, counts: Array, *, block: int, level: int, pad: bool
) -> Array:
    """Run the queued replications, a block at a time, and fill in their records.

    Args:
        queue: replications, numbered from the start of the chunk.
        words: the two words of the seed, then the two of the number of the chunk's first replication.
        counts: the length of the queue, and the limit of Newton steps.
    """

    def replicate(offset: Array) -> list[Array]:
        key = replication_key((words[0], words[1]), words[2], words[3] + offset.astype(np.uint32))
        found = evaluate(setup, draw(setup, key).sample, key, Effort(counts[1], level), pad, only_refinable=level > 0)
        return [*found.values, *found.statuses, found.steps]

    def run_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, records = state
        # Spare lanes repeat the last replication, and so hold nothing up.
        offsets = queue.at[jnp.minimum(start + lax.iota(np.int32, block), counts[0] - 1)].get(mode="promise_in_bounds")
        new = jnp.stack(jax.vmap(replicate)(offsets), dtype=records.dtype)
        if level > 0:  # a finer grid replaces only what was inaccurate, so that no estimator affects another
            redo = _unpack(records[:, offsets])[1] == Status.INACCURATE.value
            new = jnp.where(jnp.concatenate([redo, redo, jnp.zeros((1, block), bool)]), new, records[:, offsets])
        return start + block, records.at[:, offsets].set(new, mode="promise_in_bounds")

    return lax.while_loop(lambda state: state[0] < counts[0], run_block, (jnp.zeros((), np.int32), records))[1]


def requeue(records: Array, counts: Array) -> tuple[Array, Array]:
    """Queue the replications that ran out of steps or were inaccurate. `counts` are the chunk's size and the limit.

    Also returns the length of the queue, how many in it ran out of steps, and then a histogram of the steps.
    """
    _, codes, steps = _unpack(records)
    index = lax.iota(np.int32, steps.shape[0])
    live = index < counts[0]
    cut_short = live & (steps >= counts[1])
    pending = cut_short | (live & jnp.any(codes == Status.INACCURATE.value, axis=0))
    places = running_total(pending.astype(np.int32))
    queue = jnp.zeros_like(index).at[jnp.where(pending, places - 1, index.shape[0])].set(index, mode="drop")
    bins = jnp.where(live, jnp.minimum(steps, STEP_BINS - 1).astype(np.int32), STEP_BINS)
    histogram = jnp.zeros(STEP_BINS, np.int32).at[bins].add(1, mode="drop")
    return queue, jnp.concatenate([places[-1:], jnp.sum(cut_short, dtype=np.int32)[None], histogram])


class Sums(NamedTuple):
    """What leaves the device. Each series is taken as (x - centre) / unit, so that its sums lose no digits.

    `products[s, i, e, f]` sums over the replications in which the estimators e and f both exist. Its rows i are:
    1, the series of e, its square, whether it is infinite, and the product of the series of e and f.
    """

    truths: Float[Array, " targets"]
    centre: Float[Array, "series estimators"]
    unit: Float[Array, "series estimators"]
    products: Float[Array, "series 5 estimators estimators"]
    largest: Float[Array, "costs estimators LARGEST"]  # for risks and widths; -inf where there are fewer
    reasons: Int32[Array, "quantities estimators statuses"]


def reduce_chunk(setup: Setup, records: Array, counts: Array) -> Sums:
    """Score the first `counts[0]` replications of a chunk, and sum them up."""
    values, codes = _unpack(records)[:2]
    live = lax.iota(np.int32, values.shape[-1]) < counts[0]
    scores, exists = score(setup, values, jnp.where(live[None, :], codes, -1))
    finite = exists & jnp.isfinite(scores)
    present, infinite = exists.astype(scores.dtype), (exists & ~finite).astype(scores.dtype)

    known = jnp.where(finite, scores, 0)
    unit = jnp.max(jnp.abs(known), axis=-1, keepdims=True)
    unit = jnp.clip(unit, jnp.finfo(unit.dtype).tiny, 1 / jnp.finfo(unit.dtype).tiny)
    scaled = known / unit
    centre = jnp.sum(scaled, axis=-1, keepdims=True) / jnp.maximum(jnp.sum(present, axis=-1, keepdims=True), 1)
    x = jnp.where(finite, scaled - centre, 0)

    def gram(left: Array, right: Array) -> Array:
        return jnp.einsum("sen,sfn->sef", left, right, precision=lax.Precision.HIGHEST)

    products = jnp.stack([*(gram(left, present) for left in (present, x, x * x, infinite)), gram(x, x)], axis=1)

    tails = np.array([i for i, series in enumerate(setup.series) if series.kind != "error"], np.int32)
    extremes = largest(jnp.where(finite, known, -np.inf)[tails], LARGEST)

    kinds = lax.iota(codes.dtype, len(Status))[None, :, None]
    reasons = jnp.sum((codes[:, None, :] == kinds) & live[None, None, :], axis=-1, dtype=np.int32)
    reasons = reasons.reshape(-1, len(setup.estimators), len(Status))
    return Sums(jnp.stack(setup.true_values()), (centre * unit)[..., 0], unit[..., 0], products, extremes, reasons)
