"""The base class of targets, and those that are a name, a function, or one number of another."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.elementary import log
from jaxlife.backend.tracing import Snapshot, continuous
from jaxlife.core.arrays import (
    CountLike,
    Scalar,
    Values,
    ValuesLike,
    float_dtype,
    is_concrete,
)
from jaxlife.core.interface import Interface, defaults, method_like
from jaxlife.core.tree import static
from jaxlife.distributions.distribution import Distribution, Family
from jaxlife.distributions.parameters import blocks_of, flat_params
from jaxlife.numerics.bounds import Bounds


class Link(NamedTuple):
    """A rising map of a target's range onto the whole line, on which it is nearly linear in the parameters."""

    of: Callable[[Distribution], Values]  # the linked value, from a distribution
    inverse: Callable[[Values], Values]


def _derive(cls: type, written: frozenset[str]) -> dict[str, object]:
    if not written & {"__call__", "log_of_target"}:
        return {}
    optional = defaults(Target, "log_of_target", "link_scale", "name_in_messages", "evaluation_cost", "always_finite")
    return optional | {"__call__": method_like(Target.__call__, _from_log, cls)}


def _from_log(cls: type["Target"], target: "Target", dist: Distribution) -> Values:
    return jnp.exp(cls.log_of_target(target, dist))


class Target(Interface, required=["__call__", "log_of_target"], derive=_derive):
    """A number that depends on a distribution. Subclass it and write `__call__` to give it numbers of its own.

    Attributes:
        smooth: a promise to `jl.risk` that code which compares numbers is still continuous.
    """

    smooth: ClassVar[bool] = False
    always_finite: ClassVar[bool] = False  # an infinite value is an overflow, and never the truth

    def __call__(self, dist: Distribution) -> Values:
        raise ValueError(f"{type(self).__name__} has no formula; give it a method __call__(self, dist).")

    def log_of_target(self, dist: Distribution) -> Values:
        """The logarithm, which a target that may underflow writes in place of `__call__`.

        :meta private:
        """
        return log(jnp.asarray(self(dist), float_dtype(dist)))

    def link_scale(self, family: Family) -> Link | None:
        """The scale on which to make intervals, if one is known.

        :meta private:
        """
        return None

    def name_in_messages(self) -> str:
        """What messages call the target.

        :meta private:
        """
        return repr(self)

    def evaluation_cost(self, family: Family) -> int:
        """Roughly how many numbers one evaluation works on.

        :meta private:
        """
        return 32


def value_of(target: Target, dist: Distribution) -> Scalar:
    """The target's one number."""
    return one_number(target, jnp.asarray(target(dist), float_dtype(dist)))


def one_number(target: Target, value: Values) -> Scalar:
    if value.ndim:
        raise ValueError(
            f"the target {target.name_in_messages()} has shape {value.shape}, but this is for one number at a "
            "time; give one of its numbers as the target."
        )
    return value


class Parameter(Target):
    """A parameter by name, which may be an array, or one element of one."""

    name: str
    always_finite = True

    def __call__(self, dist: Distribution) -> Values:
        scalars = flat_params(dist)
        return jnp.asarray((scalars if self.name in scalars else dist.params)[self.name])

    def link_scale(self, family: Family) -> Link | None:
        """That of an array. A scalar's scale is its own coordinate."""
        block = blocks_of(family).get(self.name)
        if block is None or not block.shape or np.all(np.isinf(block.declared)):
            return None
        bounds = Bounds.between(*block.declared)
        return Link(lambda dist: bounds.unconstrain(self(dist)), bounds.constrain)

    def name_in_messages(self) -> str:
        return self.name

    def evaluation_cost(self, family: Family) -> int:
        return 1


class Function(Target):
    """A plain function of a distribution."""

    function: Callable[[Distribution], ValuesLike] = static()

    def __call__(self, dist: Distribution) -> Values:
        return self.function(dist)  # type: ignore[return-value]

    def name_in_messages(self) -> str:
        return getattr(self.function, "__name__", "target")

    def __repr__(self) -> str:
        return f"the function {self.name_in_messages()}"


class TracedFunction(Target):
    """A plain function as it traced at one moment. Two that trace alike share their compiled programs."""

    snapshot: Snapshot = static()
    closed_over: list[Values]

    def __call__(self, dist: Distribution) -> Values:
        return self.snapshot(dist, self.closed_over)

    def name_in_messages(self) -> str:
        return Function(self.snapshot.function).name_in_messages()

    def __repr__(self) -> str:
        return repr(Function(self.snapshot.function))


class Element(Target):
    """One of the numbers of a target that has several. Its position is a leaf, so that all share their programs."""

    target: Target
    position: CountLike
    size: int

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.target.smooth

    @property
    def always_finite(self) -> bool:  # type: ignore[override]
        return self.target.always_finite

    def __call__(self, dist: Distribution) -> Values:
        return self._of(self.target(dist))

    def log_of_target(self, dist: Distribution) -> Values:
        return self._of(self.target.log_of_target(dist))

    def link_scale(self, family: Family) -> Link | None:
        link = self.target.link_scale(family)
        return link and Link(lambda dist: self._of(link.of(dist)), link.inverse)

    def name_in_messages(self) -> str:
        return f"{self.target.name_in_messages()}[{self.position if is_concrete(self.position) else ''}]"

    def evaluation_cost(self, family: Family) -> int:
        return self.size * self.target.evaluation_cost(family)

    def _of(self, values: Values) -> Values:
        with continuous():
            return jnp.ravel(jnp.asarray(values))[jnp.asarray(self.position, np.int32)]


TargetLike = str | Target | Callable[[Distribution], ValuesLike]


def parameter_name(target: Target) -> str | None:
    """The name of the parameter that a target is, if it is one."""
    return target.name if isinstance(target, Parameter) else None
