"""The inverse Weibull, or Fréchet, distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log
from jaxlife.numerics.rows import Points
from jaxlife.numerics.special import log_gamma
from jaxlife.numerics.tree import Real


class InverseWeibull(Distribution):
    """F(x) = exp(-(x / scale) ** -shape). The mean is infinite for a shape of 1 or less."""

    shape: Real
    scale: Real

    def _formula(self, t: Points) -> Tail:
        return Tail(log_cum=self.shape * (log(self.scale) - t.log), log_slope=lambda: log(self.shape) - t.log).other

    def _quantile(self, survival: Tail) -> Array:
        return self.scale * jnp.exp(-survival.other.log_cum / self.shape)

    def _mean(self) -> Array:
        finite = self.shape > 1
        return jnp.where(finite, self.scale * jnp.exp(log_gamma(1 - 1 / jnp.where(finite, self.shape, 2))), np.inf)

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        cdf = pilot.survival.other
        # The left tail is so thin that the earliest failure limits the shape.
        shape = jnp.minimum(jnp.exp(cdf.log_slope), 3 / jnp.abs(pilot.centre - jnp.min(pilot.failures.at.log)))
        return [pilot.shape_and_scale(shape, -cdf.log_cum, fixed)]
