"""Coordinates in which the columns of a design are uncorrelated and of unit size, whatever their units and offsets."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.core.arrays import Matrix, epsilon
from jaxlife.core.tree import Node, static
from jaxlife.numerics.linalg import MAX_UNROLLED, Vector, apply, factor, product
from jaxlife.numerics.points import Point, as_array, in_form_of

Rows = Float[Array, "rows size"]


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


def _as_index(places: tuple[int, ...]) -> slice | np.ndarray:
    """Of rising places. A slice costs less than a gather."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else np.array(places, np.int32)


class Basis(Node):
    """A linear map of some of the coordinates: for each set of them, an upper triangular matrix."""

    matrices: tuple[Matrix, ...]
    places: tuple[tuple[int, ...], ...] = static()

    def apply(self, point: Point) -> Point:
        def small(matrix: Matrix, v: Vector) -> Vector:
            return tuple(sum(matrix[i, j] * v[j] for j in range(i, len(v))) for i in range(len(v)))  # type: ignore[misc]

        return self._each(point, small, apply)

    def solve(self, point: Point) -> Point:
        def small(matrix: Matrix, right: Vector) -> Vector:
            w = list(right)
            for i in reversed(range(len(w))):
                w[i] = (w[i] - sum(matrix[i, j] * w[j] for j in range(i + 1, len(w)))) / matrix[i, i]
            return tuple(w)

        return self._each(point, small, jax.scipy.linalg.solve_triangular)

    def _each(
        self, point: Point, small: Callable[[Matrix, Vector], Vector], large: Callable[[Matrix, Array], Array]
    ) -> Point:
        if len(point) <= MAX_UNROLLED:
            scalars = dict(enumerate(point))
            for matrix, places in zip(self.matrices, self.places, strict=True):
                scalars.update(zip(places, small(matrix, tuple(point[i] for i in places)), strict=True))
            return tuple(scalars.values())
        array = as_array(point)
        for matrix, places in zip(self.matrices, self.places, strict=True):
            index = _as_index(places)
            array = array.at[index].set(large(matrix, array[index]))
        return in_form_of(point, array)

    def dense(self, size: int, dtype: np.dtype) -> Matrix:
        whole = jnp.eye(size, dtype=dtype)
        for matrix, places in zip(self.matrices, self.places, strict=True):
            index = _as_index(places)
            whole = whole.at[(index, index) if isinstance(index, slice) else np.ix_(index, index)].set(matrix)
        return whole

    def spreads(self) -> dict[int, Array]:
        """How far each coordinate that it moves is spread by a unit sphere."""
        lengths = [jnp.unstack(jnp.sqrt(jnp.sum(matrix**2, axis=1))) for matrix in self.matrices]
        return {
            i: x for places, own in zip(self.places, lengths, strict=True) for i, x in zip(places, own, strict=True)
        }
