"""Targets: the numbers to estimate. A parameter's name, or any function of a distribution, is one too."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.generic import MEAN_NODES
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.checks import check_choice, check_range
from jaxlife.numerics.comparable import Comparable, captured, recaptured
from jaxlife.numerics.logspace import log, log1p
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, is_concrete, static


class Target(Node):
    """A number that depends on a distribution. Subclass it and write `__call__` to give it numbers of its own."""

    smooth: ClassVar[bool] = False  # a promise to `jl.risk` that code which compares numbers is still continuous
    _may_be_infinite: ClassVar[bool] = True  # an infinite value may be the truth, and not an overflow

    def __call__(self, dist: Distribution) -> Array:
        raise ValueError(f"{type(self).__name__} has no formula; give it a method __call__(self, dist).")

    def _value(self, dist: Any) -> Array:
        value = jnp.asarray(self(dist), float_dtype(dist))
        if value.ndim:
            raise ValueError(f"the target {self._label()} gave shape {value.shape}; ask for one number at a time.")
        return value

    def _log(self, dist: Any) -> Array:
        return log(self._value(dist))

    def _link(self, dist: Any) -> Array:
        """A rising function of the target that is nearly linear in the unconstrained parameters."""
        return self._value(dist)

    def _unlink(self, linked: Array, dist: Any) -> Array:
        return linked

    def _is_linked(self, dist: Any) -> bool:
        """Whether `_link` maps the target's range onto the whole line, so that an interval made there is in range."""
        return False

    def _label(self) -> str:
        return repr(self)

    def _cost(self, dist: Any) -> int:
        """Roughly how many elements one evaluation works on."""
        return 32


class Positive(Target):
    """A built-in target that is positive, and writes `_log`."""

    _may_be_infinite = False

    def __call__(self, dist: Distribution) -> Array:
        target, dist = cast((self, dist), float_dtype(dist))
        return target._value(dist)

    def _value(self, dist: Any) -> Array:
        return jnp.exp(self._log(dist))

    def _is_linked(self, dist: Any) -> bool:
        return True

    def _link(self, dist: Any) -> Array:
        return self._log(dist)

    def _unlink(self, linked: Array, dist: Any) -> Array:
        return jnp.exp(linked)


def _labelled(name: str, number: Real) -> str:
    return f"{name}({float(number):g})" if is_concrete(number) and np.ndim(number) == 0 else name


class Reliability(Positive):
    """The probability of surviving beyond the time `t`."""

    t: Real

    def __post_init__(self) -> None:
        check_range("the time t", self.t, 0)

    def _log(self, dist: Any) -> Array:
        return dist._survival(Points.of(self.t)).log_p

    def _link(self, dist: Any) -> Array:
        return -dist._survival(Points.of(self.t)).log_cum

    def _unlink(self, linked: Array, dist: Any) -> Array:
        return jnp.exp(-jnp.exp(-linked))

    def _label(self) -> str:
        return _labelled("R", self.t)


class Hazard(Positive):
    """The hazard rate at the time `t`."""

    t: Real

    def __post_init__(self) -> None:
        check_range("the time t", self.t, 0)

    def _log(self, dist: Any) -> Array:
        return dist._survival(Points.of(self.t)).log_rate

    def _label(self) -> str:
        return _labelled("h", self.t)


class Lifetime(Positive):
    """A target in units of time, which a negative threshold can make negative. It writes `_value`."""

    def _log(self, dist: Any) -> Array:
        return log(self._value(dist))

    def _is_linked(self, dist: Any) -> bool:
        return not dist._has_threshold

    def _link(self, dist: Any) -> Array:
        return self._log(dist) if self._is_linked(dist) else self._value(dist)

    def _unlink(self, linked: Array, dist: Any) -> Array:
        return jnp.exp(linked) if self._is_linked(dist) else linked


class Quantile(Lifetime):
    """The time by which a share `q` of the units has failed. The B10 life is `Quantile(0.1)`."""

    q: Real

    def __post_init__(self) -> None:
        check_range("the share q", self.q, 0, 1)

    def _value(self, dist: Any) -> Array:
        return dist._quantile(Tail.pair(log1p(-self.q), log(self.q)))

    def _label(self) -> str:
        return _labelled("Q", self.q)


class MeanLife(Lifetime):
    """The mean lifetime."""

    _may_be_infinite = True

    def _cost(self, dist: Any) -> int:
        return MEAN_NODES[dist._is_users()]

    def _value(self, dist: Any) -> Array:
        return dist.mean()

    def _label(self) -> str:
        return "mean life"


class Parameter(Target):
    """A parameter, by name."""

    name: str
    _may_be_infinite = False

    def _cost(self, dist: Any) -> int:
        return 1

    def __call__(self, dist: Any) -> Array:
        return jnp.asarray(getattr(dist, self.name))

    def _label(self) -> str:
        return self.name


class Function(Target):
    """A plain function of a distribution. Traced numbers that it closes over are lifted out, to be leaves."""

    function: Comparable = static()
    traced: dict[int, Any]

    def __call__(self, dist: Distribution) -> Array:
        return recaptured(self.function.call, self.traced)(dist)

    def _label(self) -> str:
        return getattr(self.function.call, "__name__", "target")

    def __repr__(self) -> str:
        return f"the function {self._label()}"


TargetLike = str | Target | Callable[[Distribution], Real]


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
    traced = {place: value for place, value in enumerate(captured(target)) if not is_concrete(value)}
    return Function(Comparable(recaptured(target, dict.fromkeys(traced))), traced)
