"""The Gompertz distribution."""

from collections.abc import Mapping

import jax.numpy as jnp

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log1mexp_of_log, softplus
from jaxlife.numerics.rows import Points, join


class Gompertz(Distribution):
    """S(x) = exp(-shape (exp(rate x) - 1)). Its hazard rises; data whose hazard does not have no maximum."""

    shape: Numbers
    rate: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def log_tails(self, t: Points) -> Tail:
        z = self.rate * t.x
        log_growth = log1mexp_of_log(z, log(self.rate) + t.log)
        return Tail(log_cum=log(self.shape) + z + log_growth, log_slope=lambda: log(self.rate) - log_growth)

    def invert_tails(self, survival: Tail) -> Values:
        return softplus(survival.log_cum - log(self.shape)) / self.rate

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        rows = join(pilot.failures, pilot.censored)
        rate = fixed.get("rate", jnp.maximum(pilot.shape, 1) / jnp.max(jnp.where(rows.counts > 0, rows.at.x, 0)))
        if "shape" in fixed:
            return [{"rate": jnp.minimum(rate, softplus(pilot.level - log(fixed["shape"])) / jnp.exp(pilot.centre))}]
        exposure = rows.total(lambda t: jnp.expm1(rate * t.x))
        return [{"shape": jnp.maximum(jnp.sum(pilot.failures.counts), 0.5) / exposure, "rate": rate}]
