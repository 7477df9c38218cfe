"""Whether a posterior mean is infinite, from how its integrand grows along paths that lead far out.

With many failures the integrand may fall by hundreds of powers of ten before it rises again, beyond the reach of nodes
and even of floats. But the number of failures only multiplies the log-likelihood. If that falls ever more slowly than
the log of prior times summand rises, the sum is infinite for any sample. A path can show this, and not the opposite.
"""

import functools
import itertools
import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.backend.modes import rough_integrals
from jaxlife.backend.simplify import simplified
from jaxlife.core.arrays import Flag, ScalarLike, Values, is_concrete, is_single
from jaxlife.core.status import Code, Status, status_where
from jaxlife.core.tree import map_alike
from jaxlife.inference.bayes.grids import evaluation_cost
from jaxlife.inference.bayes.integration_rules import MOST_SAMPLED
from jaxlife.inference.bayes.laplace import LogPosterior
from jaxlife.inference.bayes.representation import Representation, Targets, declared, log_at, value_at
from jaxlife.inference.bayes.sampled import Trimmed
from jaxlife.losses import Loss, TargetPosterior, summaries_needed
from jaxlife.models.problem import LifetimeProblem, Problem
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.quadrature import Grid
from jaxlife.schemes.scheme import SchemeParameters
from jaxlife.targets import Target

_NEAR = 12  # steps of 1 along each axis. A target such as Γ(1 + 1 / shape) overflows within them
_FAR, _FAR_SINGLE = (100.0, 200.0, 400.0), (15.0, 30.0, 60.0)
_LAG = 10.0  # a shape that follows more slowly leaves a low quantile in step with the scale
_LEAST_SLOPE = 1e-4  # of a rise
# Bounds on the ratio of the change over a far step to that over the one before, which is half as long.
_LOGARITHMIC, _LINEAR, _QUADRATIC, _EXPONENTIAL = 1.4, 1.96, 4.2, 1e3
_FASTER = 1.5  # the same for near steps, which are equal
_BELOW_OVERFLOW = 0.14  # of the largest logarithm. From below it, a step of 1 leads to infinity only if that is true
_BLOCK = 128
# With no more failures, the far nodes of a grid see a divergence themselves: in float32, only on a line.
MANY_FAILURES = 48


def is_beyond_nodes(posterior: Representation, problem: Problem, loss: Loss, targets: Targets) -> bool:
    """Whether paths might show that the loss's rule lacks a moment, where the posterior's own nodes do not."""
    averages = not summaries_needed(loss).isdisjoint({"values", "log_values"})
    if (
        not averages
        or isinstance(loss, Trimmed)
        or len(posterior.space.free) > MOST_SAMPLED
        or posterior.centre is None
    ):
        return False
    if not posterior.has_far_nodes:
        return True
    if len(posterior.space.free) > 1 and (problem.dtype == np.float32 or any(map(posterior.is_integral, targets))):
        return True
    if not isinstance(problem, LifetimeProblem):
        return not isinstance(problem.template, SchemeParameters)
    kinds = [rows.counts for rows in (problem.groups.failures, problem.groups.intervals) if rows]
    if is_concrete(kinds):
        return sum(map(np.sum, jax.device_get(kinds))) > MANY_FAILURES
    return len(kinds) > 1 or kinds[0].size > MANY_FAILURES


class Paths:
    """A log posterior along the paths from a point in its bulk. Nothing here has derivatives."""

    def __init__(self, density: LogPosterior, centre: Vector) -> None:
        density, centre = lax.stop_gradient((density, centre))
        offsets, leads = _offsets(len(centre), _FAR_SINGLE if is_single(centre[0]) else _FAR)
        shape = (-1, _BLOCK) if len(leads) > _BLOCK else (-1,)
        points = tuple(u + offsets[:, axis].reshape(shape).astype(u.dtype) for axis, u in enumerate(centre))
        self._space, self._grid = density.space, Grid(points, None, (), centre, None)  # type: ignore[arg-type]
        likelihood = self._grid.evaluate(Partial(_log_likelihood, density), evaluation_cost(density)).ravel()
        priors = jax.vmap(simplified(lambda point: jnp.stack(density.log_priors(point)), centre), out_axes=1)(
            tuple(map(jnp.ravel, points))
        )
        leading = np.arange(len(centre))[:, None] == leads[None, :]
        parts = (
            jnp.sum(jnp.where(leading, priors, 0), axis=0),
            likelihood + jnp.sum(jnp.where(leading, 0, priors), axis=0),
        )
        self._leading, self._rest = optimization_barrier(parts)  # the log prior of the leading coordinate, and all else
        self._columns: dict[Hashable, tuple[Array, Targets]] = {}

    def missing_moments(self, targets: Targets, loss: Loss) -> Code:
        """For each target, NO_MOMENT if a mean in the loss's rule is seen to be infinite."""
        needed, size = summaries_needed(loss), len(self._space.free)

        def status(values: Array | None, logs: Array | None, always_finite: Flag) -> Code:
            along = _AlongPaths(values, logs, always_finite)
            lax.stop_gradient(loss).posterior_rule(along)
            found = (_diverges(summand, self._leading, self._rest, size) for summand in along.summands)
            return status_where(functools.reduce(jnp.logical_or, found, jnp.asarray(False)), Status.NO_MOMENT)

        values, logs = (self._of(targets, name) if name in needed else None for name in ("values", "log_values"))
        return jax.vmap(status)(values, logs, jnp.asarray([target.always_finite for target in targets]))

    def _of(self, targets: Targets, name: str) -> Float[Array, "targets points"]:
        def of_one(target: Target, _: object) -> Array:
            function = Partial(value_at if name == "values" else log_at, self._space, lax.stop_gradient(target))
            with rough_integrals(True):
                return self._grid.evaluate(function, target.evaluation_cost(self._space.family)).ravel()

        if (key := (name, *map(id, targets))) not in self._columns:  # they are held, so that no id is reused
            self._columns[key] = optimization_barrier(map_alike(of_one, targets)), targets
        return self._columns[key][0]


