"""A change of coordinates that straightens a ridge for the length of a search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlife.numerics.derivatives import Function, jacobian_of
from jaxlife.numerics.linalg import Vector, square, triangle
from jaxlife.numerics.newton import NewtonResult


class Shear(NamedTuple):
    """u = v + offsets(v), where `offsets` reads only coordinates that it leaves alone. It is a pytree too."""

    offsets: Callable[[Vector], Vector]

    def straighten(self, u: Vector) -> Vector:
        return tuple(x - offset for x, offset in zip(u, self.offsets(u), strict=True))

    def restore(self, v: Vector) -> Vector:
        return tuple(x + offset for x, offset in zip(v, self.offsets(v), strict=True))

    def evaluate(self, function: Function, v: Vector) -> jax.Array:
        return function(self.restore(v))

    def restore_result(self, result: NewtonResult) -> NewtonResult:
        return in_other_coordinates(result, self.restore(result.point), self.straighten)


def in_other_coordinates(result: NewtonResult, point: Vector, back: Callable[[Vector], Vector]) -> NewtonResult:
    """A maximum, where it lies at `point`. Its curvature changes with the Jacobian of the way `back` alone."""
    jacobian = jacobian_of(back, point)
    matrix = jnp.einsum("ki,kl,lj", jacobian, square(result.curvature), jacobian, precision=lax.Precision.HIGHEST)
    return result._replace(point=point, curvature=triangle(matrix) if isinstance(result.curvature, tuple) else matrix)
