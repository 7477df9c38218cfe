"""The free parameters of a model, as unconstrained coordinates."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlife.data.groups import Span
from jaxlife.distributions.calls import edges_of
from jaxlife.distributions.parameters import declarations, free_in
from jaxlife.numerics.arrays import Flag, ScalarLike, Values, ValuesLike, cast
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.tree import Node, replace


class ParameterSpace(Node):
    """A template, and for each of its free parameters the bijection from the real line onto its range.

    A point is a tuple of scalars: one for each element of each free parameter, in order.
    """

    template: Any
    bounds: tuple[Bounds, ...]

    @classmethod
    def of(
        cls,
        template: Any,
        dtype: np.dtype,
        units: Mapping[str, ScalarLike] | None = None,
        limits: Mapping[str, Bounds] | None = None,
    ) -> "ParameterSpace":
        """The declared ranges, within `limits`. `units` size the coordinates of parameters without a lower end."""
        declared, bounds = declarations(type(template)), []
        for name in free_in(template):
            own = replace(Bounds.between(declared[name].low, declared[name].high), unit=(units or {}).get(name, 1.0))
            bounds.append(own.intersect(limits[name]) if limits and name in limits else own)
        return cls(template, cast(tuple(bounds), dtype))

    @property
    def free(self) -> tuple[str, ...]:
        return free_in(self.template)

    @property
    def family(self) -> Any:
        return type(self.template)

    def axis(self, name: str | None) -> int | None:
        """The coordinate of a free parameter that is one number."""
        places = positions(self.family, self.free)
        return places[name].item() if name in places and not places[name].ndim else None

    def bounds_of(self, name: str) -> Bounds:
        return self.bounds[self.free.index(name)]

    def at(self, point: Vector) -> Any:
        """The member of the family at a point."""
        return replace(self.template, **{name: bounds.constrain(u) for name, bounds, u in self._split(point)})

    def point_of(self, values: Mapping[str, ValuesLike]) -> Vector:
        """The coordinates of some parameters; of a point nearby, for those that are out of range."""
        return _scalars(bounds.near(values[name]) for name, bounds in zip(self.free, self.bounds, strict=True))

    def is_representable(self, point: Vector) -> Flag:
        """Whether no parameter on a half-line has underflowed or overflowed. A search in logs would not notice."""
        logs = [jnp.abs(u).max() for _, bounds, u in self._split(point) if bounds.from_zero and bounds.high is None]
        return functools.reduce(jnp.maximum, logs, jnp.zeros_like(point[0])) < -math.log(jnp.finfo(point[0].dtype).tiny)

    def slopes(self, point: Vector) -> Float[Array, " size"]:
        """The derivative of each element of each free parameter in its coordinate."""
        return jnp.exp(jnp.stack(_scalars(bounds.log_slope(u) for _, bounds, u in self._split(point))))

    def flatten(self, dist: Any) -> Float[Array, " size"]:
        return jnp.stack(_scalars(dist.params[name] for name in self.free))

    def _split(self, point: Vector) -> list[tuple[str, Bounds, Values]]:
        def coordinates(index: np.ndarray) -> Values:
            return jnp.stack([point[i] for i in index.flat]).reshape(index.shape) if index.ndim else point[index]

        places = positions(self.family, self.free)
        return [(name, bounds, coordinates(places[name])) for name, bounds in zip(self.free, self.bounds, strict=True)]


def positions(family: Any, free: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Where each element of each free parameter lies in a flat vector."""
    declared, places, start = declarations(family), {}, 0
    for name in free:
        size = math.prod(declared[name].shape)
        places[name] = np.arange(start, start + size, dtype=np.int32).reshape(declared[name].shape)
        start += size
    return places


def _scalars(arrays: Any) -> Vector:
    return tuple(x for array in arrays for x in (jnp.unstack(jnp.ravel(array)) if jnp.ndim(array) else [array]))


def limits_from_data(family: Any, span: Span) -> dict[str, Bounds]:
    """A parameter that is an end of the support must leave the data inside it."""
    edges = edges_of(family)
    limits = {edges.lower: Bounds(high=span.earliest), edges.upper: Bounds(low=span.latest)}
    return {name: bounds for name, bounds in limits.items() if name is not None}
