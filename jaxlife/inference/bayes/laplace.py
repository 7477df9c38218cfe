"""A log posterior in unconstrained coordinates, and its mode."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlife.distributions.parameters import free_in
from jaxlife.models.problem import Problem
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.arrays import Count, CountLike, Matrix, Scalar
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import Vector, factor
from jaxlife.numerics.multistart import multistart
from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.numerics.status import Code, Status, status_where
from jaxlife.numerics.tree import Node
from jaxlife.priors import Prior, prior_support

_MODE_TOLERANCE = 0.05  # the nodes need only be near the mode


class LogPosterior(Node):
    """The log density of the coordinates, Jacobian included, up to a constant."""

    space: ParameterSpace
    log_likelihood: Any
    priors: tuple[Prior, ...]  # of each free parameter

    def __call__(self, point: Vector) -> Scalar:
        dist = self.space.at(point)
        total = self.log_likelihood(dist)
        for prior, name, bounds, u in zip(self.priors, self.space.free, self.space.bounds, point, strict=True):
            value = dist.params[name]
            total += prior.log_density_kernel(value, _log_headroom(prior, value, bounds, u)) + bounds.log_slope(u)
        return total


def _log_headroom(prior: Prior, value: Scalar, bounds: Bounds, u: Scalar) -> Any:
    """log(high - value). The value rounds to that end while a prior can still have mass; the coordinate does not."""
    high = prior_support(prior).high
    if high is None:
        return np.inf
    shared = bounds.high == high
    return jnp.where(shared, bounds.log_below_high(u), jnp.log(jnp.where(shared, 1, high - value)))


class LaplaceApproximation(Node):
    """A log posterior, with its mode and its covariance there. Those two only place nodes, and have no derivatives."""

    log_posterior: LogPosterior
    mode: Vector
    covariance: Matrix


class ModeSearch(NamedTuple):
    laplace: LaplaceApproximation
    status: Code
    steps: Count


def find_mode(
    problem: Problem, priors: Mapping[str, Prior], search: bool, max_steps: CountLike = MAX_STEPS
) -> ModeSearch:
    """The mode and the inverse Hessian there, which centre and scale the grid. A fixed rule needs no `search`."""
    free = free_in(problem.template)
    space, starts = problem.search_space({name: prior_support(priors[name]) for name in free})
    log_posterior = LogPosterior(space, problem.log_likelihood(), tuple(priors[name] for name in free))
    if not search:
        start, none = starts.first[0], jnp.zeros((), np.int32)
        return ModeSearch(
            LaplaceApproximation(log_posterior, start, jnp.eye(len(free), dtype=start[0].dtype)), none, none
        )
    result, local, _ = multistart(log_posterior, starts, max_steps, tolerance=_MODE_TOLERANCE)
    escaped = local | (result.status == Status.NO_MAXIMUM.value) | (result.status == Status.UNBOUNDED.value)
    laplace = LaplaceApproximation(log_posterior, result.point, factor(result.curvature).inverse())
    return ModeSearch(laplace, status_where(escaped, Status.IMPROPER, result.status), result.steps)
