"""The Gauss rule of a weighted sample: a few points, with positive weights, that have its first moments."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.core.arrays import Column, epsilon
from jaxlife.numerics.linalg import apply

_SECTIONS, _NARROWINGS = 16, 10  # of the range, in the search for each point


def gauss_rule(x: Column, weights: Column, size: int) -> tuple[Array, Array]:
    """`size` points within the range of x, whose weighted sums of polynomials below degree 2 `size` are the sample's.

    If the sample has fewer distinct points, they are returned themselves, and the others have no weight.
    """
    present, total = weights > 0, jnp.sum(weights)
    low, high = (
        jnp.min(jnp.where(present | (total == 0), x, np.inf)),
        jnp.max(jnp.where(present | (total == 0), x, -np.inf)),
    )
    width = jnp.where(high > low, high - low, 1)
    scaled, shares = jnp.where(present, (x - low) / width, 0), weights / jnp.where(total > 0, total, 1)
    diagonal, beside, found = _lanczos(scaled, jnp.sqrt(shares), size)
    points = _eigenvalues(diagonal, beside)
    # Each weight is the sum of a Lagrange polynomial. Christoffel's formula is unstable at a point that stands apart.
    others = found[None, :] & ~np.eye(size, dtype=bool)
    gaps = jnp.where(others & found[:, None], points[:, None] - points[None, :], 1)
    factors = jnp.where(others[..., None], (scaled[None, None, :] - points[None, :, None]) / gaps[..., None], 1)
    sums = jnp.sum(jnp.prod(factors, axis=1) * weights[None, :], axis=1)
    return low + (high - low) * jnp.where(found, points, points[0]), jnp.where(found, jnp.maximum(sums, 0), 0)


def _lanczos(x: Array, first: Array, size: int) -> tuple[Array, Array, Array]:
    """The Jacobi matrix of points in [0, 1]: its diagonal, the entry before each of those, and which rows exist."""

    def step(state: tuple[Array, Array, Array], row: Array) -> tuple[tuple[Array, Array, Array], tuple[Array, ...]]:
        basis, now, below = state
        basis, middle, exists = basis.at[row].set(now), jnp.sum(x * now**2), (row == 0) | (below > 0)
        rest = (x - middle) * now
        for _ in range(2):  # against all earlier vectors, or an isolated point would be found twice
            rest -= apply(basis.T, apply(basis, rest))
        above = jnp.sqrt(jnp.sum(rest**2))
        above = jnp.where(above > epsilon(x) ** (1 / 3), above, 0)
        return (basis, rest / jnp.where(above > 0, above, np.inf), above), (jnp.where(exists, middle, 2), below, exists)

    start = jnp.zeros((size, x.size), x.dtype), first, jnp.zeros_like(first[0])
    return lax.scan(step, start, lax.iota(np.int32, size))[1]  # type: ignore[return-value]


def _eigenvalues(diagonal: Array, beside: Array) -> Array:
    """Those within [0, 1] of a tridiagonal matrix, in order, by Sturm's count at the ends of ever smaller sections."""
    ranks, ends = (np.arange(*span, dtype=diagonal.dtype) for span in ((diagonal.size,), (1, _SECTIONS + 1)))

    def narrow(low: Array, width: Array) -> tuple[Array, None]:
        trials = low[:, None] + width * ends[None, :]

        def pivot(last: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            new = terms[0] - trials - terms[1] ** 2 / jnp.where(last == 0, 1e-30, last)
            return new, new

        below = jnp.sum((lax.scan(pivot, jnp.ones_like(trials), (diagonal, beside))[1] < 0).astype(low.dtype), axis=0)
        return low + width * jnp.sum((below[:, :-1] <= ranks[:, None]).astype(low.dtype), axis=1), None

    widths = jnp.asarray(float(_SECTIONS) ** -np.arange(1, _NARROWINGS + 1), diagonal.dtype)
    return lax.scan(narrow, jnp.zeros_like(diagonal), widths)[0]
