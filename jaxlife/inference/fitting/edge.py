"""A likelihood that is highest where an end of the support meets the data, as a Pareto's is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool

from jaxlife.core.arrays import CountLike, Flag, Scalar, epsilon
from jaxlife.distributions.support_ends import edges_of
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.derivatives import Function
from jaxlife.numerics.newton import NewtonResult, newton
from jaxlife.numerics.points import Coordinates, Point, as_array, as_point

_GAP = 16  # the search stays so many units in the last place inside the data, where every formula is still smooth
_BEYOND_ROUNDING = 800.0  # at this coordinate a parameter equals its bound


class ActiveBounds(NamedTuple):
    """The coordinates that a quadratic penalty holds just inside their ends, where the likelihood is level in them."""

    active: Bool[Array, " size"]
    centres: Coordinates
    sides: Coordinates  # 1 where the end is at +∞ of the coordinate, and -1 where it is at -∞

    def penalty(self, point: Point) -> Scalar:
        return jnp.sum(jnp.where(self.active, as_array(point) - self.centres, 0) ** 2) / 2

    def on_edge(self, point: Point) -> Point:
        return as_point(jnp.where(self.active, self.sides * _BEYOND_ROUNDING, as_array(point)))


def _penalised(function: Function, bounds: ActiveBounds, point: Point) -> Scalar:
    return function(point) - bounds.penalty(point)


def edge_sides(space: ParameterSpace) -> dict[str, int]:
    """For each free parameter that sets an end of the support, the sign of its move towards the data."""
    laws = zip(edges_of(space.family).laws, (1, -1), strict=True)
    return {law.name: inwards if law.power > 0 else -inwards for law, inwards in laws if law and law.name in space.free}


def best_on_edge(
    function: Function, space: ParameterSpace, start: Point, inside: NewtonResult, max_steps: CountLike, polish: bool
) -> tuple[NewtonResult, ActiveBounds, Flag]:
    """The best result with one end or both at the data, its active bounds, and whether it betters the one `inside`."""
    space, start = lax.stop_gradient(space), as_array(start)
    centres, sides, masks = start, np.zeros(len(start), start.dtype), []
    for name, side in edge_sides(space).items():
        mask, bounds = np.array([one == name for one in space.free]), space.bounds_of(name)
        end: Any = bounds.high if side > 0 else bounds.low
        gap = _GAP * epsilon(end) * (jnp.abs(end) + jnp.abs(end - bounds.constrain(start[int(mask.argmax())])))
        centres, sides[mask] = jnp.where(mask, bounds.unconstrain(end - side * gap), centres), side
        masks.append(mask)
    if len(masks) > 1:
        masks.append(np.any(masks, axis=0))

    def search(active: Array) -> tuple[NewtonResult, ActiveBounds, Scalar]:
        bounds, point = ActiveBounds(active, centres, jnp.asarray(sides)), as_point(jnp.where(active, centres, start))
        result = newton(Partial(_penalised, function, bounds), point, max_steps, polish=polish)
        # Towards a pole the likelihood still has a gradient, which draws the point away from the penalty's centre.
        level = bounds.penalty(result.point) < epsilon(result.value) ** (2 / 3)
        return result, bounds, jnp.where((result.status == 0) & level, result.value, -np.inf)

    found = jax.vmap(search)(jnp.asarray(np.array(masks)))
    index = lax.argmax(found[2], 0, np.int32)
    result, best, value = jax.tree.map(lambda column: column[index], found)
    slack = jnp.where(inside.status == 0, 0, epsilon(value) ** (1 / 3) * (1 + jnp.abs(value)))
    return result._replace(steps=jnp.max(found[0].steps)), best, value + slack > inside.value
