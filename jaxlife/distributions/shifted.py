"""Shifted families: a base lifetime that starts at a threshold."""

import functools
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution, check_family, parameter
from jaxlife.distributions.derived import Derived, derive
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.logspace import epsilon
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tree import Real


class Shifted(Derived):
    """X - threshold follows the base family. The threshold is any real number below the first failure."""

    _has_threshold = True

    def _unshifted(self) -> tuple[Distribution, Real]:
        return self._base(), self.params["threshold"]

    def _formula(self, t: Points) -> Tail:
        base, threshold = self._unshifted()
        inside = t.x > threshold
        stand_in = epsilon(t.x) * (jnp.abs(threshold) + jnp.abs(t.x))
        tail = base._survival(Points.of(jnp.where(inside, t.x - threshold, stand_in)))
        return Tail.pair(
            logsf=lambda: jnp.where(inside, tail.log_p, 0),
            logcdf=lambda: jnp.where(inside, tail.other.log_p, -np.inf),
            log_pdf=lambda: jnp.where(inside, tail.log_pdf, -np.inf),
            log_hazard=lambda: jnp.where(inside, tail.log_rate, -np.inf),
        )

    def _quantile(self, survival: Tail) -> Array:
        return self.params["threshold"] + self._base()._quantile(survival)

    def _mean(self) -> Array:
        return self.params["threshold"] + self._base().mean()

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        known = {name: value for name, value in fixed.items() if name != "threshold"}

        def base_starts(threshold: Real) -> list[dict[str, Real]]:
            unknown = len(known) < len(cls._base_family._leaves)
            return cls._base_family._starts(pilot.shifted(threshold), known) if unknown else [{}]

        if "threshold" in fixed:
            return base_starts(fixed["threshold"])
        (times, _), counts = pilot.failures
        first = jnp.min(jnp.where(counts > 0, times, np.inf))
        spread = jnp.sum(counts * (times - first)) / jnp.sum(counts)
        spread = jnp.where(spread > 0, spread, jnp.abs(first))
        thresholds = [first - share * spread for share in (0.2, 0.01, 2.0)]
        return [{**base_starts(threshold)[0], "threshold": threshold} for threshold in thresholds]

    def _search_bounds(self, name: str, earliest: Real) -> Bounds:
        if name == "threshold":
            return Bounds(None, earliest, earliest - self.params["threshold"])
        return self._base()._search_bounds(name, earliest)


def shifted(family: type[Distribution]) -> type[Distribution]:
    """The family of `threshold + X`, with X from `family` and `threshold` a new, real parameter.

    The likelihood of such a family is often unbounded as the threshold nears the first failure. `jl.mle`
    returns the interior local maximum if there is one, and says so if there is none; `jl.mps` has no such trouble.

    >>> jl.shifted(jl.Exponential)(rate=2.0, threshold=10.0).mean().item()
    10.5
    """
    check_family(family)
    return _shifted(family)


@functools.cache
def _shifted(family: type[Distribution]) -> type[Distribution]:
    return derive(shifted, Shifted, family, "threshold", parameter(low=-math.inf))
