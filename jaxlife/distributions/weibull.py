"""The Weibull distribution."""

from collections.abc import Callable, Mapping
from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log
from jaxlife.numerics.rows import Points, Rows, join
from jaxlife.numerics.special import log_gamma
from jaxlife.numerics.tree import Real


class Weibull(Distribution):
    """S(x) = exp(-(x / scale) ** shape).

    >>> float(jl.Weibull(shape=2.0, scale=10.0).cumhazard(20.0).round(12))
    4.0
    """

    shape: Real
    scale: Real

    def _formula(self, t: Points) -> Tail:
        return Tail(log_cum=self.shape * (t.log - log(self.scale)), log_slope=lambda: log(self.shape) - t.log)

    def _quantile(self, survival: Tail) -> Array:
        return self.scale * jnp.exp(survival.log_cum / self.shape)

    def _mean(self) -> Array:
        return self.scale * jnp.exp(log_gamma(1 + 1 / self.shape))

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        return [pilot.shape_and_scale(pilot.shape, pilot.level, fixed)]

    def _likelihood(self, failures: Rows, censored: Rows | None, free: tuple[str, ...]) -> Callable[[Self], Array]:
        # Measured from the longest time, no power overflows, and the scale leaves the sum over the rows.
        rows = join(failures, censored)
        top = lax.stop_gradient(jnp.max(rows.at.log))
        offsets = Rows(rows.at.log - top, rows.counts)
        return Partial(_from_offsets, jnp.sum(failures.counts), failures.total(lambda t: t.log - top), top, offsets)


def _from_offsets(count: Array, failed_offsets: Array, top: Array, offsets: Rows, dist: Weibull) -> Array:
    level = dist.shape * (top - log(dist.scale))
    log_hazards = count * (log(dist.shape) + level - top) + (dist.shape - 1) * failed_offsets
    return log_hazards - jnp.exp(level) * offsets.total(lambda offset: jnp.exp(dist.shape * offset))
