"""Intervals of the real line, and the maps that free a value from one."""

import jax.numpy as jnp
import numpy as np

from jaxlife.numerics.logspace import log, sigmoid, softplus
from jaxlife.numerics.tree import Node, Real, static


class Bounds(Node):
    """An open interval. None is an infinite end; `unit` sizes the coordinate of one with no lower end."""

    low: Real = None
    high: Real = None
    unit: Real = 1.0
    from_zero: bool = static(default=False)  # the lower end is a structural zero, and costs no addition

    def constrain(self, u: Real) -> Real:
        """The point of the interval at the unconstrained coordinate `u`. It rises with `u`."""
        if self.high is None:
            if self.low is None:
                return self.unit * u
            return jnp.exp(u) if self.from_zero else self.low + jnp.exp(u)
        if self.low is None:
            return self.high - self.unit * jnp.exp(-u)
        width = self.high - self.low
        return jnp.where(u < 0, self.low + width * sigmoid(u), self.high - width * sigmoid(-u))

    def unconstrain(self, x: Real) -> Real:
        """The inverse of `constrain`."""
        if self.high is None:
            return x / self.unit if self.low is None else log(x - self.low)
        if self.low is None:
            return -log((self.high - x) / self.unit)
        return log((x - self.low) / (self.high - x))

    def log_slope(self, u: Real) -> Real:
        """The log of the derivative of `constrain`."""
        if self.high is None:
            return log(self.unit) + 0 * u if self.low is None else u
        if self.low is None:
            return log(self.unit) - u
        return log(self.high - self.low) + u - 2 * softplus(u)

    def near(self, x: Real) -> Real:
        """The coordinate of `x`, or of a point inside that is close to it if `x` is not inside."""
        u = self.unconstrain(x)
        fallback = 0 * x if self.high is None else jnp.where(x >= self.high, 2, -2 * jnp.ones_like(x))
        return jnp.where(jnp.isfinite(u), u, jnp.nan_to_num(fallback))

    def intersect(self, other: "Bounds") -> "Bounds":
        """The points in both."""
        low = _tighter(jnp.maximum, self.low, other.low)
        from_zero = all(bounds.from_zero or bounds.low is None for bounds in (self, other)) and low is not None
        return Bounds(low, _tighter(jnp.minimum, self.high, other.high), self.unit, from_zero)

    @property
    def ends(self) -> tuple[Real, Real]:
        """Both ends as numbers."""
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high


POSITIVE = Bounds(0.0, from_zero=True)


def _tighter(choose: Real, first: Real, second: Real) -> Real:
    if first is None or second is None:
        return second if first is None else first
    # At a tie `maximum` would halve the derivative; the second, which is a prior's, is the one that moves.
    return jnp.where(choose(first, second) == second, second, first)
