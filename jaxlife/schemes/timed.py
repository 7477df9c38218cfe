"""Censoring schemes with a time limit.

Which failures fall before the limit changes in jumps, and a derivative along the sample path would miss them.
So each draw is also written as a change of variables that keeps those failures in place as the limit moves:
the cumulative hazards before it are stretched and those after it are shifted. The density of that move is the
weight that `jl.risk` differentiates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.data.sample import Sample, withdrawn_sample
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import log_tails, times_at
from jaxlife.numerics.arrays import Column, Numbers, Scalar, ScalarLike, float_dtype
from jaxlife.numerics.checks import check_scalar
from jaxlife.numerics.random import exponentials
from jaxlife.numerics.rows import Points
from jaxlife.numerics.xla import log, running_total
from jaxlife.schemes.base import Draw, Scheme
from jaxlife.schemes.plan import AtLimit, CensoringPlan, at_risk, check_removals, check_sizes, countdown


class _Failures(NamedTuple):
    times: Array
    before: Array  # whether each precedes the limit
    weight_if_stopped: Scalar  # the log weight of a test that stops at the limit
    weight_if_continued: Scalar


def _cumhazard_at(dist: Distribution, time: ScalarLike) -> Scalar:
    return jnp.minimum(-log_tails(dist, Points.of(time)).log_p, 1e30)


def _failures(key: Array, dist: Distribution, time: ScalarLike, risk: Array) -> _Failures:
    limit, variates = _cumhazard_at(dist, time), exponentials(key, risk.shape, risk.dtype)
    drawn, fixed_limit = lax.stop_gradient((running_total(variates / risk), limit))
    before = drawn <= fixed_limit
    stretch = 1 + (limit - fixed_limit) / jnp.where(fixed_limit > 0, fixed_limit, 1)
    cumhazards = jnp.where(before, drawn * stretch, drawn + (limit - fixed_limit))
    log_jacobian = jnp.sum(jnp.where(before, log(stretch) + log(risk), 0))
    stopped = log_jacobian - jnp.sum(risk * _gaps(jnp.where(before, cumhazards, limit)))
    continued = log_jacobian + jnp.sum(jnp.where(before, 0, log(risk)) - risk * _gaps(cumhazards))
    return _Failures(times_at(dist, cumhazards), before, *(w - lax.stop_gradient(w) for w in (stopped, continued)))


def _gaps(totals: Array) -> Array:
    return totals - jnp.concatenate([jnp.zeros(1, totals.dtype), totals[:-1]])


def _stopped(times: Array, seen: Array, end: Scalar, n: ScalarLike, removals: Column | None = None) -> Sample:
    """The sample of a test of `n` units that saw these failures, made these removals and ended at `end`."""
    times = jnp.where(seen, times, end)
    left = n - jnp.sum(seen, dtype=times.dtype)
    if removals is None:
        return withdrawn_sample(times, end[None], left[None], seen=seen)
    made = jnp.where(seen, removals, 0)
    left = jnp.where(seen[-1], 0, left - jnp.sum(made))
    return withdrawn_sample(times, jnp.append(times, end), jnp.append(made, left), seen=seen)


def _until_limit(key: Array, dist: Distribution, plan: CensoringPlan) -> Draw:
    """A test that ends at its last failure or at its time limit, whichever comes first."""
    assert plan.time is not None
    risk = countdown(plan.n, plan.failures, float_dtype(dist)) if plan.removals is None else at_risk(plan.removals)
    times, before, weight, _ = _failures(key, dist, plan.time, risk)
    return Draw(_stopped(times, before, jnp.where(before[-1], times[-1], plan.time), risk[0], plan.removals), weight)


class TypeI(Scheme):
    """`n` units run until `time`. There may be no failure at all."""

    n: int
    time: ScalarLike

    def __post_init__(self) -> None:
        check_sizes(self)
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.n, self.n, time=self.time, at_limit=AtLimit.STOP)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return _until_limit(key, distribution, TypeI.standard_plan(self))


class HybridI(Scheme):
    """`n` units run until the `r`-th failure or until `time`, whichever comes first."""

    n: int
    r: int
    time: ScalarLike

    def __post_init__(self) -> None:
        check_sizes(self, "r")
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.r, self.n, time=self.time, at_limit=AtLimit.STOP)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return _until_limit(key, distribution, HybridI.standard_plan(self))


class HybridII(Scheme):
    """`n` units run until the `r`-th failure or until `time`, whichever comes last."""

    n: int
    r: int
    time: ScalarLike

    def __post_init__(self) -> None:
        check_sizes(self, "r")
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.r, self.n, time=self.time, at_limit=AtLimit.WAIT)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        risk = countdown(self.n, self.n, float_dtype(distribution))
        times, before, _, weight = _failures(key, distribution, self.time, risk)
        seen = before | (lax.iota(np.int32, self.n) < self.r)
        # The last failure ends the test if every unit fails before the limit.
        end = jnp.where(before[-1], times[-1], jnp.where(before[self.r - 1], self.time, times[self.r - 1]))
        return Draw(_stopped(times, seen, end, self.n), weight)


class ProgressiveHybrid(Scheme):
    """A progressive test that ends at `time` if its last failure has not come by then (Kundu and Joarder, 2006)."""

    removals: Numbers
    time: ScalarLike

    def __post_init__(self) -> None:
        check_removals(self)
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.removals.size, removals=self.removals, time=self.time, at_limit=AtLimit.STOP)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return _until_limit(key, distribution, ProgressiveHybrid.standard_plan(self))


class AdaptiveProgressive(Scheme):
    """A progressive test that hurries after `time` (Ng, Kundu and Chan, 2009).

    It sees all its failures, but after `time` it withdraws nothing until the last, where it withdraws the rest.
    """

    removals: Numbers
    time: ScalarLike

    def __post_init__(self) -> None:
        check_removals(self)
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.removals.size, removals=self.removals, time=self.time, at_limit=AtLimit.HURRY)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        variates = exponentials(key, self.removals.shape, float_dtype(distribution))
        planned = running_total(variates / at_risk(self.removals)) <= _cumhazard_at(distribution, self.time)
        removed = jnp.where(planned, self.removals, 0).at[-1].add(jnp.sum(jnp.where(planned, 0, self.removals)))
        times, _, _, weight = _failures(key, distribution, self.time, at_risk(removed))
        return Draw(withdrawn_sample(times, times, removed, removed), weight)
