"""Targets as functions of the unconstrained coordinates."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.core.arrays import CountLike, Flag, Scalar, Values
from jaxlife.core.tree import Node, map_alike
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.linalg import MAX_UNROLLED
from jaxlife.numerics.points import Point, as_array
from jaxlife.numerics.reparametrisation import Reparametrisation
from jaxlife.targets import Parameter, Target, one_number, parameter_name, value_of


class LinkedTarget(Node):
    """A target as a function of the coordinates, on the straightest scale that is known for it.

    That is a free parameter's own coordinate, the target's link, and otherwise the plain value.
    """

    space: ParameterSpace
    target: Target

    @property
    def axis(self) -> int | None:
        """The plain coordinate that the target is, if it is a free parameter."""
        return self.space.axis(parameter_name(self.target))

    @property
    def covers_line(self) -> bool:
        """Whether every real number on this scale is a possible value of the target."""
        return self.axis is not None or self.target.link_scale(self.space.family) is not None

    def __call__(self, u: Point) -> Scalar:
        if self.axis is not None:
            return self.space.plain(u)[self.axis]
        link, dist = self.target.link_scale(self.space.family), self.space.at(u)
        return value_of(self.target, dist) if link is None else one_number(self.target, link.of(dist))

    def inverse(self, linked: Values) -> Values:
        """The value of the target, from this scale."""
        if self.axis is not None:
            return self.space.bounds_of(self.target.name_in_messages()).constrain(linked)
        link = self.target.link_scale(self.space.family)
        return linked if link is None else link.inverse(linked)


class ChosenTarget(Node):
    """One of several linked targets. The choice is a number, so one compiled program serves them all."""

    space: ParameterSpace
    targets: tuple[Target, ...]
    index: CountLike
    reparametrisation: Reparametrisation | None = None  # if the coordinates are not those of the space

    @property
    def _axes(self) -> Array | None:
        """The plain coordinates of the targets, if they are all free parameters and too many to trace one by one."""
        axes = {name: axis for axis, name in enumerate(self.space.free)}
        found = [axes.get(parameter_name(target) or "") for target in self.targets]
        return None if len(found) <= MAX_UNROLLED or None in found else jnp.asarray(found, np.int32)

    @property
    def covers_line(self) -> Flag:
        if self._axes is not None:
            return jnp.ones((), bool)
        return jnp.asarray([LinkedTarget(self.space, target).covers_line for target in self.targets])[self.index]

    def __call__(self, u: Point) -> Scalar:
        if (axes := self._axes) is not None:
            return as_array(self.space.plain(self.in_space(u)))[axes[self.index]]
        return all_linked(self.space, self.targets, self.in_space(u))[self.index]

    def in_space(self, u: Point) -> Point:
        return u if self.reparametrisation is None else self.reparametrisation.inverse(u)

    def inverse(self, linked: Values) -> Values:
        if (axes := self._axes) is not None:
            chosen = lax.iota(np.int32, len(self.space.free)) == axes[self.index]
            return jnp.vectorize(lambda u: self.space.constrain(jnp.where(chosen, u, 0))[axes[self.index]])(linked)

        def inverse(target: Target, position: CountLike) -> Values:  # the others get a value that cannot overflow
            return LinkedTarget(self.space, target).inverse(jnp.where(position == self.index, linked, 0))

        return map_alike(inverse, self.targets)[self.index]


def all_linked(space: ParameterSpace, targets: tuple[Target, ...], u: Point) -> Float[Array, " targets"]:
    return map_alike(lambda target, _: LinkedTarget(space, target)(u), targets)


def among_parameters(target: Target, names: Iterable[str]) -> tuple[tuple[Target, ...], np.int32]:
    """A target's companions and its place among them. Each of these parameters reuses the others' programs."""
    names = list(names)
    if (name := parameter_name(target)) in names:
        return tuple(map(Parameter, names)), np.int32(names.index(name))  # type: ignore[arg-type]
    return (target,), np.int32(0)
