"""Searching and selecting without a sort, which is slow in XLA."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.core.arrays import Column, Values

_LONGEST_SORT, _GROUP = 1 << 14, 32  # the first is a CPU's chunk


def searchsorted(ordered: Column, values: Column, side: str = "left") -> Array:
    """`jnp.searchsorted`. Among few numbers, comparing with all of them is faster than its loop."""
    return jnp.searchsorted(ordered, values, side, method="compare_all" if ordered.size <= 256 else "scan")


def largest(values: Values, rows: np.ndarray, count: int) -> Values:
    """In some rows of values that are not negative, the `count` largest finite ones along the last axis, or -inf.

    XLA has a fast partial sort for float32 only. The leading bits of a float64, read as one, keep its order.
    """
    keys = jnp.maximum(values, 0)
    if values.dtype == np.float64:
        leading = jnp.clip(lax.bitcast_convert_type(values, np.int64) >> 32, 0, 0x7F7FFFFF)
        keys = lax.bitcast_convert_type(leading.astype(np.int32), np.float32)
    keys = optimization_barrier(jnp.where(jnp.abs(values) < np.inf, keys, -1))[rows]
    order = _top_indices(keys.reshape(-1, keys.shape[-1]), min(count, keys.shape[-1])).reshape(*keys.shape[:-1], -1)
    found = values[rows[:, None, None], np.arange(values.shape[1], dtype=np.int32)[None, :, None], order]
    return jnp.where(jnp.isfinite(found), found, -np.inf)


def _top_indices(keys: Array, count: int) -> Array:
    """Those of `lax.top_k` for each row, which on a GPU sorts the whole row.

    A long row is dealt into groups. Its largest keys lie in the groups that have the largest maxima.
    """
    rows, size = keys.shape
    if size <= _LONGEST_SORT or size % _GROUP or size < _GROUP * count:
        return lax.top_k(keys, count)[1]
    groups = keys.reshape(rows, _GROUP, -1)
    chosen = _top_indices(jnp.max(groups, axis=1), count)
    members = (chosen[:, None, :] + np.arange(0, size, size // _GROUP, dtype=np.int32)[None, :, None]).reshape(rows, -1)
    row = np.arange(rows, dtype=np.int32)[:, None]
    return members[row, lax.top_k(keys[row, members], count)[1]]


def order_statistics(values: Column, ranks: Array) -> Array:
    """The values of these ranks, counted from 1, with NaN last. Bisecting their bits is faster than a sort."""
    width = 8 * values.dtype.itemsize
    integers = np.dtype(f"int{width}")
    bits, top = lax.bitcast_convert_type(lax.stop_gradient(values), integers), np.iinfo(integers).max
    keys = optimization_barrier(jnp.where(jnp.isnan(values), top, bits ^ ((bits >> (width - 1)) & top)))

    def halve(found: Array, step: Array) -> tuple[Array, None]:
        below = jnp.sum(keys[None, :] < (found + step)[:, None], axis=1, dtype=np.int32)
        return jnp.where(below < ranks, found + step, found), None

    # The first step wraps round from the least integer to zero.
    steps = (np.uint64(1) << np.arange(width, dtype=np.uint64)[::-1]).astype(integers)
    found = lax.scan(halve, jnp.full(ranks.shape, -top - 1, integers), jnp.asarray(steps))[0]
    return values[lax.argmax(keys[None, :] == found[:, None], 1, np.int32)]


def weighted_quantiles(values: Column, weights: Column, levels: Array, rough: bool = False) -> Array:
    """For each level, the least value at or below which that share of the weight lies. NaN counts as the largest.

    The leading 32 bits of the values' offsets from a central one are bisected, which tells a millionth of those apart.
    A `rough` search takes fewer steps: it tells a four-thousandth apart, and sums the weights in float32.
    """
    values, weights = lax.stop_gradient((jnp.asarray(values), jnp.asarray(weights)))
    weights /= jnp.sum(weights)
    # Values that spread over decades keep their own digits, and those that huddle far from zero need the offset.
    known, depth = jnp.isfinite(values) & (weights > 0), 24 if rough else 32
    mean = jnp.sum(jnp.where(known, weights * values, 0))
    offsets = values - jnp.where(jnp.sum(jnp.where(known, weights * (values / mean - 1) ** 2, 0)) < 1e-2, mean, 0)
    bits = lax.bitcast_convert_type(offsets, np.dtype(f"int{8 * values.dtype.itemsize}"))
    bits, top = (bits >> (8 * values.dtype.itemsize - 32)).astype(np.int32), np.iinfo(np.int32).max
    keys = optimization_barrier(jnp.where(jnp.isnan(values), top, bits ^ ((bits >> 31) & top)))

    weights = optimization_barrier(weights.astype(np.float32)) if rough else weights

    def halve(found: Array, step: Array) -> tuple[Array, None]:
        below = jnp.sum(jnp.where(keys[None, :] < (found + step)[:, None], weights[None, :], 0), axis=1)
        return jnp.where(below < wanted, found + step, found), None

    wanted = levels.astype(weights.dtype) * (1 - 16 * jnp.finfo(weights.dtype).eps)
    steps = (np.uint32(1) << np.arange(32, dtype=np.uint32)[::-1][:depth]).astype(np.int32)
    found = lax.scan(halve, jnp.full(levels.shape, -top - 1, np.int32), jnp.asarray(steps))[0]
    return jnp.min(
        jnp.where(keys[None, :] >= found[:, None], jnp.where(jnp.isnan(values), np.inf, values)[None, :], np.inf),
        axis=1,
    )
