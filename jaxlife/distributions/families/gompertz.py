"""The Gompertz distribution."""

from collections.abc import Mapping

import jax.numpy as jnp

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.numerics.logspace import softplus
from jaxlife.numerics.rows import join


class Gompertz(Distribution):
    """S(x) = exp(-shape (exp(rate x) - 1)). Its hazard rises; data whose hazard does not have no maximum."""

    shape: Numbers
    rate: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def cumhazard(self, x: Numbers) -> Values:
        return self.shape * (jnp.exp(self.rate * x) - 1)

    def isf(self, q: Numbers) -> Values:
        return jnp.log(1 - jnp.log(q) / self.shape) / self.rate

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        rows = join(pilot.failures, pilot.censored)
        rate = fixed.get("rate", jnp.maximum(pilot.shape, 1) / jnp.max(jnp.where(rows.counts > 0, rows.at.x, 0)))
        if "shape" in fixed:
            return [{"rate": jnp.minimum(rate, softplus(pilot.level - log(fixed["shape"])) / jnp.exp(pilot.centre))}]
        exposure = rows.total(lambda t: jnp.expm1(rate * t.x))
        return [{"shape": jnp.maximum(jnp.sum(pilot.failures.counts), 0.5) / exposure, "rate": rate}]
