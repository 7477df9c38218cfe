"""Censoring schemes with a time limit.

Which failures fall before the limit changes in jumps, and a derivative along the sample path would miss them.
So each draw is also written as a change of variables that keeps those failures in place as the limit moves:
the cumulative hazards before it are stretched and those after it are shifted. The density of that move is the
weight that `jl.risk` differentiates.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.distributions.base import Distribution
from jaxlife.numerics.checks import check_scalar
from jaxlife.numerics.logspace import log
from jaxlife.numerics.random import exponentials
from jaxlife.numerics.rows import Points, running_total
from jaxlife.numerics.tree import Real
from jaxlife.sampling.sample import Sample
from jaxlife.sampling.schemes import BuiltIn, at_risk, check_removals, check_sizes, countdown, times_at


class Timed(BuiltIn):
    """A scheme with a field `time`."""

    def _limit(self, dist: Distribution) -> Array:
        """The cumulative hazard at the time limit."""
        cumhazard = -dist._survival(Points.of(self.__dict__["time"])).log_p
        return jnp.minimum(cumhazard, 1e30)

    def _run(self, dist: Distribution, variates: Array, risk: Array) -> tuple[Array, Array, Array, Array]:
        """The failure times, which of them precede the limit, and two log weights.

        The first weight is for a test that stops at the limit, and the second for one that runs past it.
        """
        limit = self._limit(dist)
        drawn, fixed_limit = lax.stop_gradient((running_total(variates / risk), limit))
        before = drawn <= fixed_limit
        stretch = 1 + (limit - fixed_limit) / jnp.where(fixed_limit > 0, fixed_limit, 1)
        cumhazards = jnp.where(before, drawn * stretch, drawn + (limit - fixed_limit))
        log_jacobian = jnp.sum(jnp.where(before, log(stretch) + log(risk), 0))

        def weight(log_density: Array) -> Array:
            return log_density - lax.stop_gradient(log_density)

        stopped = log_jacobian - jnp.sum(risk * _gaps(jnp.where(before, cumhazards, limit)))
        continued = log_jacobian + jnp.sum(jnp.where(before, 0, log(risk)) - risk * _gaps(cumhazards))
        return times_at(dist, cumhazards), before, weight(stopped), weight(continued)


def _gaps(totals: Array) -> Array:
    return totals - jnp.concatenate([jnp.zeros(1, totals.dtype), totals[:-1]])


def _stopped(times: Array, seen: Array, end: Array, n: Real, removals: Array | None = None) -> Sample:
    """The sample of a test of `n` units that saw these failures, made these removals and ended at `end`."""
    times = jnp.where(seen, times, end)
    left = n - jnp.sum(seen, dtype=times.dtype)
    if removals is None:
        return Sample._withdrawn(times, end[None], left[None], seen=seen)
    made = jnp.where(seen, removals, 0)
    left = jnp.where(seen[-1], 0, left - jnp.sum(made))
    return Sample._withdrawn(times, jnp.append(times, end), jnp.append(made, left), seen=seen)


def _check(scheme: Any, stop: str | None = None) -> None:
    if hasattr(scheme, "removals"):
        check_removals(scheme)
    else:
        check_sizes(scheme, stop)
    check_scalar("time", scheme.time, 0)


class TypeI(Timed):
    """`n` units run until `time`. There may be no failure at all."""

    n: int
    time: Real

    def __post_init__(self) -> None:
        _check(self)

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        return HybridI._build(n=self.n, r=self.n, time=self.time)._simulate(key, dist, dtype)


class HybridI(Timed):
    """`n` units run until the `r`-th failure or until `time`, whichever comes first."""

    n: int
    r: int
    time: Real

    def __post_init__(self) -> None:
        _check(self, "r")

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        variates = exponentials(key, (self.r,), dtype)
        times, before, weight, _ = self._run(dist, variates, countdown(self.n, self.r, dtype))
        return _stopped(times, before, jnp.where(before[-1], times[-1], self.time), self.n), weight


class HybridII(Timed):
    """`n` units run until the `r`-th failure or until `time`, whichever comes last."""

    _size_field = "n"
    n: int
    r: int
    time: Real

    def __post_init__(self) -> None:
        _check(self, "r")

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        variates = exponentials(key, (self.n,), dtype)
        times, before, _, weight = self._run(dist, variates, countdown(self.n, self.n, dtype))
        seen = before | (lax.iota(np.int32, self.n) < self.r)
        # The last failure ends the test if every unit fails before the limit.
        end = jnp.where(before[-1], times[-1], jnp.where(before[self.r - 1], self.time, times[self.r - 1]))
        return _stopped(times, seen, end, self.n), weight


class ProgressiveHybrid(Timed):
    """A progressive test that ends at `time` if its last failure has not come by then (Kundu and Joarder, 2006)."""

    removals: Real
    time: Real

    def __post_init__(self) -> None:
        _check(self)

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        risk = at_risk(self.removals)
        times, before, weight, _ = self._run(dist, exponentials(key, risk.shape, dtype), risk)
        return _stopped(times, before, jnp.where(before[-1], times[-1], self.time), risk[0], self.removals), weight


class AdaptiveProgressive(Timed):
    """A progressive test that hurries after `time` (Ng, Kundu and Chan, 2009).

    It sees all its failures, but after `time` it withdraws nothing until the last, where it withdraws the rest.
    """

    removals: Real
    time: Real

    def __post_init__(self) -> None:
        _check(self)

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        variates = exponentials(key, self.removals.shape, dtype)
        planned = running_total(variates / at_risk(self.removals)) <= self._limit(dist)
        made = jnp.where(planned, self.removals, 0)
        removed = made.at[-1].add(jnp.sum(jnp.where(planned, 0, self.removals)))
        times, _, _, weight = self._run(dist, variates, at_risk(removed))
        return Sample._withdrawn(times, times, removed, removed), weight
