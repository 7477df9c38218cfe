"""Gradients and Hessians of a function of a vector, and the implicit derivatives of its maximum.

They are in forward mode, since reverse mode would turn a zero weight on an overflowed term into NaN. Only the Hessian
of very many coordinates is forward over reverse.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jaxlife.core.arrays import Matrix, Scalar, Values
from jaxlife.numerics.linalg import Symmetric, Vector, factor
from jaxlife.numerics.points import Coordinates, P, Point, as_array, as_point, in_form_of

T = TypeVar("T")
Function: TypeAlias = Callable[[Any], Scalar]  # of a `Point`. It is also a pytree, whose leaves a maximum depends on

_MOST_FORWARD = 16  # coordinates. Forward mode twice over holds their square for each intermediate number


class Derivatives(NamedTuple):
    value: Scalar
    gradient: Point
    curvature: Symmetric  # minus the Hessian


def _partial(function: Callable[[Vector], T], i: int) -> Callable[[Vector], tuple[T, T]]:
    """The value beside the derivative in coordinate i."""
    return lambda u: jax.jvp(lambda v: function((*u[:i], v, *u[i + 1 :])), (u[i],), (jnp.ones_like(u[i]),))


def _gradient(function: Function, point: Point) -> Point:
    if isinstance(point, tuple):
        return tuple(_partial(function, i)(point)[1] for i in range(len(point)))
    return value_and_gradient(function, point)[1]


def gradient(function: Function, point: Point) -> Coordinates:
    return as_array(_gradient(function, as_point(point)))


def value_and_gradient(function: Function, point: Point) -> tuple[Scalar, Coordinates]:
    """From one trace of the function, which is the quickest to compile."""
    return jax.jacfwd(lambda x: (function(as_point(x)),) * 2, has_aux=True)(as_array(point))[::-1]


def jacobian_of(function: Callable[[Point], Point], point: Point) -> Matrix:
    return jax.jacfwd(lambda x: as_array(function(as_point(x))))(as_array(point))


def value_grad_hessian(function: Function, point: Point) -> Derivatives:
    """The value, the gradient and minus the Hessian.

    Each entry of a triangle is differentiated in its own two coordinates, so whatever does not depend on them costs
    nothing, and XLA merges what the entries have in common.
    """
    if not isinstance(point := as_point(point), tuple):

        def gradient_beside_value(x: Coordinates) -> tuple[Coordinates, tuple[Scalar, Coordinates]]:
            both = jax.value_and_grad(function)(x) if len(x) > _MOST_FORWARD else value_and_gradient(function, x)
            return both[1], both

        hessian, (value, array) = jax.jacfwd(gradient_beside_value, has_aux=True)(point)
        return Derivatives(value, array, -hessian)
    firsts, curvature = [], []
    for i in range(len(point)):
        entries = [_partial(_partial(function, i), j)(point) for j in range(i + 1)]
        value, first = entries[-1][0]
        firsts.append(first)
        curvature.append(tuple(-second for _, (_, second) in entries))
    return Derivatives(value, tuple(firsts), tuple(curvature))


def with_implicit_derivatives(function: Function, maximum: P) -> P:
    """A maximum, with derivatives in the leaves of the function by the implicit function theorem, to any order."""
    return in_form_of(maximum, _maximum(function, as_point(maximum)))


@jax.custom_jvp
def _maximum(function: Function, point: Point) -> Point:
    return point


@_maximum.defjvp
def _maximum_jvp(primals: tuple[Function, Point], tangents: tuple[Function, Point]) -> tuple[Point, Point]:
    function, point = primals[0], _maximum(*primals)  # this call gives the rule its own derivatives
    _, change = jax.jvp(lambda f: _gradient(f, point), (function,), (tangents[0],))
    return point, factor(value_grad_hessian(function, point).curvature).solve(change)


@jax.custom_jvp
def known_curvature(function: Function, point: Point, value: Scalar, curvature: Symmetric) -> tuple[Scalar, Symmetric]:
    """The value and the curvature that a search found at a point, with their derivatives."""
    return value, curvature


@known_curvature.defjvp
def _known_curvature_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda f, u: value_grad_hessian(f, u)[::2], primals[:2], tangents[:2])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivatives(numbers: T, reason: str) -> T:
    """A pytree as it is. To differentiate in it is an error, with this message."""
    return numbers


@without_derivatives.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(reason)


@jax.custom_jvp
def only_derivatives(x: Values) -> Values:
    """Zero, with the derivatives of `x`. Where none is taken, XLA drops the work behind `x`."""
    zero = jnp.zeros((), x.dtype)
    return jnp.where(x == x, zero, zero)  # under `vmap` it must be batched as its tangent is, or JAX's rule fails


only_derivatives.defjvp(lambda x, dx: (only_derivatives(*x), dx[0]))
