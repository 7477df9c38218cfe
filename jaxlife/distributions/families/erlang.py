"""The gamma distribution of shape 2, in closed form: the base of the exponentiated gamma."""

import math
from collections.abc import Mapping

import jax.numpy as jnp

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, ScalarLike, Values, epsilon
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log1p
from jaxlife.numerics.rows import Points
from jaxlife.numerics.special import invert_x_minus_log1p, log_erlang_cdf, x_minus_log1p


class Erlang(Distribution):
    """S(x) = (1 + z) exp(-z), with z = rate x."""

    rate: Numbers
    formula_traits = WELL_KNOWN

    def log_tails(self, t: Points) -> Tail:
        z, log_z = self.rate * t.x, log(self.rate) + t.log
        return Tail.pair(
            logsf=lambda: -x_minus_log1p(z),
            logcdf=lambda: log_erlang_cdf(z, log_z),
            log_pdf=lambda: log(self.rate) + log_z - z,
            log_hazard=lambda: log(self.rate) + log_z - log1p(z),
        )

    def invert_tails(self, survival: Tail) -> Values:
        # Where the cumulative hazard z² / 2 underflows, z need not.
        tiny = survival.log_p > -(epsilon(survival.log_p) ** 2)
        z = invert_x_minus_log1p(jnp.where(tiny, 1, -survival.log_p))
        return jnp.where(tiny, math.sqrt(2) * jnp.exp(jnp.where(tiny, survival.other.log_p, 0) / 2), z) / self.rate

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        cumhazard = jnp.exp(pilot.level)
        return [{"rate": (cumhazard + jnp.sqrt(2 * cumhazard)) / jnp.exp(pilot.centre)}]
