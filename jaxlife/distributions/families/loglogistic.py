"""The log-logistic distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start


class LogLogistic(Distribution):
    """S(x) = 1 / (1 + (x / scale) ** shape). The mean is infinite for a shape of 1 or less."""

    shape: Numbers
    scale: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def logsf(self, x: Numbers) -> Values:
        return -jnp.log(1 + (x / self.scale) ** self.shape)

    def logcdf(self, x: Numbers) -> Values:
        return -jnp.log(1 + (x / self.scale) ** -self.shape)

    def ppf(self, q: Numbers) -> Values:
        return self.scale * (q / (1 - q)) ** (1 / self.shape)

    @closed_form
    def mean(self) -> Values:
        return jnp.where(self.shape > 1, self.scale / jnp.sinc(1 / jnp.maximum(self.shape, 1)), np.inf)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        sf = pilot.survival
        return [pilot.shape_and_scale(jnp.exp(sf.log_hazard - sf.other.log_p), sf.other.log_p - sf.log_p, fixed)]
