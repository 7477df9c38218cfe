"""The lognormal distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.parameters import parameter
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.special import LOG_SQRT_2PI, ndtri_of_log


class LogNormal(Distribution):
    """log X is normal, with mean `mu` and standard deviation `sigma`."""

    mu: Numbers = parameter(low=-np.inf)
    sigma: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def cdf(self, x: Numbers) -> Values:
        return ndtr((jnp.log(x) - self.mu) / self.sigma)

    def invert_tails(self, survival: Tail) -> Values:
        return jnp.exp(self.mu + self.sigma * normal_score(survival))

    @closed_form
    def mean(self) -> Values:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        z = rough_normal_score(pilot.survival)
        sigma = jnp.exp(-z * z / 2 - LOG_SQRT_2PI - pilot.survival.log_pdf)
        return [{"mu": pilot.centre - z * fixed.get("sigma", sigma), "sigma": sigma}]


def normal_score(survival: Tail) -> Values:
    """The standard normal quantile with this survival probability."""
    upper = survival.log_p < survival.other.log_p
    z = ndtri_of_log(jnp.where(upper, survival.log_p, survival.other.log_p))
    return jnp.where(upper, -z, z)


def rough_normal_score(survival: Tail) -> Values:
    """`normal_score` to about 5%, from Pólya's 4 S F ≈ exp(-2 z² / π). It is for starts, and compiles at once."""
    logsf, logcdf = survival.log_p, survival.other.log_p
    return jnp.sign(logcdf - logsf) * jnp.sqrt(jnp.abs(logsf + logcdf + np.log(4).item()) * (np.pi / 2))
