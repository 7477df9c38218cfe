"""The Burr distribution of type XII."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.families.loglogistic import LogLogistic
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.numerics.special import log_gamma


class BurrXII(Distribution):
    """S(x) = (1 + (x / scale) ** shape) ** -power. The mean is infinite unless shape · power > 1."""

    shape: Numbers
    power: Numbers
    scale: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def sf(self, x: Numbers) -> Values:
        return (1 + (x / self.scale) ** self.shape) ** -self.power

    def isf(self, q: Numbers) -> Values:
        return self.scale * (q ** (-1 / self.power) - 1) ** (1 / self.shape)

    @closed_form
    def mean(self) -> Values:
        spare = self.power - 1 / self.shape
        log_ratio = log_gamma(jnp.where(spare > 0, spare, 1)) + log_gamma(1 + 1 / self.shape) - log_gamma(self.power)
        return jnp.where(spare > 0, self.scale * jnp.exp(log_ratio), np.inf)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        # A large power approaches the Weibull and a small one the Pareto; the supremum may lie at either.
        powers = [fixed["power"]] if "power" in fixed else [1.0] if fixed else [1.0, 10.0, 0.2, 0.02]
        return [
            {**LogLogistic.initial_values(pilot.before_raising(power, cdf=False), fixed)[0], "power": power}
            for power in powers
        ]
