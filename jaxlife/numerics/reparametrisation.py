"""A change of coordinates that straightens a ridge for the length of a search."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxlife.core.arrays import Scalar
from jaxlife.numerics.derivatives import Function, jacobian_of
from jaxlife.numerics.linalg import square, triangle
from jaxlife.numerics.newton import NewtonResult
from jaxlife.numerics.points import Point, elementwise


class Reparametrisation(NamedTuple):
    """u = v + offsets(v), where `offsets` reads only coordinates that it leaves alone. It is a pytree too."""

    offsets: Callable[[Point], Point]

    def forward(self, u: Point) -> Point:
        return elementwise(jnp.subtract, u, self.offsets(u))

    def inverse(self, v: Point) -> Point:
        return elementwise(jnp.add, v, self.offsets(v))

    def evaluate(self, function: Function, v: Point) -> Scalar:
        return function(self.inverse(v))

    def restore_result(self, result: NewtonResult) -> NewtonResult:
        return in_other_coordinates(result, self.inverse(result.point), self.forward)


def in_other_coordinates(result: NewtonResult, point: Point, back: Callable[[Point], Point]) -> NewtonResult:
    """A maximum, where it lies at `point`. Its curvature changes with the Jacobian of the way `back` alone."""
    jacobian = jacobian_of(back, point)
    matrix = jnp.einsum("ki,kl,lj", jacobian, square(result.curvature), jacobian, precision=lax.Precision.HIGHEST)
    return result._replace(point=point, curvature=triangle(matrix) if isinstance(result.curvature, tuple) else matrix)
