"""The log-logistic distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log, softplus
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tree import Real


class LogLogistic(Distribution):
    """S(x) = 1 / (1 + (x / scale) ** shape). The mean is infinite for a shape of 1 or less."""

    shape: Real
    scale: Real

    def _formula(self, t: Points) -> Tail:
        z = self.shape * (t.log - log(self.scale))
        logsf, logcdf = -softplus(z), -softplus(-z)
        log_hazard = log(self.shape) - t.log + logcdf
        return Tail.pair(logsf, logcdf, log_hazard + logsf, log_hazard)

    def _quantile(self, survival: Tail) -> Array:
        return self.scale * jnp.exp((survival.other.log_p - survival.log_p) / self.shape)

    def _mean(self) -> Array:
        return jnp.where(self.shape > 1, self.scale / jnp.sinc(1 / jnp.maximum(self.shape, 1)), np.inf)

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        sf = pilot.survival
        return [pilot.shape_and_scale(jnp.exp(sf.log_rate - sf.other.log_p), sf.other.log_p - sf.log_p, fixed)]
