"""When the failures of a scheme fall and when it ends, as quadrature rules in the cumulative hazard.

The distribution enters only through the cumulative hazard at a time limit, so one rule serves every family.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import digamma, polygamma

from jaxlife.design.stages import DOUBLINGS, hurried, matmul, observed_ranks, occupancy, order_density, order_survival
from jaxlife.numerics.arrays import ScalarLike, is_single
from jaxlife.numerics.logspace import softplus
from jaxlife.numerics.rows import Points
from jaxlife.numerics.xla import log
from jaxlife.schemes.plan import AtLimit, CensoringPlan, at_risk


class Timeline(NamedTuple):
    """Rising nodes, and what a test is expected to do at each."""

    log_cumhazard: Array
    widths: Array
    failures: Array  # the expected number of failures
    ending: Array  # the probability that the test ends there, at a failure
    timed_out: ScalarLike = 0.0  # the probability that it ends at its time limit


class Nodes(NamedTuple):
    """A trapezoid rule in the cumulative hazard."""

    at: Points
    widths: Array

    def weigh(self, intensity: Array, density: Array, timed_out: ScalarLike = 0.0) -> Timeline:
        """The timeline of an intensity of failures and a density of the end."""
        return Timeline(self.at.log, self.widths, self.widths * intensity, self.widths * density, timed_out)


def nodes(centre: Array, stages: float, limit: Array | None = None) -> Nodes:
    """Nodes on (0, ∞) or (0, limit), for a test that ends near `centre` after so many stages.

    They are even in the logarithm from e⁻¹⁰ to e⁴ times the centre, and close enough to resolve the density of the
    last failure. Beyond that they spread doubly exponentially, which integrates a singularity at zero.
    """
    spacing = min(0.5 / math.sqrt(stages + 4), 0.3 / (math.log(stages) + 1))
    count = 128 * max(2, math.ceil(23 / spacing / 128))  # few sizes, so that schemes share a family's compilation
    first, last = (-13.2, 6.7) if is_single(centre) else (-15.3, 7.6)
    t, step = np.linspace(first, last, count, retstep=True)
    below, above = np.exp(-10 - t), np.exp(t - 4)
    centre = lax.stop_gradient(centre if limit is None else jnp.minimum(centre, limit))
    log_h = log(centre) + (t - below + above).astype(centre.dtype)
    log_widths = log_h + np.log(step * (1 + below + above)).astype(centre.dtype)
    if limit is not None:  # u becomes u / (1 + u / limit)
        shrink = softplus(log_h - log(limit))
        log_h, log_widths = log_h - shrink, log_widths - 2 * shrink
    return Nodes(Points(jnp.exp(log_h), log_h), jnp.exp(log_widths))


@jax.jit
def timeline(plan: CensoringPlan, limit: Array) -> Timeline:
    """The timeline of a plan. `limit` is the cumulative hazard at its time limit, if it has one."""
    if plan.removal_probability is not None:
        return _binomial(plan, limit)
    if plan.removals is None:
        return {None: _type_ii, AtLimit.STOP: _hybrid_i, AtLimit.WAIT: _hybrid_ii}[plan.at_limit](
            plan.n, plan.failures, limit
        )
    rule = {None: _progressive, AtLimit.STOP: _progressive_hybrid, AtLimit.HURRY: _adaptive}[plan.at_limit]
    return rule(at_risk(plan.removals), limit)


def progressive(risk: Array, grid: Nodes, doublings: int = DOUBLINGS) -> Timeline:
    """The timeline of a progressive test with these numbers at risk."""
    shares = occupancy(risk, grid.at.x, doublings)
    return grid.weigh(matmul(shares, risk), shares[:, -1] * risk[-1])


def _order_nodes(n: int, r: int, dtype: np.dtype, limit: Array | None = None) -> Nodes:
    mean, variance = digamma(n + 1) - digamma(n - r + 1), polygamma(1, n - r + 1) - polygamma(1, n + 1)
    return nodes(jnp.asarray(mean, dtype), min(r, 4 * mean**2 / variance), limit)


def _until_failure(n: int, r: int, grid: Nodes) -> Timeline:
    # A unit is at risk if it is alive and fewer than r of the others have failed.
    intensity = n * jnp.exp(-grid.at.x) * order_survival(n - 1, r, grid.at)
    return grid.weigh(intensity, order_density(n, r, grid.at))


def _after(limit: Array, grid: Nodes) -> Nodes:
    return Nodes(Points.of(limit + grid.at.x), grid.widths)


def _joined(first: Timeline, second: Timeline, timed_out: ScalarLike = 0.0) -> Timeline:
    at, widths, failures, ending = (jnp.concatenate(pair) for pair in zip(first[:4], second[:4], strict=True))
    return Timeline(at, widths, failures, ending, timed_out)


def _type_ii(n: int, r: int, limit: Array) -> Timeline:
    return _until_failure(n, r, _order_nodes(n, r, limit.dtype))


def _hybrid_i(n: int, r: int, limit: Array) -> Timeline:
    before = _until_failure(n, r, _order_nodes(n, r, limit.dtype, limit))
    return before._replace(timed_out=order_survival(n, r, Points.of(limit)))


def _hybrid_ii(n: int, r: int, limit: Array) -> Timeline:
    end = Points.of(limit)
    before = _until_failure(n, n, _order_nodes(n, n, limit.dtype, limit))
    after = _until_failure(n, r, _after(limit, _order_nodes(n, r, limit.dtype)))
    return _joined(before, after, order_survival(n, n, end) - order_survival(n, r, end))


def _progressive(risk: Array, limit: Array) -> Timeline:
    return progressive(risk, nodes(jnp.sum(1 / risk), risk.size))


def _up_to_limit(risk: Array, limit: Array) -> tuple[Timeline, Array]:
    """A progressive test before the limit, and the probability of each stage at the limit."""
    grid = nodes(jnp.sum(1 / risk), risk.size, limit)
    shares = occupancy(risk, jnp.append(grid.at.x, limit))
    return grid.weigh(matmul(shares[:-1], risk), shares[:-1, -1] * risk[-1]), shares[-1]


def _progressive_hybrid(risk: Array, limit: Array) -> Timeline:
    before, shares = _up_to_limit(risk, limit)
    return before._replace(timed_out=jnp.sum(shares))


def _adaptive(risk: Array, limit: Array) -> Timeline:
    before, shares = _up_to_limit(risk, limit)
    grid = nodes(jnp.sum(1 / risk), risk.size)
    return _joined(before, _after(limit, grid).weigh(*hurried(risk, shares, grid.at)))


def _binomial(plan: Any, limit: Array) -> Timeline:
    n, m = plan.n, plan.failures
    grid = nodes(jnp.ones_like(limit), m)
    densities = order_density(n, np.arange(1, n + 1)[None, :], Points(grid.at.x[:, None], grid.at.log[:, None]))
    seen, last = observed_ranks(n, m, plan.removal_probability)
    return grid.weigh(matmul(densities, seen), matmul(densities, last))
