"""The Burr distribution of type XII."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.loglogistic import LogLogistic
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.rows import Points
from jaxlife.numerics.special import log_gamma
from jaxlife.numerics.tree import Real


class BurrXII(Distribution):
    """S(x) = (1 + (x / scale) ** shape) ** -power. The mean is infinite unless shape · power > 1."""

    shape: Real
    power: Real
    scale: Real

    def _base(self) -> LogLogistic:
        return LogLogistic._build(shape=self.shape, scale=self.scale)

    def _formula(self, t: Points) -> Tail:
        return self._base()._formula(t).raised(self.power)

    def _quantile(self, survival: Tail) -> Array:
        return self._base()._quantile(survival.raised(1 / self.power))

    def _mean(self) -> Array:
        spare = self.power - 1 / self.shape
        log_ratio = log_gamma(jnp.where(spare > 0, spare, 1)) + log_gamma(1 + 1 / self.shape) - log_gamma(self.power)
        return jnp.where(spare > 0, self.scale * jnp.exp(log_ratio), np.inf)

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        # A large power approaches the Weibull and a small one the Pareto; the supremum may lie at either.
        powers = [fixed["power"]] if "power" in fixed else [1.0] if fixed else [1.0, 10.0, 0.2, 0.02]
        return [
            {**LogLogistic._starts(pilot.before_raising(power, cdf=False), fixed)[0], "power": power}
            for power in powers
        ]
