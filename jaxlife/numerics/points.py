"""The two forms of a point: a tuple of up to MAX_UNROLLED scalars, and one array for more coordinates.

Under `vmap` each scalar becomes a vector along the batch, which is what vector units want. The program for an array
does not grow with its length. Both forms are pytrees, and can be indexed.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlife.core.arrays import Scalar, Values
from jaxlife.numerics.linalg import MAX_UNROLLED, Vector

Coordinates: TypeAlias = Float[Array, " size"]
Point: TypeAlias = Vector | Coordinates
P = TypeVar("P", bound=Point)  # a result has the form of the point that was given


def as_array(point: Sequence[Scalar] | Coordinates) -> Coordinates:
    return jnp.stack(point) if isinstance(point, Sequence) else point


def as_point(coordinates: Sequence[Any] | Coordinates) -> Point:
    """In the form that suits their number."""
    if len(coordinates) > MAX_UNROLLED:
        return as_array(coordinates)
    return tuple(coordinates if isinstance(coordinates, Sequence) else jnp.unstack(coordinates))


def in_form_of(example: P, point: Point) -> P:
    """For a caller that keeps any number of coordinates as scalars."""
    if isinstance(example, tuple) and not isinstance(point, tuple):
        point = tuple(jnp.unstack(point, axis=-1))
    return cast(P, point)


def moved(point: Point, change: Coordinates) -> Point:
    return tuple(u + change[i] for i, u in enumerate(point)) if isinstance(point, tuple) else point + change


def elementwise(function: Callable[..., Values], *points: Point) -> Point:
    return jax.tree.map(function, *points)


def total(point: Point) -> Scalar:
    first, *others = map(jnp.sum, jax.tree.leaves(point))
    return sum(others, first)


def max_norm(point: Point) -> Scalar:
    return jax.tree.reduce(jnp.maximum, elementwise(lambda u: jnp.max(jnp.abs(u)), point))


def distance(a: Point, b: Point) -> Scalar:
    """The largest difference in any coordinate."""
    return max_norm(elementwise(jnp.subtract, a, b))
