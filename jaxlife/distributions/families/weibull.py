"""The Weibull distribution."""

from collections.abc import Callable, Mapping
from typing import Self

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, Scalar, ScalarLike, Values
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.numerics.rows import Rows, join
from jaxlife.numerics.special import log_gamma


class Weibull(Distribution):
    """S(x) = exp(-(x / scale) ** shape).

    >>> float(jl.Weibull(shape=2.0, scale=10.0).cumhazard(20.0).round(12))
    4.0
    """

    shape: Numbers
    scale: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def cumhazard(self, x: Numbers) -> Values:
        return (x / self.scale) ** self.shape

    def isf(self, q: Numbers) -> Values:
        return self.scale * (-jnp.log(q)) ** (1 / self.shape)

    @closed_form
    def mean(self) -> Values:
        return self.scale * jnp.exp(log_gamma(1 + 1 / self.shape))

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        return [pilot.shape_and_scale(pilot.shape, pilot.level, fixed)]

    def reduced_likelihood(self, failures: Rows, censored: Rows | None) -> Callable[[Self], Scalar]:
        # Measured from the longest time, no power overflows, and the scale leaves the sum over the rows.
        rows = join(failures, censored)
        top = lax.stop_gradient(jnp.max(rows.at.log))
        offsets = Rows(rows.at.log - top, rows.counts)
        return Partial(_from_offsets, jnp.sum(failures.counts), failures.total(lambda t: t.log - top), top, offsets)


def _from_offsets(count: Values, failed_offsets: Values, top: Values, offsets: Rows, dist: Weibull) -> Values:
    level = dist.shape * (top - log(dist.scale))
    log_hazards = count * (log(dist.shape) + level - top) + (dist.shape - 1) * failed_offsets
    return log_hazards - jnp.exp(level) * offsets.total(lambda offset: jnp.exp(dist.shape * offset))
