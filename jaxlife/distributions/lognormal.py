"""The lognormal distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution, parameter
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log
from jaxlife.numerics.rows import Points
from jaxlife.numerics.special import LOG_SQRT_2PI, log_ndtr, ndtri_of_log
from jaxlife.numerics.tree import Real


class LogNormal(Distribution):
    """log X is normal, with mean `mu` and standard deviation `sigma`."""

    mu: Real = parameter(low=-np.inf)
    sigma: Real

    def _formula(self, t: Points) -> Tail:
        z = (t.log - self.mu) / self.sigma
        log_pdf = -z * z / 2 - LOG_SQRT_2PI - log(self.sigma) - t.log
        return Tail.pair(lambda: log_ndtr(-z), lambda: log_ndtr(z), log_pdf)

    def _quantile(self, survival: Tail) -> Array:
        return jnp.exp(self.mu + self.sigma * normal_score(survival))

    def _mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        z = rough_normal_score(pilot.survival)
        sigma = jnp.exp(-z * z / 2 - LOG_SQRT_2PI - pilot.survival.log_pdf)
        return [{"mu": pilot.centre - z * fixed.get("sigma", sigma), "sigma": sigma}]


def normal_score(survival: Tail) -> Array:
    """The standard normal quantile with this survival probability."""
    upper = survival.log_p < survival.other.log_p
    z = ndtri_of_log(jnp.where(upper, survival.log_p, survival.other.log_p))
    return jnp.where(upper, -z, z)


def rough_normal_score(survival: Tail) -> Array:
    """`normal_score` to about 5%, from Pólya's 4 S F ≈ exp(-2 z² / π). It is for starts, and compiles at once."""
    logsf, logcdf = survival.log_p, survival.other.log_p
    return jnp.sign(logcdf - logsf) * jnp.sqrt(jnp.abs(logsf + logcdf + np.log(4).item()) * (np.pi / 2))
