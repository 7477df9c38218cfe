"""Shifted families: a base lifetime that starts at a threshold."""

import math
from collections.abc import Mapping

import jax.numpy as jnp

from jaxlife.core.arrays import Numbers, ScalarLike, Values, ValuesLike, epsilon
from jaxlife.core.lazy import computed
from jaxlife.distributions.distribution import ComposedFamily, Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.parameters import base_family, parameter
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, starting_values
from jaxlife.distributions.support_ends import support_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.rows import Points


class Shifted(Distribution):
    """X - threshold follows the base family. The threshold is any real number below the first failure."""

    base: Distribution
    threshold: Numbers = parameter(low=-math.inf)

    _construction = "shifted"
    formula_traits = WELL_KNOWN  # without restarts: guesses know nothing of thresholds, and would find the pole

    @computed
    def support(self) -> tuple[ValuesLike, ValuesLike]:  # type: ignore[override]
        base, threshold = support_of(self.base), self.threshold
        low = threshold if base.from_zero else -math.inf if base.low is None else threshold + base.low
        return low, math.inf if base.high is None else threshold + base.high

    def split_threshold(self) -> tuple[Distribution, ScalarLike]:
        return self.base, self.threshold

    def log_tails(self, t: Points) -> Tail:
        threshold = self.threshold
        if not support_of(self.base).from_zero:  # the base knows what lies outside its own support
            return self.base.log_tails(Points.of(t.x - threshold))
        outside = t.x < threshold
        stand_in = epsilon(t.x) * (jnp.abs(threshold) + jnp.abs(t.x))
        since = Points.of(jnp.where(outside, stand_in, t.x - threshold))
        return self.base.log_tails(since).continued(t.x <= threshold, False, outside)

    def invert_tails(self, survival: Tail) -> Values:
        return self.threshold + self.base.invert_tails(survival)

    def mean(self) -> Values:
        return self.threshold + self.base.mean()

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        if "threshold" in fixed:
            return starting_values(base_family(cls), pilot.shifted(fixed["threshold"]), fixed)
        first, counts = pilot.first_failure, pilot.failures.counts
        spread = jnp.sum(counts * (pilot.failures.at.x - first)) / jnp.sum(counts)
        spread = jnp.where(spread > 0, spread, jnp.abs(first))
        thresholds = [first - share * spread for share in (0.2, 0.01, 2.0)]
        return [{**starting_values(base_family(cls), pilot.shifted(t), fixed)[0], "threshold": t} for t in thresholds]


def shifted(family: type[Distribution]) -> ComposedFamily:
    """The family of `threshold + X`, with X from `family` and `threshold` a new, real parameter.

    The likelihood of such a family is often unbounded as the threshold nears the first failure. `jl.mle`
    returns the interior local maximum if there is one, and says so if there is none; `jl.mps` has no such trouble.

    >>> jl.shifted(jl.Exponential)(rate=2.0, threshold=10.0).mean().item()
    10.5
    """
    return Shifted.of(base=family)
