"""The profile interval where the likelihood of one parameter has no maximum, but levels off towards a boundary.

The interval has one finite end. If no unit failed, or if all had failed by their first inspection, the likelihood is
the chance of the most extreme outcome, and the exact bound lies where that chance is 1 - level. For other data the
cut-off is the usual one, from the χ² distribution.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import Flag, Scalar, ScalarLike, epsilon
from jaxlife.core.status import Answer, Status, status_where
from jaxlife.data.groups import Groups
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.fitting.objectives import Criterion
from jaxlife.inference.intervals.wald import normal_scores
from jaxlife.models.problem import LifetimeProblem, Problem
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.roots import find_root
from jaxlife.targets import Target, value_of

_NODES = 1024  # over the whole range of floats. Near 1 they are 1.4% apart, so that a low peak is not missed
_BATCH = 32  # of nodes, each of which works on every row
_STILL_MOVING = 0.01  # a target that changes by this share over its last step is on its way to 0 or to infinity


@quick_jit
def one_sided_interval(found: Estimate, problem: Problem, target: Target, level: ScalarLike) -> Answer:
    """The two ends. The status is that of the fit, unless its likelihood has this form."""
    dtype = found.stderr.dtype
    space = ParameterSpace.of(found.template, dtype)
    criterion = Criterion(space, found.objective.function(problem))
    reach = 0.9 * math.log(np.finfo(dtype).max)
    nodes = np.sinh(np.linspace(-1, 1, _NODES) * math.asinh(reach)).astype(dtype)
    logliks = lax.map(Partial(_loglik, criterion), nodes, batch_size=_BATCH)

    # A formula may overflow far out. The side is that on which the last of the other nodes is the higher.
    side = jnp.where(_last_two(logliks)[1] >= _last_two(logliks[::-1])[1], 1, -np.ones((), dtype))
    logliks = jnp.where(side > 0, logliks, logliks[::-1])  # the nodes are symmetric
    before_top, top = _last_two(logliks)
    exact = jnp.log1p(-jnp.asarray(level, dtype))
    floor = top + jnp.where(
        isinstance(problem, LifetimeProblem) and _is_extreme(problem.groups),
        exact,
        -(normal_scores(level, dtype)[1] ** 2) / 2,
    )
    rounding = epsilon(top) ** 0.5 * (1 + jnp.abs(top))
    first = jnp.argmax(logliks >= floor)
    levels_off = (jnp.abs(top - before_top) < rounding) & (jnp.nanmax(logliks) < top + rounding)
    half_line = ~jnp.any((jnp.arange(_NODES) > first) & (logliks < floor))
    crosses = jnp.any(logliks < floor)

    inside, outside = jnp.asarray(nodes)[first], jnp.asarray(nodes)[jnp.maximum(first - 1, 0)]
    end = find_root(Partial(_above, criterion, side, floor), inside, inside - outside)
    outwards = end + np.append(0, np.geomspace(1e-2, reach / 2, 63)).astype(dtype)
    values = jax.vmap(lambda w: value_of(target, space.at((_coordinate(space, side * w),))))(outwards)
    ends = jnp.sort(jnp.stack([values[0], _limit(lax.stop_gradient(values))]))
    of_target = status_where(~_is_monotone(values) | jnp.any(jnp.isnan(ends)), Status.UNDEFINED)
    return Answer(ends, status_where(levels_off & half_line & crosses, of_target, found.status))


def _is_extreme(groups: Groups) -> Flag:
    """Whether no unit failed, or every unit had failed by its first inspection."""
    if (rows := groups.intervals) is None:
        return jnp.equal(groups.n_failed, 0)
    others = [rows.counts * ~rows.at.left_censored, *(one.counts for one in (groups.failures, groups.censored) if one)]
    return jnp.logical_or(groups.n_failed == 0, sum(one.sum() for one in others) == 0)


def _coordinate(space: ParameterSpace, w: Scalar) -> Scalar:
    """The coordinate of a bounded parameter is a logarithm already. A real one must be spread as widely."""
    (bounds,) = space.bounds
    return jnp.sinh(w) if bounds.low is None and bounds.high is None else w


def _loglik(criterion: Criterion, w: Scalar) -> Scalar:
    return criterion((_coordinate(criterion.space, w),))


def _above(criterion: Criterion, side: Scalar, floor: Scalar, w: Scalar) -> Scalar:
    return _loglik(criterion, side * w) - floor


def _last_two(values: Float[Array, " nodes"]) -> tuple[Scalar, Scalar]:
    """The last value that is not NaN, after the one before it."""
    last = values.size - 1 - jnp.argmax(~jnp.isnan(values[::-1]))
    return values[jnp.maximum(last - 1, 0)], values[last]


def _limit(values: Float[Array, " nodes"]) -> Any:
    before, last = _last_two(values)
    growth = jnp.abs(last / before) - 1
    return jnp.where(growth > _STILL_MOVING, last * np.inf, jnp.where(growth < -_STILL_MOVING, 0, last))


def _is_monotone(values: Float[Array, " nodes"]) -> Flag:
    steps, rounding = jnp.diff(values), epsilon(values) ** 0.5 * jnp.minimum(jnp.abs(values[1:]), jnp.abs(values[:-1]))
    return ~(jnp.any(steps > rounding) & jnp.any(steps < -rounding))
