"""A likelihood that is highest where an end of the support meets the data, as a Pareto's is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxlife.core.arrays import CountLike, Flag, Scalar, epsilon
from jaxlife.core.tree import Node
from jaxlife.distributions.ends import edges_of
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.newton import NewtonResult, newton

_GAP = 16  # the search stays so many units in the last place inside the data, where every formula is still smooth
_BEYOND_ROUNDING = 800.0  # at this coordinate a parameter equals its bound


class Pins(NamedTuple):
    """Springs that hold some coordinates just inside their ends. There the likelihood no longer depends on them."""

    held: Bool[Array, " size"]
    anchors: Float[Array, " size"]
    sides: Float[Array, " size"]  # 1 where the end is at +∞ of the coordinate, and -1 where it is at -∞

    def energy(self, point: Vector) -> Scalar:
        return jnp.sum(jnp.where(self.held, jnp.stack(point) - self.anchors, 0) ** 2) / 2

    def on_edge(self, point: Vector) -> Vector:
        return tuple(jnp.where(self.held[i], self.sides[i] * _BEYOND_ROUNDING, u) for i, u in enumerate(point))


class _Pinned(Node):
    function: Any
    pins: Pins

    def __call__(self, point: Vector) -> Scalar:
        return self.function(point) - self.pins.energy(point)


def edge_sides(space: ParameterSpace) -> dict[str, int]:
    """For each free parameter that sets an end of the support, the sign of its move towards the data."""
    laws = zip(edges_of(space.family).laws, (1, -1), strict=True)
    return {law.name: inwards if law.power > 0 else -inwards for law, inwards in laws if law and law.name in space.free}


def best_on_edge(
    function: Any, space: ParameterSpace, start: Vector, inside: NewtonResult, max_steps: CountLike, polish: bool
) -> tuple[NewtonResult, Pins, Flag]:
    """The best result with one end or both at the data, its pins, and whether it betters the search `inside`."""
    space, dtype = lax.stop_gradient(space), start[0].dtype
    anchors, sides, axes = list(start), np.zeros(len(start), dtype), []
    for name, side in edge_sides(space).items():
        axis, bounds = space.axis(name), space.bounds_of(name)
        end: Any = bounds.high if side > 0 else bounds.low
        gap = _GAP * epsilon(end) * (jnp.abs(end) + jnp.abs(end - bounds.constrain(start[axis])))  # type: ignore[index]
        anchors[axis], sides[axis] = bounds.unconstrain(end - side * gap), side  # type: ignore[index]
        axes.append(np.arange(len(start)) == axis)
    choices = jnp.asarray(np.array(axes + [np.any(axes, axis=0)] * (len(axes) > 1)))

    def search(held: Array) -> tuple[NewtonResult, Pins, Scalar]:
        pins = Pins(held, jnp.stack(anchors), jnp.asarray(sides))
        point = tuple(jnp.unstack(jnp.where(held, pins.anchors, jnp.stack(start))))
        result = newton(_Pinned(function, pins), point, max_steps, polish=polish)
        # Towards a pole the likelihood still has a slope, which stretches the spring.
        level = pins.energy(result.point) < epsilon(result.value) ** (2 / 3)
        return result, pins, jnp.where((result.status == 0) & level, result.value, -np.inf)

    found = jax.vmap(search)(choices)
    index = lax.argmax(found[2], 0, np.int32)
    result, pins, value = jax.tree.map(lambda column: column[index], found)
    slack = jnp.where(inside.status == 0, 0, epsilon(value) ** (1 / 3) * (1 + jnp.abs(value)))
    return result._replace(steps=jnp.max(found[0].steps)), pins, value + slack > inside.value
