"""A triangular transport map from the unit cube onto a density, fitted to weighted points by least squares.

After a linear change of coordinates that puts the widest direction first, each coordinate has a mean that is quadratic
in the earlier ones, a log spread that is linear in them, and a skewness. That follows a curved ridge and a funnel.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Column, Mask, Matrix, ScalarLike
from jaxlife.numerics.linalg import Vector, factor

_CURVED = 3  # the leading coordinates, whose products enter the means of the later ones
_STRAIGHT_BEYOND = 3.5  # standard deviations, beyond which a parabola goes on as a line
_LOGISTIC_SPREAD = np.pi / 3**0.5
_CUBIC = 0.015  # it carries the outermost of 4,096 logistic variates out to some 13 standard deviations
_MEAN_HYPOT = 1.35  # E sqrt(1 + z²), for a standard normal z
_SKEWNESS_OF_ONE, _MOST_SKEW = 2.5, 0.6  # the skewness of z + b sqrt(1 + z²) is about 2.5 b, and it rises for |b| < 1
_OUTER_SHARE = 1 / 256  # of the points, at either end of each axis


class Pushed(NamedTuple):
    points: Vector  # a column for each coordinate
    log_density: Column  # of the map, at those points
    outer: Mask  # whether a point lies far out along some axis


class TriangularMap(NamedTuple):
    """u = centre + axes · v, where v[k] = means[k] · features + exp(spreads[k] · features) · (a skewed variate)."""

    centre: Float[Array, " size"]
    axes: Matrix  # a column for each coordinate of v
    log_volume: Array  # of those
    means: Float[Array, "size features"]
    spreads: Float[Array, "size size"]
    skews: Float[Array, " size"]

    @classmethod
    def linear(cls, centre: Array, covariance: Matrix) -> "TriangularMap":
        size, (axes, _, log_volume) = centre.size, _pivoted_cholesky(covariance)
        zeros = functools.partial(jnp.zeros, dtype=centre.dtype)
        return cls(centre, axes, log_volume, zeros((size, len(_terms(size)))), zeros((size, size)), zeros(size))

    def push(self, cube: Float[Array, "size points"], stretch: ScalarLike) -> Pushed:
        """The images of some points of the cube, with every conditional spread multiplied by `stretch`."""
        size, scale, skews = len(cube), stretch / _LOGISTIC_SPREAD, self.skews[:, None]
        logit = log(cube / (1 - cube))
        z = scale * (logit + _CUBIC * logit**3)
        hypot = jnp.sqrt(1 + z**2)
        densities = cube * (1 - cube) / (scale * (1 + 3 * _CUBIC * logit**2) * (1 + skews * z / hypot))
        variates, density = optimization_barrier((z + skews * (hypot - _MEAN_HYPOT), jnp.prod(densities, axis=0)))
        earlier: list[Column] = []
        log_density = log(density) - self.log_volume
        for k in range(size):
            mean = _combination(self.means[k], _mean_features(earlier, size))
            log_spread = _combination(self.spreads[k], _spread_features(earlier))
            earlier.append(optimization_barrier(mean + jnp.exp(log_spread) * variates[k]))
            log_density -= log_spread
        points = tuple(self.centre[i] + _combination(self.axes[i], earlier) for i in range(size))
        return Pushed(points, log_density, jnp.any(jnp.abs(cube - 0.5) > 0.5 - _OUTER_SHARE, axis=0))

    @classmethod
    def fitted(cls, points: Vector, weights: Column) -> "TriangularMap":
        """The weights sum to 1. Coefficients are shrunk by about what one of the effective points is worth."""
        size, weights = len(points), jnp.asarray(weights)
        centre = jnp.sum(jnp.stack(points) * weights[None], axis=1)
        offsets = jnp.where(weights[None] > 0, jnp.stack(points) - centre[:, None], 0)
        axes, whitening, log_volume = _pivoted_cholesky(_inner_products(offsets * weights[None], offsets))
        whitened, ridge = _combinations(whitening, offsets), jnp.sum(weights**2)
        earlier = list(jnp.unstack(whitened[:-1]))

        def regressions(features: list[ScalarLike], last_read: list[int], responses: Array) -> tuple[Array, Array]:
            """Of each row on the features that read earlier coordinates only: the coefficients and fitted values."""
            design = jnp.stack([jnp.broadcast_to(feature, weights.shape) for feature in features])
            weighted = optimization_barrier(jnp.concatenate([design, responses]) * weights[None])
            gram, moments = jnp.split(_inner_products(weighted, optimization_barrier(design)), [len(design)])

            def solve(used: Array, moment: Array) -> Array:
                matrix = gram * used[:, None] * used[None, :] + jnp.diag(1 - used + ridge)
                return jnp.asarray(factor(matrix).solve(moment * used))

            used = (np.array(last_read)[None, :] < np.arange(size)[:, None]).astype(weights.dtype)
            coefficients = jax.vmap(solve)(jnp.asarray(used), moments)
            return coefficients, _combinations(coefficients, design)

        def averages(rows: Array) -> Array:
            return jnp.sum(rows * weights[None], axis=1, keepdims=True)

        last_read = [max(term, default=-1) for term in _terms(size)]
        means, fitted = regressions(_mean_features(earlier, size), last_read, whitened)
        residuals = whitened - fitted
        # One step of scoring for the log spread, on absolute residuals, which an outlier moves less than squares.
        relative = jnp.abs(residuals) / averages(jnp.abs(residuals)) - 1
        spreads, fitted = regressions(_spread_features(earlier), list(range(-1, size - 1)), relative)
        residuals *= jnp.exp(-fitted)
        variances = averages(residuals**2)
        skews = jnp.clip(averages(residuals**3) / variances**1.5 / _SKEWNESS_OF_ONE, -_MOST_SKEW, _MOST_SKEW)
        spreads = spreads.at[:, :1].add(jnp.log(variances) / 2)
        return cls(centre, axes, log_volume, means, spreads, skews[:, 0])


def _inner_products(left: Array, right: Array) -> Array:
    """Of each row of one with each of the other. For so few rows, a CPU's product of matrices is ten times slower."""
    return jnp.sum(left[:, None, :] * right[None, :, :], axis=2)


