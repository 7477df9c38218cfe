"""Gradients and Hessians of a function of a vector, and the implicit derivatives of its maximum.

All are in forward mode: reverse mode would turn a zero weight on an overflowed term into NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxlife.backend.xla import zero_like_batch
from jaxlife.core.arrays import Matrix, Scalar, Values
from jaxlife.numerics.linalg import MAX_UNROLLED, Blocks, Symmetric, Vector, factor

Function: TypeAlias = Callable[[Vector], Scalar]  # also a pytree, whose leaves a maximum is differentiated in


class Derivatives(NamedTuple):
    value: Scalar
    gradient: Blocks
    curvature: Symmetric  # minus the Hessian


def in_blocks(function: Function, point: Vector) -> tuple[Function, Blocks]:
    """A function and a point, in the form that suits the point's length."""
    if len(point) <= MAX_UNROLLED:
        return function, point
    return Partial(_of_array, function), (jnp.stack(point),)


def _of_array(function: Function, blocks: Blocks) -> Scalar:
    return function(as_vector(blocks))


def as_vector(blocks: Blocks) -> Vector:
    return tuple(jnp.unstack(blocks[0])) if jnp.ndim(blocks[0]) else blocks


def _partial(function: Callable[[Vector], Any], i: int) -> Callable[[Vector], Any]:
    """The value beside the derivative in coordinate i."""
    return lambda u: jax.jvp(lambda v: function((*u[:i], v, *u[i + 1 :])), (u[i],), (jnp.ones_like(u[i]),))


def _gradient(function: Function, point: Blocks) -> Blocks:
    if jnp.ndim(point[0]):
        return jax.jacfwd(function)(point)
    return tuple(_partial(function, i)(point)[1] for i in range(len(point)))


def gradient(function: Function, point: Vector) -> Float[Array, " size"]:
    slopes = _gradient(*in_blocks(function, point))
    return slopes[0] if len(point) > MAX_UNROLLED else jnp.stack(slopes)


def value_and_gradient(function: Function, point: Vector) -> tuple[Scalar, Float[Array, " size"]]:
    """From one trace of the function, which is the quickest to compile."""
    slopes, value = jax.jacfwd(lambda x: (function(tuple(jnp.unstack(x))),) * 2, has_aux=True)(jnp.stack(point))
    return value, slopes


def jacobian_of(function: Callable[[Vector], Vector], point: Vector) -> Matrix:
    return jax.jacfwd(lambda x: jnp.stack(function(tuple(jnp.unstack(x)))))(jnp.stack(point))


def value_grad_hessian(function: Function, point: Blocks) -> Derivatives:
    """The value, the gradient and minus the Hessian, of a function and a point from `in_blocks`.

    Each entry of a triangle is differentiated in its own two coordinates, so whatever does not depend on them costs
    nothing, and XLA merges what the entries have in common.
    """
    if jnp.ndim(point[0]):

        def slopes_beside_value(x: Array) -> tuple[Array, tuple[Scalar, Array]]:
            slopes, value = jax.jacfwd(lambda y: (function((y,)),) * 2, has_aux=True)(x)
            return slopes, (value, slopes)

        hessian, (value, array) = jax.jacfwd(slopes_beside_value, has_aux=True)(point[0])
        return Derivatives(value, (array,), -hessian)
    slopes, curvature = [], []
    for i in range(len(point)):
        entries = [_partial(_partial(function, i), j)(point) for j in range(i + 1)]
        value, slope = entries[-1][0]
        slopes.append(slope)
        curvature.append(tuple(-second for _, (_, second) in entries))
    return Derivatives(value, tuple(slopes), tuple(curvature))


def with_implicit_derivatives(function: Function, maximum: Vector) -> Vector:
    """A maximum, with derivatives in the leaves of the function by the implicit function theorem, to any order."""
    return as_vector(_maximum(*in_blocks(function, maximum)))


@jax.custom_jvp
def _maximum(function: Function, point: Blocks) -> Blocks:
    return point


@_maximum.defjvp
def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Blocks, Blocks]:
    function, point = primals[0], _maximum(*primals)  # this call gives the rule its own derivatives
    _, drift = jax.jvp(lambda f: _gradient(f, point), (function,), (tangents[0],))
    return point, factor(value_grad_hessian(function, point).curvature).solve(drift)


@jax.custom_jvp
def known_curvature(function: Function, point: Vector, value: Scalar, curvature: Symmetric) -> tuple[Scalar, Symmetric]:
    """The value and the curvature that a search found at a point, with their derivatives."""
    return value, curvature


@known_curvature.defjvp
def _known_curvature_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda f, u: value_grad_hessian(*in_blocks(f, u))[::2], primals[:2], tangents[:2])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivatives(numbers: Any, reason: str) -> Any:
    """A pytree as it is. To differentiate in it is an error, with this message."""
    return numbers


@without_derivatives.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(reason)


@jax.custom_jvp
def only_derivatives(x: Values) -> Values:
    """Zero, with the derivatives of `x`. Where none is taken, XLA drops the work behind `x`."""
    return zero_like_batch(x)


only_derivatives.defjvp(lambda x, dx: (only_derivatives(*x), dx[0]))
