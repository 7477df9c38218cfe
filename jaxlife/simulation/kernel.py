"""The two compiled programs of a simulation: one runs replications, and one reduces them to sums.

A vmapped loop lasts as long as its slowest lane. So a first pass gives every replication a few Newton steps and a
small grid, and queues the ones that need more. Later passes take the queue, packed into full blocks, with more
steps and then with finer grids. A replication is always redone from its key, so its result does not depend on
the pass in which it ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.numerics.status import Status
from jaxlife.numerics.tree import float_dtype
from jaxlife.simulation.replication import Setup, draw, judge, replication_key, score

LARGEST = 256  # how many of each risk's largest losses are kept, for its tail index
STEP_BINS = 32


class Work(NamedTuple):
    """The state of a chunk on its device. Replications are numbered from the start of the chunk."""

    values: Array  # (chunk, quantities, estimators)
    codes: Array
    queue: Array  # the replications that the next pass runs


def fresh_work(setup: Setup, chunk: int) -> Work:
    shape = chunk, len(setup.quantities), len(setup.estimators)
    return Work(np.zeros(shape, float_dtype(setup.truth)), np.zeros(shape, np.int32), np.zeros(chunk, np.int32))  # type: ignore[arg-type]


def run_pass(setup: Setup, work: Work, words: Array, counts: Array, *, block: int, rung: int) -> tuple[Work, Array]:
    """Run the queued replications, and queue those that are not finished.

    Args:
        words: the two words of the seed, then the two of the number of the chunk's first replication.
        counts: the length of the queue, the limit of Newton steps, and whether this is the first pass.

    Returns:
        The new state, and a vector: the length of the new queue, how many in it ran out of steps, and then a
        histogram of the steps taken.
    """
    key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    size, limit, is_first = counts[0], counts[1], counts[2] > 0
    chunk = work.queue.shape[0]

    def replicate(offset: Array) -> tuple[Array, Array, Array]:
        sample, _ = draw(setup, replication_key(key, words[2], words[3] + offset.astype(np.uint32)))
        return judge(setup, sample, limit, rung, only_refinable=rung > 0)

    def run_block(state: Any) -> Any:
        start, (values, codes, queue), tally = state
        places = start + lax.iota(np.int32, block)
        live = places < size
        places = jnp.where(live, places, start)  # spare lanes repeat a live one, and so hold nothing up
        offsets = jnp.where(is_first, places, queue.at[places].get(mode="promise_in_bounds"))
        new_values, new_codes, steps = jax.vmap(replicate)(offsets)
        if rung > 0:  # a finer grid replaces only what was inaccurate, so no estimator affects another
            redo = codes[offsets] == Status.INACCURATE.value
            new_values, new_codes = (
                jnp.where(redo, new_values, values[offsets]),
                jnp.where(redo, new_codes, codes[offsets]),
            )
        cut_short = live & (steps >= limit)
        pending = cut_short | (live & jnp.any(new_codes == Status.INACCURATE.value, axis=(1, 2)))
        # The new queue overwrites the old one, always behind the place that is being read.
        slots = jnp.where(pending, tally[0] + jnp.cumsum(pending, dtype=np.int32) - 1, chunk)
        bins = jnp.minimum(steps, STEP_BINS - 1)[None, :] == lax.iota(np.int32, STEP_BINS)[:, None]
        tally += jnp.sum(jnp.concatenate([pending[None], cut_short[None], bins & live[None]]), axis=1, dtype=np.int32)
        work = Work(
            values.at[offsets].set(new_values),
            codes.at[offsets].set(new_codes),
            queue.at[slots].set(offsets, mode="drop"),
        )
        return start + block, work, tally

    first = jnp.zeros((), np.int32), work, jnp.zeros(2 + STEP_BINS, np.int32)
    return lax.while_loop(lambda state: state[0] < size, run_block, first)[1:]


class Sums(NamedTuple):
    """What leaves the device. Each series is taken as (x - centre) / unit, so that its sums lose no digits.

    `products[s, i, e, f]` sums over the replications in which the estimators e and f both exist. Its rows i are:
    1, the series of e, its square, whether it is infinite, and the product of the series of e and f.
    """

    truths: Array
    centre: Array  # (series, estimators)
    unit: Array
    products: Array
    largest: Array  # (series, estimators, LARGEST), for risks and widths; -inf where there are fewer
    reasons: Array  # (quantities, estimators, statuses)


def reduce_chunk(setup: Setup, work: Work, size: Array) -> Sums:
    """Score the first `size` replications of a chunk, and sum them up."""
    values, codes = (jnp.moveaxis(part, 0, -1) for part in work[:2])
    live = lax.iota(np.int32, values.shape[-1]) < size
    scores, exists = score(setup, values, jnp.where(live[None, None, :], codes, -1))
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

    # XLA has a fast partial sort for float32 only. Rounding keeps the order, and a tail index needs few digits.
    tails = np.array([i for i, series in enumerate(setup.series) if series.kind != "error"], np.int32)
    heights = jnp.where(finite, known, -np.inf)[tails]
    keys = jnp.sqrt(jnp.sqrt(jnp.maximum(heights, 0))).astype(np.float32) - (heights == -np.inf)
    order = lax.top_k(keys.reshape(-1, keys.shape[-1]), min(LARGEST, keys.shape[-1]))[1]
    largest = jnp.take_along_axis(heights, order.reshape(*keys.shape[:2], -1), axis=-1)

    kinds = lax.iota(np.int32, len(Status))[None, None, :, None]
    reasons = jnp.sum((codes[:, :, None, :] == kinds) & live[None, None, None, :], axis=-1, dtype=np.int32)
    return Sums(jnp.stack(setup.true_values()), (centre * unit)[..., 0], unit[..., 0], products, largest, reasons)