def _combinations(coefficients: Array, rows: Array) -> Array:
    return functools.reduce(jnp.add, (coefficients[:, i, None] * rows[i][None, :] for i in range(len(rows))))


def _terms(size: int) -> list[tuple[int, ...]]:
    """The coordinates that each feature of a mean multiplies, in the order in which they become known."""
    found: list[tuple[int, ...]] = [()]
    for i in range(size - 1):
        found += [(i,), *((i, j) for j in range(i + 1) if i < _CURVED)]
    return found


def _bounded(v: Column) -> Column:
    return v * lax.rsqrt(1 + (v / _STRAIGHT_BEYOND) ** 2)


def _mean_features(earlier: Sequence[Column], size: int) -> list[ScalarLike]:
    known = [term for term in _terms(size)[1:] if term[0] < len(earlier)]
    return [1.0, *(earlier[i] * _bounded(earlier[j[0]]) if j else earlier[i] for i, *j in known)]


def _spread_features(earlier: Sequence[Column]) -> list[ScalarLike]:
    return [1.0, *map(_bounded, earlier)]


def _combination(coefficients: Array, features: Sequence[ScalarLike]) -> Array:
    return functools.reduce(jnp.add, (coefficients[i] * feature for i, feature in enumerate(features)))


def _pivoted_cholesky(covariance: Matrix) -> tuple[Matrix, Matrix, Array]:
    """A with A Aᵀ equal to the covariance, each column taking the largest variance left; A⁻¹; and log |det A|."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)

    def eliminate(state: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix], tuple[Array, Array, Array]]:
        rest, residuals = state  # the covariance of what is not yet explained, and the linear map that gives it
        pivot = lax.argmax(jnp.diagonal(rest), 0, np.int32)
        spread = jnp.sqrt(rest[pivot, pivot])
        column, row = rest[pivot] / spread, residuals[pivot] / spread
        return (rest - jnp.outer(column, column), residuals - jnp.outer(column, row)), (column, row, spread)

    columns, rows, spreads = lax.scan(eliminate, (covariance, identity), length=len(covariance))[1]
    return columns.T, rows, jnp.sum(jnp.log(spreads))
