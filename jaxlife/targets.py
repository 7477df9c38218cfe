"""Numbers to estimate. A parameter's name, or any function of a distribution, is a target too."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import edges_of, invert_tails, log_survival_to, log_tails, times_at
from jaxlife.distributions.methods import pointwise, refresh_family
from jaxlife.distributions.moments import mean_nodes, mean_residual_life
from jaxlife.distributions.parameters import declarations, example_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import (
    CountLike,
    Numbers,
    Scalar,
    ScalarLike,
    Values,
    ValuesLike,
    cast,
    float_dtype,
    is_concrete,
)
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.checks import as_numbers, check_choice, check_range, check_scalar, require, whole_number
from jaxlife.numerics.interface import Interface, defaults, method_like, written_methods
from jaxlife.numerics.logspace import log1p
from jaxlife.numerics.random import exponentials
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tracing import Snapshot, abstract, continuous, watch
from jaxlife.numerics.tree import assign, replace, static
from jaxlife.numerics.xla import log, quick_jit

__all__ = ["FutureFailure", "Hazard", "MeanLife", "MeanResidualLife", "Quantile", "Reliability", "Target"]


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
            f"the target {target.name_in_messages()} has shape {value.shape}, but this is for one number at a "
            "time; give one of its numbers as the target."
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


@_compiled
def _log_conditional(dist: Distribution, times: Any) -> Values:
    t, given = times
    return jnp.where(t == given, 0, jnp.minimum(log_survival_to(dist, t) - log_survival_to(dist, given), 0))


@_compiled
def _residual_life(dist: Distribution, ages: Values) -> Values:
    return jax.vmap(mean_residual_life, (None, 0))(dist, ages.ravel()).reshape(ages.shape)


def _named(name: str, number: ValuesLike) -> str:
    return f"{name}({float(number):g})" if is_concrete(number) and np.ndim(number) == 0 else name


def _lifetime_link(target: Target, family: type[Distribution]) -> Link | None:
    if isinstance(family.support, tuple) and math.isfinite(family.support[1] - family.support[0]):
        bounds = Bounds.between(*family.support)
        return Link(lambda dist: bounds.unconstrain(target(dist)), bounds.constrain)
    return Link(target.log_of_target, jnp.exp) if edges_of(family).positive else None


def _as_leaf(name: str, numbers: Numbers) -> Numbers:
    """One number as it is, and several as one array, which a list or a Series is not to JAX."""
    check_range(name, numbers, 0, closed=True)
    return numbers if isinstance(numbers, int | float | jax.Array) else as_numbers(name, numbers)[()]


def _has_edge(numbers: Numbers, low: float = 0, high: float = math.inf) -> bool:
    return is_concrete(numbers) and bool(np.any((np.asarray(numbers) <= low) | (np.asarray(numbers) >= high)))


class Reliability(Target):
    """The probability of surviving beyond the time `t`, or beyond each of several, for a unit alive at `given`.

    Both times are ages: for a further mission of length m, `t` is `given + m`.
    """

    t: Numbers
    given: Numbers | None = dataclasses.field(default=None, kw_only=True)  # None for a new unit, which costs less
    always_finite = True

    def __init__(self, t: Numbers, given: Numbers = 0.0) -> None:
        assign(self, t=t, given=given)
        self.__post_init__()

    def __post_init__(self) -> None:
        assign(self, t=_as_leaf("the time t", self.t))
        given = 0.0 if self.given is None else _as_leaf("the age given", self.given)
        if is_concrete(self.t, given):
            t = np.broadcast_arrays(self.t, given)[0]
            require("the time t", t, t >= given, "at least the age given", "for a further time m, t is given + m")
        assign(self, given=None if is_concrete(given) and not np.any(given) else given)

    def log_of_target(self, dist: Distribution) -> Values:
        if self.given is not None:
            return _log_conditional(dist, (self.t, self.given))  # type: ignore[arg-type]
        return pointwise("logsf", type(dist), dist, self.t) if _has_edge(self.t) else _log_reliability(dist, self.t)

    def link_scale(self, family: type[Distribution]) -> Link:
        def linked(dist: Distribution) -> Values:
            return -(
                log_tails(dist, Points.of(self.t)).log_cum if self.given is None else log(-self.log_of_target(dist))
            )

        return Link(linked, lambda v: jnp.exp(-jnp.exp(-v)))

    def __repr__(self) -> str:
        return super().__repr__().replace(", given=None", "")

    def name_in_messages(self) -> str:
        return _named("R", self.t) + ("" if self.given is None else " given " + _named("age", self.given))


class Hazard(Target):
    """The hazard rate at the time `t`, or at each of several. At 0 it is the limit."""

    t: Numbers
    always_finite = True

    def __post_init__(self) -> None:
        assign(self, t=_as_leaf("the time t", self.t))

    def log_of_target(self, dist: Distribution) -> Values:
        return log(_hazard_anywhere(dist, self.t)) if _has_edge(self.t) else _log_hazard(dist, self.t)

    def link_scale(self, family: type[Distribution]) -> Link:
        return Link(self.log_of_target, jnp.exp)

    def name_in_messages(self) -> str:
        return _named("h", self.t)


class Quantile(Target):
    """The time by which a share `q` of the units has failed, or each of several. The B10 life is `Quantile(0.1)`."""

    q: Numbers
    always_finite = True

    def __post_init__(self) -> None:
        if is_concrete(self.q):
            q, wanted = (
                as_numbers("the share q", self.q),
                "strictly between 0 and 1, or 0 or 1 for an end of the support",
            )
            require("the share q", q, (q >= 0) & (q <= 1), wanted)
        assign(self, q=_as_leaf("the share q", self.q))

    def __call__(self, dist: Distribution) -> Values:
        return pointwise("ppf", type(dist), dist, self.q) if _has_edge(self.q, high=1) else _quantile(dist, self.q)

    def link_scale(self, family: type[Distribution]) -> Link | None:
        return _lifetime_link(self, family)

    def name_in_messages(self) -> str:
        return _named("Q", self.q)


@_compiled
def _hazard_anywhere(dist: Distribution, t: Values) -> Values:
    """A limit at time 0 that is positive and finite gets its derivatives from just after."""
    hazard = pointwise("hazard", type(dist), dist, t)
    regular = (t == 0) & (hazard > 0) & (hazard < np.inf)
    just_after = jnp.where(regular, np.finfo(t.dtype).tiny ** 0.5, jnp.ones_like(t))
    return jnp.where(regular, pointwise("hazard", type(dist), dist, just_after), hazard)


_ANYWHERE: dict[type, Callable[[Any, Values], Values]] = {
    Reliability: lambda dist, t: pointwise("sf", type(dist), dist, t),
    Hazard: _hazard_anywhere,
    Quantile: lambda dist, q: pointwise("ppf", type(dist), dist, q),
}


def _is_pointwise(target: Target) -> bool:
    return type(target) in _ANYWHERE and getattr(target, "given", None) is None


class AtEdge(Target):
    """A reliability, hazard or quantile at a point that may not be inside the support, where its link is infinite."""

    target: Any

    def __call__(self, dist: Distribution) -> Values:
        (point,) = jax.tree.leaves(self.target)
        return _ANYWHERE[type(self.target)](dist, point)

    def name_in_messages(self) -> str:
        return self.target.name_in_messages()


def valid_anywhere(target: Target) -> Target:
    """The target in a form that holds at the ends of the support too, even if its time is traced."""
    return AtEdge(target) if _is_pointwise(target) else target


def _certain_at_start(target: Any) -> Target:
    """At the age that is given, a reliability is 1, where its link is infinite."""
    if type(target) is not Reliability or target.given is None or not is_concrete(target):
        return target
    is_start = not np.ndim(target.t - target.given) and target.t == target.given
    return Certainty() if is_start else target


class Certainty(Target):
    always_finite = True

    def __call__(self, dist: Distribution) -> Values:
        return jnp.ones((), float_dtype(dist))


def _is_at_edge(target: Target, family: Any) -> bool:
    if not _is_pointwise(target):
        return False
    ends = family.support if isinstance(family.support, tuple) else (0, math.inf)
    return _has_edge(*jax.tree.leaves(target), *((0, 1) if isinstance(target, Quantile) else ends))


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


class MeanResidualLife(Target):
    """The mean of the life that is left to a unit of age `t`, or of each of several ages.

    >>> round(float(jl.targets.MeanResidualLife(3.0)(jl.Exponential(rate=0.5))), 9)
    2.0
    """

    t: Numbers

    def __post_init__(self) -> None:
        assign(self, t=_as_leaf("the age t", self.t))

    def __call__(self, dist: Distribution) -> Values:
        return _residual_life(dist, self.t)

    def link_scale(self, family: type[Distribution]) -> Link:
        return Link(self.log_of_target, jnp.exp)

    def name_in_messages(self) -> str:
        return _named("mean residual life", self.t)

    def evaluation_cost(self, family: type[Distribution]) -> int:
        return mean_nodes(family) * np.size(self.t)


class FutureFailure(Target):
    """The time of the `k`-th failure among `n` further units that have survived to `after`, which may be "end".

    In a study its truth is drawn afresh in each replication, and "end" is the end of that replication's test. A Bayes
    estimator predicts it under its own loss. Any other gives the prediction under `loss` at its estimates, which by
    default is the mean.
    """

    k: Any = 1  # whole, and yet a number of the program, like the next
    n: Any = 1
    after: Any = 0.0  # "end" is kept as None
    loss: Any = None
    _most: int = static(init=False, default=0)  # at least k, and the same for most k, which then share their code

    def __post_init__(self) -> None:
        k, n = whole_number("k", self.k), whole_number("n", self.n)
        if k > n:
            raise ValueError(f"failure k={k} cannot occur among n={n} units; lower k or raise n.")
        if isinstance(self.after, str):
            check_choice("time", self.after, ["end"])
        elif self.after is not None:
            check_scalar("after", self.after, 0, closed=True)
        after = None if isinstance(self.after, str) else self.after
        assign(self, k=k, n=n, after=after, _most=max(16, 1 << (k - 1).bit_length()))

    @property
    def at_end(self) -> bool:
        """Whether the units have survived to the end of the test."""
        return self.after is None

    def __call__(self, dist: Distribution) -> Values:
        raise ValueError(f"{self} is no function of a distribution; give it to a Study, or use a fit's `predict`.")

    def draw(self, key: Array, dist: Distribution, end: ScalarLike) -> Scalar:
        """One such failure, after a test that lasted until `end`."""
        dtype = float_dtype(dist)
        k, n, after = cast((*lax.stop_gradient((self.k, self.n)), end if self.at_end else self.after), dtype)
        before = lax.iota(dtype, self._most)
        gaps = jnp.where(before < k, exponentials(key, (self._most,), dtype) / jnp.maximum(n - before, 1), 0)
        return times_at(dist, jnp.sum(gaps) - log_survival_to(dist, after))

    def name_in_messages(self) -> str:
        return "the future failure"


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

    def link_scale(self, family: type[Distribution]) -> Link | None:
        link = self.target.link_scale(family)
        return link and Link(lambda dist: self._of(link.of(dist)), link.inverse)

    def name_in_messages(self) -> str:
        return f"{self.target.name_in_messages()}[{self.position if is_concrete(self.position) else ''}]"

    def evaluation_cost(self, family: type[Distribution]) -> int:
        return self.size * self.target.evaluation_cost(family)

    def _of(self, values: Values) -> Values:
        with continuous():
            return jnp.ravel(jnp.asarray(values))[jnp.asarray(self.position, np.int32)]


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
    if isinstance(target, Element):
        return replace(target, target=ready_to_compile(target.target, family, dtype))
    if isinstance(target, FutureFailure):
        return cast(target, dtype)
    if isinstance(target, Function):
        return TracedFunction(*Snapshot.take(target.function, example))
    target = _certain_at_start(cast(target, dtype))
    if _is_at_edge(target, family) and not shape_of(target, family, dtype):
        return AtEdge(target)
    if not isinstance(target, Parameter):
        watch(written_methods(type(target), ["__call__", "log_of_target"]), target, example)
    return target


def shape_of(target: Target, family: Any, dtype: Any) -> tuple[int, ...]:
    """The shape of the value of a target that is ready to compile."""
    if _is_pointwise(target):
        return np.shape(*jax.tree.leaves(target))
    if isinstance(target, Parameter):
        return declarations(family)[target.name].shape
    return _value_of_any_shape.eval_shape(target, abstract(example_of(family, dtype))).shape


@jax.jit
def _value_of_any_shape(target: Target, dist: Any) -> Values:
    return jnp.asarray(target(dist))


def element_of(target: Target, position: CountLike, size: int, family: Any) -> Target:
    """The target for one of the `size` numbers of another, counted along its rows."""
    if type(target) is MeanResidualLife:  # each number is an integral, so the others are left out
        return jax.tree.map(lambda ages: (np if is_concrete(ages, position) else jnp).take(ages, position), target)
    if type(target) is Reliability and target.given is not None:
        xp: Any = np if is_concrete(target, position) else jnp
        t, given = (xp.take(ages, position) for ages in xp.broadcast_arrays(target.t, target.given))
        return _certain_at_start(replace(target, t=t, given=given))
    if not _is_pointwise(target):
        return Element(target, position, size)
    one = jax.tree.map(lambda points: (np if is_concrete(points, position) else jnp).take(points, position), target)
    return AtEdge(one) if _is_at_edge(one, family) else one
