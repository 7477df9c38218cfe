"""The shortest credible interval, whose ends have equal densities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Flag, Scalar, epsilon
from jaxlife.core.status import Answer, Status, first_fault, status_where
from jaxlife.inference.bayes.quantiles import TargetCDF, quantile
from jaxlife.numerics.interpolation import log_density_at
from jaxlife.numerics.logspace import sigmoid
from jaxlife.numerics.roots import find_root, value_and_derivative

_HALF_GRID_GAP = 0.03  # how far, relatively, every second node may move an end that lies beyond all the mass
_ONE_SIDED = 11.0  # the log odds between the two tails at which the smaller counts as empty


def _tails(level: Array, log_odds: Array) -> Array:
    lower = (1 - level) * sigmoid(jnp.clip(log_odds, -_ONE_SIDED, _ONE_SIDED))
    return jnp.stack([lower, lower + level])


def _density_gap(posterior: TargetCDF, level: Array, log_odds: Array) -> Array:
    def log_density(q: Array) -> Array:
        score = posterior.score_at(q)
        slope = jnp.maximum(value_and_derivative(posterior.cdf, score)[1], epsilon(q) ** 2)
        return log(slope) - log(jnp.maximum(value_and_derivative(posterior.value, score)[1], jnp.finfo(q.dtype).tiny))

    lower, upper = jax.vmap(log_density)(_tails(level, log_odds))
    beyond = log_odds - jnp.clip(log_odds, -_ONE_SIDED, _ONE_SIDED)
    return jnp.where(posterior.width > 0, lower - upper + 1e3 * beyond, log_odds)


def shortest_interval(posterior: TargetCDF, level: Array, one_sided: bool = True) -> Answer:
    """The interval of this probability whose ends have equal densities, or that starts at an end of the range.

    Without `one_sided`, one that leaves a tail empty is INACCURATE, and the program takes half as long to compile.
    """
    zero = jnp.zeros_like(level)
    log_odds = find_root(Partial(_density_gap, posterior, level), zero, 0.5, tolerance=epsilon(level) ** 0.5)
    empty = jnp.stack([log_odds <= -_ONE_SIDED, log_odds >= _ONE_SIDED])
    q = jnp.where(empty[0], level, jnp.where(empty[1], 1 - level, _tails(level, log_odds)))
    ends, codes = jax.vmap(quantile, (None, 0))(posterior, q)
    checks = posterior.grid.checks
    if not one_sided or (checks and checks.probes):  # a short grid does not reach an empty tail's end
        return Answer(ends, first_fault(*codes, status_where(jnp.any(empty), Status.INACCURATE)))
    side = jnp.where(empty[0], -1, jnp.ones_like(level))
    far, found = _far_end(posterior, posterior.score_at(q[0]), side, jnp.any(empty))
    return Answer(jnp.where(empty, far, ends), first_fault(*codes, found))


def _log_density(posterior: TargetCDF, score: Scalar, stride: int) -> Scalar:
    """Of the target itself, up to a constant, from every node or every second one."""
    chosen = (slice(None, None, stride),) * posterior.scores.ndim
    scores, weights = (part[chosen] for part in (posterior.scores, posterior.grid.log_weight))
    shape = -1, scores.shape[-1]
    lines = jax.vmap(log_density_at, (0, 0, None))(scores.reshape(shape), weights.reshape(shape), score)
    slope = value_and_derivative(posterior.value, score)[1]
    return jax.nn.logsumexp(jnp.maximum(lines, -1e30)) - log(jnp.maximum(slope, jnp.finfo(score.dtype).tiny))


def _far_end(posterior: TargetCDF, other: Scalar, side: Scalar, wanted: Flag) -> Answer:
    """The end on the `side` of an empty tail. Its density is that at the score `other`, or the range ends first."""
    seen = lax.stop_gradient(jnp.where(posterior.grid.log_weight > -np.inf, posterior.scores, 0))
    last = side * jnp.max(side * seen)
    start = posterior.score_at((1 + side) / 2 - side * math.exp(-_ONE_SIDED))
    frozen, here, step = lax.stop_gradient((posterior, start, side / 4))
    falls = wanted & (_log_density(frozen, here + step, 1) < _log_density(frozen, here, 1))

    def solve(stride: int) -> Scalar:
        def excess(posterior: TargetCDF, other: Scalar, side: Scalar, wanted: Flag, score: Scalar) -> Scalar:
            fall = _log_density(posterior, other, stride) - _log_density(posterior, score, stride)
            return jnp.where(wanted, side * fall, score)

        arguments = posterior, other, side, falls
        score = find_root(Partial(excess, *arguments), jnp.where(falls, start, 0), 0.25)
        crosses = falls & (jnp.abs(excess(*lax.stop_gradient((*arguments, score)))) < 1e-2)
        value = posterior.value(jnp.where(crosses, score, last))
        # The nodes, or floats, stop short of a range that ends at zero.
        vanishes = jnp.abs(value) < jnp.where(crosses, 0, epsilon(value) * jnp.abs(posterior.value(other)))
        return jnp.where(vanishes | (jnp.abs(value) < jnp.finfo(value.dtype).tiny ** 0.9), 0, value)

    value = solve(1)
    if posterior.grid.checks is None:
        return Answer(value, status_where(False, Status.INACCURATE))
    agree = jnp.abs(lax.stop_gradient(solve(2) - value)) <= _HALF_GRID_GAP * jnp.abs(value)
    return Answer(value, status_where(wanted & ~agree, Status.INACCURATE))
