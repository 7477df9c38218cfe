"""The posterior distribution function of a target: quantiles, shortest intervals and losses without a formula."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.numerics.arrays import ScalarLike, epsilon, is_single
from jaxlife.numerics.interpolation import cell_masses, mass_below
from jaxlife.numerics.logspace import sigmoid
from jaxlife.numerics.quadrature import Grid, alternating
from jaxlife.numerics.roots import find_root, value_and_slope
from jaxlife.numerics.status import Answer, Status, first_fault, status_where
from jaxlife.numerics.tree import Node, replace
from jaxlife.numerics.xla import log, quick_jit

_NEGLIGIBLE = 1e-6  # the posterior probability on which a target may be undefined
_INFINITE_SCORE = 100  # a score beyond this stands for an infinite value


class TargetCDF(Node):
    """A target over a grid, as scores: a rising function of it, of order 1 in the bulk and tame in the tails.

    Along each innermost line the mass below a score is found by interpolation. That is smooth from line to
    line, so the outer axes sum it as accurately as any other integrand.
    """

    grid: Grid
    scores: Array
    cells: Array
    middle: Array
    width: Array
    unlink: Any
    monotone: bool

    def value(self, score: Array) -> Array:
        """The target at a score."""
        return self.unlink(self.middle + self.width * jnp.sinh(score / 3))

    def cdf(self, score: Array) -> Array:
        line = functools.partial(mass_below, level=score, monotone=self.monotone)
        flat = (part.reshape(-1, part.shape[-1]) for part in (self.scores, self.cells))
        return jnp.sum(jax.vmap(line)(*flat))

    def score_at(self, q: ScalarLike) -> Array:
        start = jnp.clip(log(q / (1 - q)) / 1.5, -3, 3)
        return find_root(Partial(_cdf_excess, self, q), start, 0.25, tolerance=1e3 * epsilon(start))

    def accuracy(self, score: Array, q: ScalarLike) -> Array:
        """Whether every second node of every axis gives the same probability. The full grid is far closer."""
        if self.grid.checks is None:
            return status_where(jnp.isnan(score), Status.UNDEFINED)
        self, score, q = lax.stop_gradient((self, score, q))
        half = (slice(None, None, 2),) * self.scores.ndim
        weights = jnp.exp(self.grid.log_weight[half])
        error = replace(self, scores=self.scores[half], cells=cell_masses(weights / jnp.sum(weights))).cdf(score) - q
        tolerance = max(self.grid.checks.tolerance, 1e-4)  # type: ignore[union-attr]
        allowed = tolerance * jnp.minimum(1, 10 * jnp.sqrt(jnp.minimum(q, 1 - q)))
        return status_where(~(jnp.abs(error) <= allowed) & (self.width > 0), Status.INACCURATE)


def _cdf_excess(posterior: TargetCDF, q: Array, score: Array) -> Array:
    return jnp.where(posterior.width > 0, posterior.cdf(score) - q, score)


@functools.partial(quick_jit, static_argnums=3)
def target_cdf(grid: Grid, linked: Array, unlink: Callable[[Array], Array], monotone: bool) -> tuple[TargetCDF, Array]:
    """The `TargetCDF` of a target that has the values `unlink(linked)` at the nodes, and a status."""
    weights = jnp.exp(grid.log_weight)
    known = ~jnp.isnan(linked) & (weights > 0)
    fixed_weights, fixed = lax.stop_gradient((weights, linked))
    bulk = jnp.where((fixed_weights > 1e-3 * jnp.max(fixed_weights)) & jnp.isfinite(fixed), fixed_weights, 0)
    middle = fixed.ravel()[lax.argmax(bulk.ravel(), 0, np.int32)]
    width = 3.75 * jnp.sum(jnp.where(bulk > 0, bulk * jnp.abs(fixed - middle), 0)) / jnp.sum(bulk)
    huge = 1e15 if is_single(linked) else 1e100
    tame = jnp.abs(fixed - middle) < huge * width
    ratio = jnp.where(tame, (jnp.where(tame, linked, middle) - middle) / jnp.where(width > 0, width, 1), 0)
    scores = 3 * jnp.arcsinh(jnp.where(tame, ratio, huge * jnp.sign(jnp.where(known, fixed - middle, 0))))
    # A target that does not vary is its own quantile, and keeps its derivative.
    middle = jnp.where(width > 0, middle, jnp.sum(bulk * jnp.where(bulk > 0, linked, 0)) / jnp.sum(bulk))
    undefined = jnp.sum(jnp.where(known, 0, fixed_weights)) > _NEGLIGIBLE
    posterior = TargetCDF(grid, scores, cell_masses(weights), middle, width, unlink, monotone)
    return posterior, status_where(undefined, Status.UNDEFINED)


@quick_jit
def quantile(posterior: TargetCDF, q: Array) -> Answer:
    """A quantile of the target."""
    score = posterior.score_at(q)
    value = posterior.value(score)
    return Answer(
        value,
        first_fault(status_where(jnp.abs(score) > _INFINITE_SCORE, Status.UNDEFINED), posterior.accuracy(score, q)),
    )


_ONE_SIDED = 11.0  # the log odds between the two tails at which the smaller counts as empty


def _tails(level: Array, log_odds: Array) -> Array:
    lower = (1 - level) * sigmoid(jnp.clip(log_odds, -_ONE_SIDED, _ONE_SIDED))
    return jnp.stack([lower, lower + level])


def _density_gap(posterior: TargetCDF, level: Array, log_odds: Array) -> Array:
    def log_density(q: Array) -> Array:
        score = posterior.score_at(q)
        slope = jnp.maximum(value_and_slope(posterior.cdf, score)[1], epsilon(q) ** 2)
        return log(slope) - log(jnp.maximum(value_and_slope(posterior.value, score)[1], jnp.finfo(q.dtype).tiny))

    lower, upper = jax.vmap(log_density)(_tails(level, log_odds))
    beyond = log_odds - jnp.clip(log_odds, -_ONE_SIDED, _ONE_SIDED)
    return jnp.where(posterior.width > 0, lower - upper + 1e3 * beyond, log_odds)


@quick_jit
def shortest_interval(posterior: TargetCDF, level: Array) -> Answer:
    """The interval of this probability whose ends have equal densities, or that starts at an end of the range."""
    zero = jnp.zeros_like(level)
    log_odds = find_root(Partial(_density_gap, posterior, level), zero, 0.5, tolerance=epsilon(level) ** 0.5)
    at_end = jnp.stack([log_odds <= -_ONE_SIDED, log_odds >= _ONE_SIDED])
    q = jnp.where(at_end[0], level, jnp.where(at_end[1], 1 - level, _tails(level, log_odds)))
    ends, codes = jax.vmap(quantile, (None, 0))(posterior, q)
    seen = posterior.grid.log_weight > -np.inf
    extremes = jnp.stack([jnp.min(jnp.where(seen, posterior.scores, 0)), jnp.max(jnp.where(seen, posterior.scores, 0))])
    ends = jnp.where(at_end, posterior.value(jnp.where(at_end, lax.stop_gradient(extremes), 0)), ends)
    return Answer(ends, first_fault(*codes))


def _loss_slope(loss: Any, estimate: Array, truth: Array) -> Array:
    return value_and_slope(lambda d: loss(d, truth), estimate)[1]


def _slope_terms(posterior: TargetCDF, loss: Any, score: Array) -> tuple[Array, Array]:
    """The slope of the expected loss: terms for the trapezoid rule, and the share of a kink at the estimate.

    A kink makes the slope jump between two nodes. The jump is taken out, and put back through the CDF.
    """
    weights, estimate = jnp.exp(posterior.grid.log_weight), posterior.value(score)
    matters = (weights > (1e-20 if is_single(score) else 1e-60)) & (jnp.abs(posterior.scores) < _INFINITE_SCORE)
    nudge = epsilon(score) ** 0.5
    near = jnp.abs(posterior.scores - score) < nudge
    truths = posterior.value(jnp.where(matters & ~near, posterior.scores, score + nudge))
    sides = _loss_slope(loss, estimate, posterior.value(score + np.array([-nudge, nudge], score.dtype)))
    jump = sides[0] - sides[1]
    slopes = _loss_slope(loss, estimate, truths) - jnp.where((posterior.scores < score) & ~near, jump, 0)
    return jnp.where(matters, weights * slopes, 0), jump * posterior.cdf(score)


def _expected_slope(posterior: TargetCDF, loss: Any, score: Array) -> Array:
    terms, kink = _slope_terms(posterior, loss, score)
    return jnp.where(posterior.width > 0, jnp.sum(terms) + kink, score)


@quick_jit
def least_expected_loss(posterior: TargetCDF, loss: Any) -> Answer:
    """The Bayes estimate under any loss."""
    slope = Partial(_expected_slope, posterior, loss)
    score = find_root(slope, jnp.zeros_like(posterior.middle), 0.25, tolerance=epsilon(posterior.middle) ** 0.6)
    estimate = posterior.value(score)

    posterior, loss, slope, score = lax.stop_gradient((posterior, loss, slope, score))
    curvature, grid = value_and_slope(slope, score)[1], posterior.grid
    found = status_where(~(curvature > 0), Status.NOT_CONVERGED)
    if grid.checks is None:
        return Answer(estimate, found)
    losses = loss(posterior.value(score), posterior.value(posterior.scores))
    known = jnp.isfinite(losses)
    exists = grid.where(known)[0].log_mean_exp(log(jnp.abs(jnp.where(known, losses, 0))), Status.NO_MOMENT)[1]
    terms = _slope_terms(posterior, loss, score)[0]
    half_grid_error = sum(jnp.abs(jnp.sum(terms * alternating(terms, axis))) for axis in range(terms.ndim))
    smooth = status_where(
        half_grid_error > max(grid.checks.tolerance, 1e-4 * is_single(score)) * curvature, Status.INACCURATE
    )
    return Answer(
        estimate,
        first_fault(found, status_where((exists == Status.NO_MOMENT.value) & (posterior.width > 0), exists), smooth),
    )
