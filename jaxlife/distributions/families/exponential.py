"""The exponential distribution."""

from collections.abc import Callable, Mapping
from typing import Self

import jax.numpy as jnp
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, Scalar, ScalarLike, Values
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.numerics.rows import Rows, join


class Exponential(Distribution):
    """S(x) = exp(-rate x).

    >>> float(jl.Exponential(rate=4.0).mean())
    0.25
    """

    rate: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN

    def cumhazard(self, x: Numbers) -> Values:
        return self.rate * x

    def isf(self, q: Numbers) -> Values:
        return -jnp.log(q) / self.rate

    @closed_form
    def mean(self) -> Values:
        return 1 / self.rate

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        count, exposure = _totals(pilot.failures, pilot.censored)
        return [{"rate": jnp.maximum(count, 0.5) / exposure}]

    def reduced_likelihood(self, failures: Rows, censored: Rows | None) -> Callable[[Self], Scalar]:
        return Partial(_from_totals, *_totals(failures, censored))


def _totals(failures: Rows, censored: Rows | None) -> tuple[Values, Values]:
    """The number of failures, and the total time on test."""
    return jnp.sum(failures.counts), join(failures, censored).total(lambda t: t.x)


def _from_totals(count: Values, exposure: Values, dist: Exponential) -> Values:
    return count * log(dist.rate) - dist.rate * exposure