def unless_missing(status: Code, missing: Code) -> Code:
    """The status of an estimate, given that of `missing_moments`. More nodes would not help."""
    return jnp.where((missing != 0) & ((status == 0) | (status == Status.INACCURATE.value)), missing, status)


@functools.cache
def _offsets(size: int, far: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The points' offsets from the centre, and the axis that leads each.

    First come the near points of the axes, step by step, and then the far points of all paths, distance by distance.
    On those, one other coordinate may follow in step, or by the logarithm, as the ridge of a shape and a scale does.
    """
    rays, axes = list(itertools.product(range(size), (-1, 1))), np.eye(size)
    points = [(step * sign * axes[lead], lead) for step in range(_NEAR + 1) for lead, sign in rays]
    for distance in far:
        moves = [side * length for side in (-1, 1) for length in (distance, math.log(distance / _LAG))]
        for lead, sign in rays:
            others = [move * axes[other] for other in range(size) if other != lead for move in moves]
            points += [(distance * sign * axes[lead] + other, lead) for other in (0, *others)]
    points += points[:1] * (-len(points) % (_BLOCK if len(points) > _BLOCK else 8))
    return np.array([offset for offset, _ in points]), np.array([lead for _, lead in points])


def _log_likelihood(density: LogPosterior, point: Vector) -> Array:
    return density.log_likelihood(density.space.at(point))


def _diverges(summand: Array, leading: Array, rest: Array, size: int) -> Flag:
    """`summand` is the log of the size of what is averaged."""
    near, count = 2 * size * (_NEAR + 1), 2 * size * (4 * size - 3)
    rises, falls = (jnp.diff(x[near : near + 3 * count].reshape(3, -1), axis=0) for x in (summand + leading, -rest))
    steady = (rises[0] > _LEAST_SLOPE * _FAR[0]) & (rises[1] >= _LINEAR * rises[0])
    beats_a_power = (rises[1] > _EXPONENTIAL * jnp.maximum(rises[0], falls[1])) & (
        falls[1] <= _QUADRATIC * jnp.abs(falls[0])
    )
    outrun = (falls[1] <= _LOGARITHMIC * jnp.maximum(falls[0], 0) + _LEAST_SLOPE * rises[1]) | beats_a_power
    far_out = steady & outrun & jnp.isfinite(jnp.sum(rises + falls, axis=0))
    on_axes = (x[:near].reshape(_NEAR + 1, -1) for x in (summand, leading + rest))
    return jnp.any(far_out) | jnp.any(_overflows_first(*on_axes))


def _overflows_first(summand: Float[Array, "steps rays"], density: Float[Array, "steps rays"]) -> Array:
    """Whether the density falls as a power, while the summand turns infinite or rises ever faster to an overflow."""
    falls, slopes = -jnp.diff(density, axis=0), jnp.diff(summand, axis=0)
    as_a_power = jnp.isfinite(falls[-1]) & (falls[-1] <= _FASTER * jnp.abs(falls[-2]))
    last = jnp.isfinite(summand[:-1]) & (summand[1:] == np.inf)
    jumps = last & (summand[:-1] < _BELOW_OVERFLOW * math.log(jnp.finfo(summand.dtype).max))
    # Towards the end of a prior's support the density levels off, and there the summand is finite after all.
    convex = last[2:] & (slopes[1:-1] > _FASTER * slopes[:-2]) & (2 * falls[-1] > jnp.max(falls, axis=0))[None, :]
    return as_a_power & (jnp.any(jumps, axis=0) | jnp.any(convex, axis=0))


class _AlongPaths(TargetPosterior):
    """It answers nothing, and keeps the log of the size of each function whose mean a loss's rule asks for."""

    def __init__(self, values: Array | None, log_values: Array | None, always_finite: Flag) -> None:
        self._values, self._log_values, self._always_finite = values, log_values, always_finite
        self.summands: list[Array] = []

    @property
    def values(self) -> Array:
        return declared(self._values, "values")

    @property
    def log_values(self) -> Array:
        return declared(self._log_values, "log_values")

    @property
    def mle(self) -> Array:
        return jnp.ones_like((self.log_values if self._values is None else self.values)[0])

    def log_mean_exp(self, values: Values) -> Array:
        self.summands.append(jnp.where(self._always_finite & (values == np.inf), np.nan, values))
        return self.mle

    def mean(self, values: Values) -> Array:
        return self.log_mean_exp(jnp.log(jnp.abs(values)))

    def cumulant(self, t: ScalarLike) -> Array:
        return self.log_mean_exp(self.values * t)

    def quantile(self, q: ScalarLike) -> Array:
        return self.mle

    def minimise(self, loss: Loss) -> Array:
        return self.mle
