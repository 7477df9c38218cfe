"""The log-logistic distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import WELL_KNOWN
from jaxlife.distributions.methods import closed_form
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import softplus
from jaxlife.numerics.rows import Points


class LogLogistic(Distribution):
    """S(x) = 1 / (1 + (x / scale) ** shape). The mean is infinite for a shape of 1 or less."""

    shape: Numbers
    scale: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def log_tails(self, t: Points) -> Tail:
        z = self.shape * (t.log - log(self.scale))
        logsf, logcdf = -softplus(z), -softplus(-z)
        log_hazard = log(self.shape) - t.log + logcdf
        return Tail.pair(logsf, logcdf, log_hazard + logsf, log_hazard)

    def invert_tails(self, survival: Tail) -> Values:
        return self.scale * jnp.exp((survival.other.log_p - survival.log_p) / self.shape)

    @closed_form
    def mean(self) -> Values:
        return jnp.where(self.shape > 1, self.scale / jnp.sinc(1 / jnp.maximum(self.shape, 1)), np.inf)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        sf = pilot.survival
        return [pilot.shape_and_scale(jnp.exp(sf.log_rate - sf.other.log_p), sf.other.log_p - sf.log_p, fixed)]
