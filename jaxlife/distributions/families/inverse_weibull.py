"""The inverse Weibull, or Fréchet, distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.numerics.special import log_gamma


class InverseWeibull(Distribution):
    """F(x) = exp(-(x / scale) ** -shape). The mean is infinite for a shape of 1 or less."""

    shape: Numbers
    scale: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def cdf(self, x: Numbers) -> Values:
        return jnp.exp(-((x / self.scale) ** -self.shape))

    def ppf(self, q: Numbers) -> Values:
        return self.scale * (-jnp.log(q)) ** (-1 / self.shape)

    @closed_form
    def mean(self) -> Values:
        finite = self.shape > 1
        return jnp.where(finite, self.scale * jnp.exp(log_gamma(1 - 1 / jnp.where(finite, self.shape, 2))), np.inf)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        cdf = pilot.survival.other
        # The left tail is so thin that the earliest failure limits the shape.
        shape = jnp.minimum(
            jnp.exp(cdf.log_hazard_over_cumhazard), 3 / jnp.abs(pilot.centre - log(pilot.first_failure))
        )
        return [pilot.shape_and_scale(shape, -cdf.log_cumhazard, fixed)]
