"""The posterior distribution function of any smooth target, from one grid, by an orthogonal series.

The target is mapped to an angle in (0, π), where its density is a cosine series. Each coefficient is a posterior mean,
of a Chebyshev polynomial, which the trapezoid rule gives as accurately as any other. If the target is not smooth, or
the grid is too coarse for it, the last coefficients are not small, and the general method in `quantiles` takes over.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.backend.elementary import arctan, log, sin_pi
from jaxlife.core.arrays import Flag, Scalar, ScalarLike, polynomial
from jaxlife.core.status import Code, Status, status_where
from jaxlife.inference.bayes.quantiles import TargetCDF
from jaxlife.numerics.logspace import sigmoid
from jaxlife.numerics.quadrature import Grid

_SIDE = 6  # the means of all polynomials below degree _SIDE² follow from the products of two sets of _SIDE
_ORDERS = np.arange(1, _SIDE**2)
_TABLE = np.linspace(0, 1, 129)  # the angles over π from which a quantile is interpolated, to about 1e-3
_LAST_TERMS = 4  # their size is about the error of the sum
_USUAL_TAIL = 0.025  # a smaller tail needs its probability to be more accurate
_NEGLIGIBLE_WEIGHT = 1e-12  # the target may do anything at such a node
_FAR = 1e8  # in widths


class CDFBySeries(TargetCDF):
    """F(angle) = angle / π + Σ coefficient · sin(order · angle)."""

    coefficients: Float[Array, " orders"]

    def cdf(self, score: Scalar) -> Scalar:
        return self._at_angle(0.5 + arctan(jnp.sinh(score / 3) / 2) / np.pi)

    def _at_angle(self, share: Scalar) -> Scalar:
        """F at this share of π."""
        return share + jnp.sum(self.coefficients * sin_pi(_ORDERS.astype(share.dtype) * share))

    def score_at(self, q: ScalarLike) -> Scalar:
        dtype = self.coefficients.dtype
        orders, fixed = _ORDERS.astype(dtype), lax.stop_gradient(self.coefficients)
        table = _TABLE.astype(dtype) + _product(fixed, np.sin(np.pi * np.outer(_ORDERS, _TABLE)))
        rises = jnp.maximum(table[1:] - table[:-1], jnp.finfo(dtype).eps)
        share = jnp.sum(jnp.clip((lax.stop_gradient(q) - table[:-1]) / rises, 0, 1)) * float(_TABLE[1])
        for _ in range(2):  # Newton's steps, which also give the quantile its derivatives
            density = 1 + np.pi * jnp.sum(self.coefficients * orders * sin_pi(orders * share + 0.5))
            share -= (self._at_angle(share) - q) / density
        return jnp.where(self.width > 0, -3 * jnp.arcsinh(2 / jnp.tan(np.pi * share)), 0)

    def accuracy(self, score: Scalar, q: ScalarLike) -> Code:
        """Whether the series has converged, and the score solves it."""
        self, score, q = lax.stop_gradient((self, score, q))
        error = jnp.sum(jnp.abs(self.coefficients[-_LAST_TERMS:])) + jnp.abs(self.cdf(score) - q)
        tail = jnp.minimum(jnp.minimum(q, 1 - q) / _USUAL_TAIL, 1)
        return status_where(~(error <= self.grid.checks.series * tail) & (self.width > 0), Status.INACCURATE)  # type: ignore[union-attr]


def cdf_by_series(grid: Grid, linked: Array, unlink: Partial, deviations: ScalarLike) -> tuple[TargetCDF, Code]:
    """For a target with the values `unlink(linked)` at the nodes. Its width is so many mean absolute `deviations`."""
    inner = (slice(grid.checks.probes, -grid.checks.probes),) * linked.ndim  # type: ignore[union-attr]
    weights, values = optimization_barrier(jnp.exp(grid.log_weight)[inner].ravel()), linked[inner].ravel()
    matters, near_mode = weights > _NEGLIGIBLE_WEIGHT, linked[tuple(size // 2 for size in linked.shape)]
    fixed_weights, offsets = lax.stop_gradient((weights, jnp.where(matters, values - near_mode, 0)))
    mean = jnp.sum(fixed_weights * offsets)
    width = jnp.sum(fixed_weights * jnp.abs(offsets - mean)) * deviations
    # A target that does not vary is its own quantile, and keeps its derivative.
    middle = jnp.where(width > 0, lax.stop_gradient(near_mode) + mean, near_mode)

    spread = jnp.clip(jnp.where(matters, values - middle, 0) / jnp.where(width > 0, width, 1), -_FAR, _FAR)
    cosine = optimization_barrier(-spread * lax.rsqrt(spread**2 + 4))
    low = optimization_barrier(weights[None, :] * _chebyshev(cosine))
    high = optimization_barrier(_chebyshev(optimization_barrier(polynomial(_monomials(_SIDE), cosine))))
    means = jnp.sum(high[:, None, :] * low[None, :, :], axis=-1)  # on a CPU, twice as fast as a product of matrices
    coefficients = _product(means.ravel(), _to_coefficients())
    bare = Grid((), grid.log_weight, (), (), grid.checks)
    posterior = CDFBySeries(bare, linked, middle, width, unlink, False, coefficients)
    return posterior, status_where(~jnp.isfinite(width), Status.INACCURATE)


def _monomials(degree: int) -> list[float]:
    return np.polynomial.chebyshev.cheb2poly([0] * degree + [1]).tolist()


def _chebyshev(x: Float[Array, " nodes"]) -> Float[Array, "side nodes"]:
    """The first polynomials, all by one Horner's rule."""
    table = np.array([np.pad(_monomials(degree), (0, _SIDE - 1 - degree)) for degree in range(_SIDE)], x.dtype)
    return polynomial(list(table.T[:, :, None]), x[None, :])


def _product(left: Array, right: np.ndarray) -> Array:
    """Of a vector and a matrix. On a CPU, `matmul` takes twice as long."""
    return optimization_barrier(jnp.sum(left[None, :] * right.T.astype(left.dtype), axis=-1))


@functools.cache
def _to_coefficients() -> np.ndarray:
    """From the means of T(a · side) T(b), which is half of T(a · side + b) + T(|a · side - b|)."""
    degree, identity = np.arange(_SIDE**2), np.eye(_SIDE**2)
    products = (identity + identity[np.abs(degree - 2 * (degree % _SIDE))]) / 2
    return np.linalg.inv(products).T[:, 1:] * 2 / (np.pi * _ORDERS)


def straightened(grid: Grid, values: Array, free: Flag) -> tuple[Array, Callable[[Array], Array]]:
    """The log odds of a target that stays in (0, 1), or the log of a positive one, and the way back.

    Near the end of its range a density has an edge, which a series cannot follow. `free` says that there is no end.
    """
    matters = grid.log_weight > np.log(_NEGLIGIBLE_WEIGHT).item()
    positive = ~free & jnp.all(~matters | (values > 0))
    share = positive & jnp.all(~matters | (values < 1))
    odds = jnp.where(positive & matters, values, 1) / jnp.where(share & matters, 1 - values, 1)
    return jnp.where(positive, log(odds), values), Partial(_from_real_line, positive, share)


def _from_real_line(positive: Flag, share: Flag, x: Array) -> Array:
    return jnp.where(share, sigmoid(x), jnp.where(positive, jnp.exp(jnp.where(positive & ~share, x, 0)), x))
