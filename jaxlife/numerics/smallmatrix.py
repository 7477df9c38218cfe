"""Symmetric matrices of a few rows, held as nested tuples of scalars.

Under `vmap` each scalar becomes a vector along the batch, which is what vector units want. LAPACK would be
called once for each 2-by-2 matrix, and would tie the program to one platform.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlife.numerics.tree import Real

Vector = tuple[Real, ...]
Triangle = tuple[Vector, ...]  # row i holds the entries 0..i


class Factors(NamedTuple):
    """L D Lᵀ. `pivots` are the true ones, and `divisors` their positive stand-ins in D."""

    lower: Triangle
    pivots: Vector
    divisors: Vector

    def solve(self, right: Sequence[Real]) -> Vector:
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

    def inverse(self) -> Array:
        size = len(self.pivots)
        return jnp.stack([jnp.stack(self.solve([float(i == j) for j in range(size)])) for i in range(size)])


def factor(matrix: Triangle, floor: float = 0.0) -> Factors:
    """Factor a matrix, with each pivot replaced by its size, and by `floor` if that is larger.

    A positive definite matrix is left as it is. Any other becomes one, so a Newton step still points uphill.
    """
    lower: list[Vector] = []
    pivots: list[Real] = []
    divisors: list[Real] = []
    for i, entries in enumerate(matrix):
        scaled: list[Real] = []
        for j in range(i):
            scaled.append(entries[j] - sum(scaled[k] * lower[j][k] for k in range(j)))
        row = tuple(scaled[j] / divisors[j] for j in range(i))
        pivots.append(entries[i] - sum(row[k] * scaled[k] for k in range(i)))
        divisors.append(jnp.maximum(jnp.abs(pivots[i]), floor))
        lower.append(row)
    return Factors(tuple(lower), tuple(pivots), tuple(divisors))


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of a small positive definite array."""
    size = matrix.shape[0]
    lower, _, divisors = factor(tuple(tuple(matrix[i, j] for j in range(i + 1)) for i in range(size)))
    roots = [jnp.sqrt(divisor) for divisor in divisors]
    entry = lambda i, j: roots[j] * (lower[i][j] if j < i else float(i == j))  # noqa: E731
    return jnp.stack([jnp.stack([entry(i, j) for j in range(size)]) for i in range(size)])


def apply(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector, elementwise: a TPU's matrix unit would round to 16 bits."""
    return jnp.sum(matrix * vector[None, :], axis=1)
