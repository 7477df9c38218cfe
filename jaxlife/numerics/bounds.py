"""Intervals of the real line, and the maps that free a value from one."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, Values, ValuesLike, is_concrete
from jaxlife.core.tree import Node, static
from jaxlife.numerics.logspace import sigmoid, softplus


class Bounds(Node):
    """An open interval. None is an infinite end; `unit` sizes the coordinate of one with no lower end."""

    low: Numbers | None = None
    high: Numbers | None = None
    unit: Numbers | None = None  # None is 1, and costs no multiplication
    from_zero: bool = static(default=False)  # the lower end is a structural zero, and costs no addition

    @classmethod
    def between(cls, low: Numbers | None, high: Numbers | None) -> "Bounds":
        """The interval with these ends, of which either may be infinite."""
        ends = [None if end is None or (is_concrete(end) and np.all(np.isinf(end))) else end for end in (low, high)]
        return cls(ends[0], ends[1], from_zero=isinstance(low, int | float) and low == 0)

    def constrain(self, u: Numbers) -> Values:
        """The point of the interval at the unconstrained coordinate `u`. It rises with `u`."""
        if self.high is None:
            if self.low is None:
                return u if self.unit is None else self.unit * u
            return jnp.exp(u) if self.from_zero else self.low + jnp.exp(u)
        if self.low is None:
            return self.high - self._unit * jnp.exp(-u)
        width = self.high - self.low
        return jnp.where(u < 0, self.low + width * sigmoid(u), self.high - width * sigmoid(-u))

    def unconstrain(self, x: Numbers) -> Values:
        """The inverse of `constrain`."""
        if self.high is None:
            return log(x - self.low) if self.low is not None else x if self.unit is None else x / self.unit
        if self.low is None:
            return -log((self.high - x) / self._unit)
        return log((x - self.low) / (self.high - x))

    def log_jacobian(self, u: Numbers) -> Values:
        """The log of the derivative of `constrain`."""
        if self.high is None:
            return jnp.full_like(u, self._log_unit) if self.low is None else u
        if self.low is None:
            return self._log_unit - u
        return log(self.high - self.low) + u - 2 * softplus(u)

    def log_below_high(self, u: Numbers) -> Values:
        """The log of the distance from `constrain(u)` to a finite upper end."""
        return self._log_unit - u if self.low is None else log(self.ends[1] - self.low) - softplus(u)

    def near(self, x: Numbers) -> Values:
        """The coordinate of `x`, or of a point inside that is close to it if `x` is not inside."""
        u = self.unconstrain(x)
        if self.low is None and self.high is None and self.unit is None:
            return u
        fallback = jnp.zeros_like(u) if self.high is None else jnp.where(x >= self.high, 2, -2 * jnp.ones_like(x))
        return jnp.where(jnp.isfinite(u), u, fallback)

    def intersect(self, other: "Bounds") -> "Bounds":
        """The points in both."""
        low = _tighter(jnp.maximum, self.low, other.low)
        from_zero = all(bounds.from_zero or bounds.low is None for bounds in (self, other)) and low is not None
        return Bounds(low, _tighter(jnp.minimum, self.high, other.high), self.unit, from_zero)

    @property
    def _unit(self) -> Numbers:
        return 1.0 if self.unit is None else self.unit

    @property
    def _log_unit(self) -> Numbers:
        return 0.0 if self.unit is None else log(self.unit)

    @property
    def ends(self) -> tuple[ValuesLike, ValuesLike]:
        """Both ends as numbers."""
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    @property
    def surely_finite(self) -> "Bounds":
        """Without any end that may be infinite."""
        return self


class MaybeInfinite(Bounds):
    """An interval with ends that only their values, which may be traced, show to be finite or not."""

    doubtful: tuple[bool, ...] = static(default=(True, True))  # which of the two ends

    def constrain(self, u: Numbers) -> Values:
        return self._by_cases(lambda case, holds: case.constrain(jnp.where(holds, u, 0)))

    def unconstrain(self, x: Numbers) -> Values:
        zero = jnp.zeros_like(x)
        return self._by_cases(lambda case, holds: case.unconstrain(jnp.where(holds, x, case.constrain(zero))))

    def log_jacobian(self, u: Numbers) -> Values:
        return self._by_cases(lambda case, holds: case.log_jacobian(u))

    @property
    def surely_finite(self) -> Bounds:
        low, high = (None if doubt else end for end, doubt in zip((self.low, self.high), self.doubtful, strict=True))
        return Bounds(low, high, from_zero=self.from_zero)

    def _by_cases(self, function: Callable[[Bounds, Any], Values]) -> Values:
        return functools.reduce(jnp.add, (jnp.where(holds, function(case, holds), 0) for holds, case in self._cases()))

    def _cases(self) -> Iterator[tuple[Any, Bounds]]:
        """Each way in which the ends can be finite, and where it holds. Elsewhere its ends are harmless numbers."""
        options: Any = (
            [(~jnp.isinf(end), end), (jnp.isinf(end), None)] if doubt and end is not None else [(True, end)]
            for end, doubt in zip((self.low, self.high), self.doubtful, strict=True)
        )
        for (low_holds, low), (high_holds, high) in itertools.product(*options):
            holds = low_holds & high_holds
            low = low if low is None or self.from_zero else jnp.where(holds, low, 0)
            yield holds, Bounds(low, None if high is None else jnp.where(holds, high, 1), from_zero=self.from_zero)


def _tighter(choose: Callable[..., Values], first: Numbers | None, second: Numbers | None) -> Numbers | None:
    if first is None or second is None:
        return second if first is None else first
    # At a tie `maximum` would halve the derivative; the second, which is a prior's, is the one that moves.
    return jnp.where(choose(first, second) == second, second, first)
