"""The exponential distribution."""

from collections.abc import Callable, Mapping
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log
from jaxlife.numerics.rows import Points, Rows, join
from jaxlife.numerics.tree import Real


class Exponential(Distribution):
    """S(x) = exp(-rate x).

    >>> float(jl.Exponential(rate=4.0).mean())
    0.25
    """

    rate: Real

    def _formula(self, t: Points) -> Tail:
        return Tail(
            log_p=-self.rate * t.x,
            log_cum=lambda: log(self.rate) + t.log,
            log_rate=lambda: log(self.rate) + jnp.zeros_like(t.x),
            log_slope=lambda: -t.log,
        )

    def _quantile(self, survival: Tail) -> Array:
        return -survival.log_p / self.rate

    def _mean(self) -> Array:
        return 1 / self.rate

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        count, exposure = _totals(pilot.failures, pilot.censored)
        return [{"rate": jnp.maximum(count, 0.5) / exposure}]

    def _likelihood(self, failures: Rows, censored: Rows | None, free: tuple[str, ...]) -> Callable[[Self], Array]:
        return Partial(_from_totals, *_totals(failures, censored))


def _totals(failures: Rows, censored: Rows | None) -> tuple[Array, Array]:
    """The number of failures, and the total time on test."""
    return jnp.sum(failures.counts), join(failures, censored).total(lambda t: t.x)


def _from_totals(count: Array, exposure: Array, dist: Exponential) -> Array:
    return count * log(dist.rate) - dist.rate * exposure
