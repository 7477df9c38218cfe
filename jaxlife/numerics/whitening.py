"""Coordinates in which the columns of a design are uncorrelated and of unit size, whatever their units and offsets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.core.arrays import Matrix, epsilon
from jaxlife.core.tree import Node, static
from jaxlife.numerics.linalg import MAX_UNROLLED, Vector, apply, factor

Rows = Float[Array, "rows size"]

_TINY = 8


def product(left: Array, right: Array) -> Array:
    """Of matrices or vectors. A tiny one is a plain sum: XLA's GPU compiler fails on a batch of them in float64."""
    if max(*left.shape, *right.shape) > _TINY:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    if right.ndim == 1:
        return jnp.sum(left * right.reshape((1,) * (left.ndim - 1) + (-1,)), axis=-1)
    return jnp.sum(left[..., None] * right.reshape((1,) * (left.ndim - 1) + right.shape), axis=-2)


class Whitening(NamedTuple):
    """(X - centre) @ factor has orthonormal columns. The centre is zero unless the first column is an intercept."""

    centre: Float[Array, " size"]
    factor: Matrix  # upper triangular

    @classmethod
    def of(cls, blocks: Sequence[Rows], has_intercept: bool) -> "Whitening":
        """Of a design that is given in blocks of rows. It has no derivatives, since any coordinates would do."""
        blocks = lax.stop_gradient(list(blocks))
        rows, size = sum(len(block) for block in blocks), blocks[0].shape[1]
        centre = (
            sum(jnp.sum(block, axis=0) for block in blocks)
            / rows
            * (has_intercept * (np.arange(size) > 0)).astype(blocks[0].dtype)
        )
        gram = sum(product((block - centre[None]).T, block - centre[None]) for block in blocks) / rows
        sizes = jnp.sqrt(jnp.diagonal(gram))
        sizes = jnp.where((sizes > 0) & (sizes < np.inf), sizes, 1)
        floor = 400 * epsilon(gram)
        factors = factor(jnp.nan_to_num(gram / sizes[:, None] / sizes[None, :]), floor)
        # A column that repeats the others is left as it is, and a search then finds that there is no maximum.
        spreads = jnp.sqrt(jnp.where(factors.divisors[0] > floor, factors.divisors[0], 1))
        return cls(centre, factors.inverse_lower.T / sizes[:, None] / spreads[None, :])  # type: ignore[union-attr]

    def whitened(self, design: Rows) -> Rows:
        return product(design - self.centre[None], self.factor)

    def coefficients_for(self, plain: Float[Array, " size"]) -> Float[Array, " size"]:
        """The coefficients of the whitened design that give the same predictor."""
        return jax.scipy.linalg.solve_triangular(self.factor, plain.at[0].add(jnp.sum(self.centre * plain)))

    @property
    def basis(self) -> Matrix:
        """From the coefficients of the whitened design to those of the plain one."""
        return self.factor.at[0].add(-apply(self.factor.T, self.centre))


class Basis(Node):
    """A linear map of some of the coordinates: for each set of them, an upper triangular matrix."""

    matrices: tuple[Matrix, ...]
    places: tuple[tuple[int, ...], ...] = static()

    def apply(self, point: Vector) -> Vector:
        def small(matrix: Matrix, v: list[Array]) -> list[Array]:
            return [sum(matrix[i, j] * v[j] for j in range(i, len(v))) for i in range(len(v))]  # type: ignore[misc]

        return self._each(point, small, apply)

    def solve(self, point: Vector) -> Vector:
        def small(matrix: Matrix, w: list[Array]) -> list[Array]:
            for i in reversed(range(len(w))):
                w[i] = (w[i] - sum(matrix[i, j] * w[j] for j in range(i + 1, len(w)))) / matrix[i, i]
            return w

        return self._each(point, small, jax.scipy.linalg.solve_triangular)

    def _each(self, point: Vector, small: Any, large: Any) -> Vector:
        moved = list(point)
        for matrix, places in zip(self.matrices, self.places, strict=True):
            own: Any = [point[i] for i in places]
            own = small(matrix, own) if len(own) <= MAX_UNROLLED else jnp.unstack(large(matrix, jnp.stack(own)))
            for place, value in zip(places, own, strict=True):
                moved[place] = value
        return tuple(moved)

    def dense(self, size: int, dtype: np.dtype) -> Matrix:
        whole = jnp.eye(size, dtype=dtype)
        for matrix, places in zip(self.matrices, self.places, strict=True):
            whole = whole.at[np.ix_(*[np.array(places, np.int32)] * 2)].set(matrix)
        return whole

    def spreads(self) -> dict[int, Array]:
        """How far each coordinate that it moves is spread by a unit sphere."""
        lengths = [jnp.unstack(jnp.sqrt(jnp.sum(matrix**2, axis=1))) for matrix in self.matrices]
        return {
            i: x for places, own in zip(self.places, lengths, strict=True) for i, x in zip(places, own, strict=True)
        }
