"""Numbers to estimate. A parameter's name, or any function of a distribution, is a target too."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import edges_of, invert_tails, log_tails
from jaxlife.distributions.methods import refresh_family
from jaxlife.distributions.moments import mean_nodes
from jaxlife.distributions.parameters import example_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import Numbers, Scalar, Values, ValuesLike, cast, float_dtype, is_concrete
from jaxlife.numerics.checks import check_choice, check_range
from jaxlife.numerics.interface import Interface, defaults, method_like, written_methods
from jaxlife.numerics.logspace import log1p
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tracing import Snapshot, continuous, watch
from jaxlife.numerics.tree import static
from jaxlife.numerics.xla import log, quick_jit

__all__ = ["Hazard", "MeanLife", "Quantile", "Reliability", "Target"]


class Link(NamedTuple):
    """A rising map of a target's range onto the whole line, on which it is nearly linear in the parameters."""

    of: Callable[[Any], Values]  # the linked value, from a distribution
    inverse: Callable[[Values], Values]


def _derive(cls: Any, written: frozenset[str]) -> dict[str, Any]:
    if not written & {"__call__", "log_of_target"}:
        return {}
    optional = defaults(Target, "log_of_target", "link_scale", "name_in_messages", "evaluation_cost", "always_finite")
    return optional | {"__call__": method_like(Target.__call__, _from_log, cls)}


def _from_log(cls: Any, target: "Target", dist: Distribution) -> Values:
    return jnp.exp(cls.log_of_target(target, dist))


class Target(Interface, required=["__call__", "log_of_target"], derive=_derive):
    """A number that depends on a distribution. Subclass it and write `__call__` to give it numbers of its own.

    Attributes:
        smooth: a promise to `jl.risk` that code which compares numbers is still continuous.
        always_finite: a promise that an infinite value is an overflow, and never the truth.
    """

    smooth: ClassVar[bool] = False
    always_finite: ClassVar[bool] = False

    def __call__(self, dist: Distribution) -> Values:
        raise ValueError(f"{type(self).__name__} has no formula; give it a method __call__(self, dist).")

    def log_of_target(self, dist: Distribution) -> Values:
        """The logarithm, which a target that may underflow writes in place of `__call__`."""
        return log(value_of(self, dist))

    def link_scale(self, family: type[Distribution]) -> Link | None:
        """The scale on which to make intervals, if one is known."""
        return None

    def name_in_messages(self) -> str:
        """What messages call the target."""
        return repr(self)

    def evaluation_cost(self, family: type[Distribution]) -> int:
        """Roughly how many numbers one evaluation works on."""
        return 32


def value_of(target: Target, dist: Any) -> Scalar:
    """The target's one number."""
    return one_number(target, jnp.asarray(target(dist), float_dtype(dist)))


def one_number(target: Target, value: Values) -> Scalar:
    if value.ndim:
        raise ValueError(
            f"the target {target.name_in_messages()} has shape {value.shape}, but a posterior, an interval or a "
            "study is for one number; take one target at a time, each with its own label."
        )
    return value


def _compiled(formula: Callable[[Any, Values], Values]) -> Callable[[Any, ValuesLike], Values]:
    compiled = quick_jit(formula)

    def call(dist: Any, number: ValuesLike) -> Values:
        refresh_family(type(dist), float_dtype(dist))
        return compiled(*cast((dist, number), float_dtype(dist)))

    return call


_log_reliability = _compiled(lambda dist, t: log_tails(dist, Points.of(t)).log_p)
_log_hazard = _compiled(lambda dist, t: log_tails(dist, Points.of(t)).log_rate)
_quantile = _compiled(lambda dist, q: invert_tails(dist, Tail.pair(log1p(-q), log(q))))


def _named(name: str, number: ValuesLike) -> str:
    return f"{name}({float(number):g})" if is_concrete(number) and np.ndim(number) == 0 else name


