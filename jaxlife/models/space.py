"""The free parameters of a model, as unconstrained coordinates."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlife.core.arrays import Flag, Matrix, ScalarLike, Values, ValuesLike, cast
from jaxlife.core.tree import Node, replace
from jaxlife.data.groups import Span
from jaxlife.distributions.ends import edges_of
from jaxlife.distributions.parameters import declarations, free_in
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.whitening import Basis


class ParameterSpace(Node):
    """A template, and for each of its free parameters the bijection from the real line onto its range.

    A point is a tuple of scalars, one for each free parameter. With a `basis`, as for the coefficients of a
    regression, the coordinates are mixed first, and each parameter then has one of the `plain` ones.
    """

    template: Any
    bounds: tuple[Bounds, ...]
    basis: Basis | None = None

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
            own = replace(Bounds.between(*declared[name]), unit=(units or {}).get(name))
            bounds.append(own.intersect(limits[name]) if limits and name in limits else own)
        return cls(template, cast(tuple(bounds), dtype))

    @property
    def free(self) -> tuple[str, ...]:
        return free_in(self.template)

    @property
    def family(self) -> Any:
        return type(self.template)

    def axis(self, name: str | None) -> int | None:
        """The plain coordinate of a free parameter."""
        return self.free.index(name) if name in self.free else None

    def bounds_of(self, name: str) -> Bounds:
        return self.bounds[self.free.index(name)]

    def plain(self, point: Vector) -> Vector:
        return point if self.basis is None else self.basis.apply(point)

    def at(self, point: Vector) -> Any:
        """The member of the family at a point."""
        return replace(self.template, **{name: bounds.constrain(u) for name, bounds, u in self._split(point)})

    def point_of(self, values: Mapping[str, ValuesLike]) -> Vector:
        """The coordinates of some parameters; of a point nearby, for those that are out of range."""
        point = tuple(bounds.near(values[name]) for name, bounds in zip(self.free, self.bounds, strict=True))
        return point if self.basis is None else self.basis.solve(point)

    def is_representable(self, point: Vector, share: float = 1.0) -> Flag:
        """Whether the log of each parameter on a half-line is within this share of the range of floats."""
        logs = [jnp.abs(u) for _, bounds, u in self._split(point) if bounds.from_zero and bounds.high is None]
        limit = -share * math.log(jnp.finfo(point[0].dtype).tiny)
        return functools.reduce(jnp.maximum, logs, jnp.zeros_like(point[0])) < limit

    def slopes(self, point: Vector) -> Float[Array, " size"]:
        """The derivative of each free parameter in its plain coordinate."""
        return jnp.exp(jnp.stack([bounds.log_slope(u) for _, bounds, u in self._split(point)]))

    def mixing(self, dtype: np.dtype) -> Matrix:
        """The derivative of the plain coordinates in those of a point."""
        size = len(self.bounds)
        return jnp.eye(size, dtype=dtype) if self.basis is None else self.basis.dense(size, dtype)

    def flatten(self, dist: Any) -> Float[Array, " size"]:
        return jnp.stack([dist.params[name] for name in self.free])

    def _split(self, point: Vector) -> list[tuple[str, Bounds, Values]]:
        return list(zip(self.free, self.bounds, self.plain(point), strict=True))


def limits_from_data(family: Any, span: Span) -> dict[str, Bounds]:
    """A parameter that sets an end of the support must leave the data inside it."""
    limits: dict[str, Bounds] = {}
    for law, time, outwards in zip(edges_of(family).laws, (span.earliest, span.latest), (-1, 1), strict=True):
        if law is not None:
            value = law.parameter_at(time, outwards)
            limit = Bounds(low=value) if law.power * outwards > 0 else Bounds(high=value)
            limits[law.name] = limits[law.name].intersect(limit) if law.name in limits else limit
    return limits
