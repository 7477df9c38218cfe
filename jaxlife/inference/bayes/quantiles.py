"""The posterior distribution function of a target: quantiles, and losses without a formula."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import ScalarLike, epsilon, is_single
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import Node, replace
from jaxlife.losses import Loss
from jaxlife.numerics.interpolation import cell_masses, mass_below
from jaxlife.numerics.quadrature import Grid
from jaxlife.numerics.roots import find_root, value_and_derivative
from jaxlife.numerics.trapezoid import half_grid_gap

_NEGLIGIBLE = 1e-6  # the posterior probability on which a target may be undefined
_INFINITE_SCORE = 100  # a score beyond this stands for an infinite value


class TargetCDF(Node):
    """A target's distribution function in scores, which rise with it, are near 1 in the bulk and tame in the tails.

    Along each innermost line the mass below a score is found by interpolation. That is smooth from line to
    line, so the outer axes sum it as accurately as any other integrand.
    """

    grid: Grid
    values: Array  # of the target at the nodes, on the scale that `unlink` undoes
    middle: Array
    width: Array  # 0 for a target that does not vary
    unlink: Partial
    monotone: bool

    def linked(self, score: Array) -> Array:
        return self.middle + self.width * jnp.sinh(score / 3)

    def value(self, score: Array) -> Array:
        """The target at a score."""
        return self.unlink(self.linked(score))

    @property
    def scores(self) -> Array:
        huge, fixed = 1e15 if is_single(self.values) else 1e100, lax.stop_gradient(self.values - self.middle)
        tame = jnp.abs(fixed) < huge * self.width
        ratio = jnp.where(tame, self.values - self.middle, 0) / jnp.where(self.width > 0, self.width, 1)
        known = ~jnp.isnan(fixed) & (self.grid.log_weight > -np.inf)
        return 3 * jnp.arcsinh(jnp.where(tame, ratio, huge * jnp.sign(jnp.where(known, fixed, 0))))

    def cdf(self, score: Array) -> Array:
        raise NotImplementedError

    def score_at(self, q: ScalarLike) -> Array:
        raise NotImplementedError

    def accuracy(self, score: Array, q: ScalarLike) -> Code:
        """Whether the grid is fine enough for the quantile that has this score."""
        raise NotImplementedError


class CDFByCells(TargetCDF):
    """For any target on any grid."""

    node_scores: Array
    cells: Array

    @property
    def scores(self) -> Array:
        return self.node_scores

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
        error = (
            replace(self, node_scores=self.scores[half], cells=cell_masses(weights / jnp.sum(weights))).cdf(score) - q
        )
        tolerance = max(self.grid.checks.tolerance, 1e-4)  # type: ignore[union-attr]
        allowed = tolerance * jnp.minimum(1, 10 * jnp.sqrt(jnp.minimum(q, 1 - q)))
        return status_where(~(jnp.abs(error) <= allowed) & (self.width > 0), Status.INACCURATE)


def _cdf_excess(posterior: TargetCDF, q: Array, score: Array) -> Array:
    return jnp.where(posterior.width > 0, posterior.cdf(score) - q, score)


def location_and_scale(weights: Array, linked: Array) -> tuple[Array, Array]:
    """A value of the target in the bulk, and about three standard deviations."""
    fixed_weights, fixed = lax.stop_gradient((weights, linked))
    bulk = jnp.where((fixed_weights > 1e-3 * jnp.max(fixed_weights)) & jnp.isfinite(fixed), fixed_weights, 0)
    heaviest = lax.argmax(bulk.ravel(), 0, np.int32)
    middle = fixed.ravel()[heaviest]
    width = 3.75 * jnp.sum(jnp.where(bulk > 0, bulk * jnp.abs(fixed - middle), 0)) / jnp.sum(bulk)
    # A target that does not vary is its own quantile, and keeps its derivative.
    return jnp.where(width > 0, middle, linked.ravel()[heaviest]), width


def cdf_by_cells(grid: Grid, linked: Array, unlink: Partial, monotone: bool) -> tuple[TargetCDF, Code]:
    """For a target that has the values `unlink(linked)` at the nodes."""
    weights = jnp.exp(grid.log_weight)
    shared = (
        Grid((), grid.log_weight, (), (), grid.checks),
        linked,
        *location_and_scale(weights, linked),
        unlink,
        monotone,
    )
    undefined = jnp.sum(jnp.where(jnp.isnan(linked), weights, 0)) > _NEGLIGIBLE
    return CDFByCells(*shared, TargetCDF(*shared).scores, cell_masses(weights)), status_where(
        undefined, Status.UNDEFINED
    )


def quantile(posterior: TargetCDF, q: Array) -> Answer:
    """A quantile of the target."""
    score = posterior.score_at(q)
    value = posterior.value(score)
    return Answer(
        value,
        first_fault(status_where(jnp.abs(score) > _INFINITE_SCORE, Status.UNDEFINED), posterior.accuracy(score, q)),
    )


def equal_tailed_interval(posterior: TargetCDF, level: Array) -> Answer:
    ends, codes = jax.vmap(quantile, (None, 0))(posterior, jnp.stack([1 - level, 1 + level]) / 2)
    return Answer(ends, first_fault(*codes))


def _loss_derivative(loss: Loss, estimate: Array, truth: Array) -> Array:
    return value_and_derivative(lambda d: loss(d, truth), estimate)[1]


def _derivative_terms(posterior: TargetCDF, loss: Loss, score: Array) -> tuple[Array, Array]:
    """The derivative of the expected loss: terms for the trapezoid rule, and the share of a kink at the estimate.

    A kink makes the derivative jump between two nodes. The jump is taken out, and put back through the CDF.
    """
    weights, estimate = jnp.exp(posterior.grid.log_weight), posterior.value(score)
    matters = (weights > (1e-20 if is_single(score) else 1e-60)) & (jnp.abs(posterior.scores) < _INFINITE_SCORE)
    nudge = epsilon(score) ** 0.5
    near = jnp.abs(posterior.scores - score) < nudge
    truths = posterior.value(jnp.where(matters & ~near, posterior.scores, score + nudge))
    sides = _loss_derivative(loss, estimate, posterior.value(score + np.array([-nudge, nudge], score.dtype)))
    jump = sides[0] - sides[1]
    derivatives = _loss_derivative(loss, estimate, truths) - jnp.where((posterior.scores < score) & ~near, jump, 0)
    return jnp.where(matters, weights * derivatives, 0), jump * posterior.cdf(score)


def _expected_derivative(posterior: TargetCDF, loss: Loss, score: Array) -> Array:
    terms, kink = _derivative_terms(posterior, loss, score)
    return jnp.where(posterior.width > 0, jnp.sum(terms) + kink, score)


def least_expected_loss(posterior: TargetCDF, loss: Loss) -> Answer:
    """The Bayes estimate under any loss."""
    derivative = Partial(_expected_derivative, posterior, loss)
    score = find_root(derivative, jnp.zeros_like(posterior.middle), 0.25, tolerance=epsilon(posterior.middle) ** 0.6)
    estimate = posterior.value(score)

    posterior, loss, derivative, score = lax.stop_gradient((posterior, loss, derivative, score))
    curvature, grid = value_and_derivative(derivative, score)[1], posterior.grid
    found = status_where(~(curvature > 0), Status.NOT_CONVERGED)
    if grid.checks is None:
        return Answer(estimate, found)
    losses = loss(posterior.value(score), posterior.value(posterior.scores))
    known = jnp.isfinite(losses)
    exists = grid.where(known)[0].log_mean_exp(log(jnp.abs(jnp.where(known, losses, 0))), Status.NO_MOMENT)[1]
    terms = _derivative_terms(posterior, loss, score)[0]
    half_grid_error = sum(jnp.abs(half_grid_gap(terms, axis)) for axis in range(terms.ndim))
    smooth = status_where(
        half_grid_error > max(grid.checks.tolerance, 1e-4 * is_single(score)) * curvature, Status.INACCURATE
    )
    return Answer(
        estimate,
        first_fault(found, status_where((exists == Status.NO_MOMENT.value) & (posterior.width > 0), exists), smooth),
    )