def _lifetime_link(target: Target, family: type[Distribution]) -> Link | None:
    return Link(target.log_of_target, jnp.exp) if edges_of(family).positive else None


class Reliability(Target):
    """The probability of surviving beyond the time `t`."""

    t: Numbers
    always_finite = True

    def __post_init__(self) -> None:
        check_range("the time t", self.t, 0)

    def log_of_target(self, dist: Distribution) -> Values:
        return _log_reliability(dist, self.t)

    def link_scale(self, family: type[Distribution]) -> Link:
        return Link(lambda dist: -log_tails(dist, Points.of(self.t)).log_cum, lambda v: jnp.exp(-jnp.exp(-v)))

    def name_in_messages(self) -> str:
        return _named("R", self.t)


class Hazard(Target):
    """The hazard rate at the time `t`."""

    t: Numbers
    always_finite = True

    def __post_init__(self) -> None:
        check_range("the time t", self.t, 0)

    def log_of_target(self, dist: Distribution) -> Values:
        return _log_hazard(dist, self.t)

    def link_scale(self, family: type[Distribution]) -> Link:
        return Link(self.log_of_target, jnp.exp)

    def name_in_messages(self) -> str:
        return _named("h", self.t)


class Quantile(Target):
    """The time by which a share `q` of the units has failed. The B10 life is `Quantile(0.1)`."""

    q: Numbers
    always_finite = True

    def __post_init__(self) -> None:
        check_range("the share q", self.q, 0, 1)

    def __call__(self, dist: Distribution) -> Values:
        return _quantile(dist, self.q)

    def link_scale(self, family: type[Distribution]) -> Link | None:
        return _lifetime_link(self, family)

    def name_in_messages(self) -> str:
        return _named("Q", self.q)


class MeanLife(Target):
    """The mean lifetime."""

    def __call__(self, dist: Distribution) -> Values:
        with continuous():
            return jnp.asarray(cast(dist, float_dtype(dist)).mean())

    def link_scale(self, family: type[Distribution]) -> Link | None:
        return _lifetime_link(self, family)

    def name_in_messages(self) -> str:
        return "mean life"

    def evaluation_cost(self, family: type[Distribution]) -> int:
        return mean_nodes(family)


class Parameter(Target):
    """A parameter, by name."""

    name: str
    always_finite = True

    def __call__(self, dist: Any) -> Values:
        return jnp.asarray(dist.params[self.name])

    def name_in_messages(self) -> str:
        return self.name

    def evaluation_cost(self, family: type[Distribution]) -> int:
        return 1


class Function(Target):
    """A plain function of a distribution."""

    function: Callable[[Any], Any] = static()

    def __call__(self, dist: Distribution) -> Values:
        return self.function(dist)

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


TargetLike = str | Target | Callable[[Distribution], Any]


def as_target(target: TargetLike, names: Iterable[str]) -> Target:
    """A `Target` from one, from one of the parameter `names`, or from a function."""
    if isinstance(target, str | Parameter):
        name = target if isinstance(target, str) else target.name
        check_choice("parameter", name, names)
        return Parameter(name)
    if isinstance(target, Target):
        return target
    if isinstance(target, type) or not callable(target):
        raise ValueError(
            "a target must be a parameter's name, a function of a distribution, or an instance such as "
            f"jl.targets.Reliability(5.0), got {target!r}."
        )
    return Function(target)


def parameter_name(target: Target) -> str | None:
    """The name of the parameter that a target is, if it is one."""
    return target.name if isinstance(target, Parameter) else None


def ready_to_compile(target: Target, family: Any, dtype: Any) -> Target:
    """The target in one float type, and in a form under which no earlier meaning of its code has been compiled."""
    example = example_of(family, dtype)
    refresh_family(family, dtype)
    if isinstance(target, Function):
        return TracedFunction(*Snapshot.take(target.function, example))
    target = cast(target, dtype)
    if not isinstance(target, Parameter):
        watch(written_methods(type(target), ["__call__", "log_of_target"]), target, example)
    return target
