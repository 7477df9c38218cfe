"""Symmetric matrices: a small one as nested tuples of scalars, and a larger one as an array.

Under `vmap` each scalar becomes a vector along the batch, which is what vector units want. LAPACK would be
called once for each 2-by-2 matrix, and would tie the program to one platform.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlife.core.arrays import Matrix, Scalar

# At 2 rows, scalars run three times as fast as arrays. At 5 they take 2.5 s to compile, and at 15, 16 s.
MAX_UNROLLED = 4
_TINY = 8
_PANEL = 64  # columns that are eliminated together, so that the rest of a large matrix is updated by one product

Vector: TypeAlias = tuple[Scalar, ...]
Blocks: TypeAlias = tuple[Array, ...]  # the entries of a diagonal: as scalars, or all in one array
Triangle: TypeAlias = tuple[Vector, ...]  # row i holds the entries 0..i
Symmetric: TypeAlias = Triangle | Matrix


class Factors(NamedTuple):
    """L D Lᵀ of a triangle. `pivots` are the true ones, and `divisors` their positive stand-ins in D."""

    lower: Triangle
    diagonal: Blocks
    pivots: Blocks
    divisors: Blocks

    def solve(self, right: Sequence[Any] | Array) -> Vector:
        size = len(right)
        x = list(right)
        for i in range(size):
            for j in range(i):
                x[i] = x[i] - self.lower[i][j] * x[j]
        for i in reversed(range(size)):
            x[i] = x[i] / self.divisors[i]
            for j in range(i + 1, size):
                x[i] = x[i] - self.lower[j][i] * x[j]
        return tuple(x)

    def inverse(self) -> Matrix:
        size = len(self.pivots)
        return jnp.stack([jnp.stack(self.solve([float(i == j) for j in range(size)])) for i in range(size)])


class ArrayFactors(NamedTuple):
    """The same of an array, with L⁻¹ in place of L."""

    inverse_lower: Matrix
    diagonal: Blocks
    pivots: Blocks
    divisors: Blocks

    def solve(self, right: Sequence[Any] | Array) -> Array:
        return apply(self.inverse_lower.T, apply(self.inverse_lower, jnp.asarray(right)) / self.divisors[0])

    def inverse(self) -> Matrix:
        scaled = self.inverse_lower / self.divisors[0][:, None]
        return jnp.matmul(self.inverse_lower.T, scaled, precision=lax.Precision.HIGHEST)


def factor(matrix: Symmetric, floor: float = 0.0) -> Factors | ArrayFactors:
    """Factor a matrix, with each pivot replaced by its size, and by `floor` if that is larger.

    A positive definite matrix is left as it is. Any other becomes one, so a Newton step still points uphill.
    """
    if isinstance(matrix, tuple):
        return _factor_triangle(matrix, floor)
    return (_factor_array if len(matrix) <= _PANEL else _factor_by_panels)(matrix, floor)


def _factor_triangle(matrix: Triangle, floor: float) -> Factors:
    lower: list[Vector] = []
    pivots: list[Scalar] = []
    divisors: list[Scalar] = []
    for i, entries in enumerate(matrix):
        scaled: list[Scalar] = []
        for j in range(i):
            scaled.append(entries[j] - sum(scaled[k] * lower[j][k] for k in range(j)))
        row = tuple(scaled[j] / divisors[j] for j in range(i))
        pivots.append(entries[i] - sum(row[k] * scaled[k] for k in range(i)))
        divisors.append(jnp.maximum(jnp.abs(pivots[i]), floor))
        lower.append(row)
    return Factors(tuple(lower), tuple(row[-1] for row in matrix), tuple(pivots), tuple(divisors))


def _factor_array(matrix: Matrix, floor: float) -> ArrayFactors:
    index = lax.iota("int32", matrix.shape[0])

    def eliminate(state: tuple[Matrix, Matrix], i: Array) -> tuple[tuple[Matrix, Matrix], tuple[Scalar, Scalar]]:
        rest, inverse_lower = state
        divisor = jnp.maximum(jnp.abs(rest[i, i]), floor)
        multipliers = jnp.where(index > i, rest[i], 0)[:, None] / divisor
        eliminated = rest - multipliers * rest[i][None, :], inverse_lower - multipliers * inverse_lower[i][None, :]
        return eliminated, (rest[i, i], divisor)

    (_, inverse_lower), (pivots, divisors) = lax.scan(
        eliminate, (matrix, jnp.eye(index.size, dtype=matrix.dtype)), index
    )
    return ArrayFactors(inverse_lower, (jnp.diagonal(matrix),), (pivots,), (divisors,))


def _factor_by_panels(matrix: Matrix, floor: float) -> ArrayFactors:
    size = len(matrix)
    padded = -(-size // _PANEL) * _PANEL
    index, identity = lax.iota("int32", padded), jnp.eye(padded, dtype=matrix.dtype)

    def eliminate(state: tuple[Matrix, Matrix], start: Array) -> tuple[tuple[Matrix, Matrix], tuple[Array, Array]]:
        rest, inverse_lower = state
        rows, inverse_rows = (lax.dynamic_slice_in_dim(whole, start, _PANEL) for whole in state)
        corner = _factor_array(lax.dynamic_slice_in_dim(rows, start, _PANEL, axis=1), floor)
        rows, inverse_rows = (product(corner.inverse_lower, part) for part in (rows, inverse_rows))
        multipliers = jnp.where((index >= start + _PANEL)[:, None], rows.T / corner.divisors[0][None, :], 0)
        inverse_lower = lax.dynamic_update_slice_in_dim(inverse_lower, inverse_rows, start, 0)
        eliminated = rest - product(multipliers, rows), inverse_lower - product(multipliers, inverse_rows)
        return eliminated, (corner.pivots[0], corner.divisors[0])

    first = identity.at[:size, :size].set(matrix), identity
    (_, inverse_lower), diagonals = lax.scan(eliminate, first, index[::_PANEL])
    pivots, divisors = (panels.ravel()[:size] for panels in diagonals)
    return ArrayFactors(inverse_lower[:size, :size], (jnp.diagonal(matrix),), (pivots,), (divisors,))


def diagonal(matrix: Symmetric) -> Float[Array, " size"]:
    return jnp.stack([row[-1] for row in matrix]) if isinstance(matrix, tuple) else jnp.diagonal(matrix)


def triangle(matrix: Matrix) -> Triangle:
    return tuple(tuple(matrix[i, j] for j in range(i + 1)) for i in range(matrix.shape[0]))


def square(matrix: Symmetric) -> Matrix:
    if not isinstance(matrix, tuple):
        return matrix
    rows = range(len(matrix))
    return jnp.stack([jnp.stack([matrix[max(i, j)][min(i, j)] for j in rows]) for i in rows])


def cholesky(matrix: Matrix) -> Matrix:
    """The lower Cholesky factor of a small positive definite array."""
    factors, size = _factor_triangle(triangle(matrix), 0.0), matrix.shape[0]

    def entry(i: int, j: int) -> Scalar:
        return jnp.sqrt(factors.divisors[j]) * (factors.lower[i][j] if j < i else float(i == j))

    return jnp.stack([jnp.stack([entry(i, j) for j in range(size)]) for i in range(size)])


def product(left: Array, right: Array) -> Array:
    """Of matrices or vectors. A tiny one is a plain sum: XLA's GPU compiler fails on a batch of them in float64."""
    if max(*left.shape, *right.shape) > _TINY:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    if right.ndim == 1:
        return jnp.sum(left * right.reshape((1,) * (left.ndim - 1) + (-1,)), axis=-1)
    return jnp.sum(left[..., None] * right.reshape((1,) * (left.ndim - 1) + right.shape), axis=-2)


def apply(matrix: Matrix, vector: Float[Array, " size"]) -> Float[Array, " size"]:
    """A matrix times a vector. Elementwise, a small product fuses with its neighbours."""
    return jnp.sum(matrix * vector[None, :], axis=1) if len(vector) <= _PANEL else product(matrix, vector)
