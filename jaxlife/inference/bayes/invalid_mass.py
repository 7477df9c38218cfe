"""Whether a posterior has mass at parameters for which a user's formula is not a distribution.

A formula may hold in only a part of its parameters' declared ranges, and still give a finite likelihood beyond it.
Cutting the posterior off there would leave a cliff, which no rule integrates accurately, so such a posterior gets a
status. For a family that holds everywhere, nothing here is computed.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.core.arrays import Matrix
from jaxlife.core.status import Code, Status, status_where
from jaxlife.inference.bayes.laplace import LogPosterior
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.quadrature import Grid

REMEDY = (
    "; the posterior has mass where the formula does not hold. Declare the range in which it does, as in "
    "jl.parameter(low=-1, high=1), or give a prior that stays within that range"
)
_NEGLIGIBLE_MASS = 1e-6
_INSPECTED = 256  # nodes of a grid. To inspect one costs some 400 evaluations of the formula
_TEMPERING = 0.2  # under this power of a normal density, a tail that had the negligible mass has 2%
_REACH = 3.0  # of an expansion, in standard deviations


def on_grid(density: LogPosterior, grid: Grid) -> Code:
    """The invalid mass is estimated from a systematic sample of the nodes, which favours the tails."""
    if density.is_valid is None:
        return status_where(False, Status.NOT_A_DISTRIBUTION)
    grid = lax.stop_gradient(grid)
    log_weights = grid.log_weight.ravel()
    points = tuple(jnp.broadcast_to(u, grid.log_weight.shape).ravel() for u in grid.coordinates)
    masses = jnp.exp(log_weights)
    if log_weights.size > _INSPECTED:
        cumulative = jnp.cumsum(jnp.exp(_TEMPERING * log_weights))
        spacing = cumulative[-1] / _INSPECTED
        chosen = jnp.searchsorted(cumulative, spacing * (np.arange(_INSPECTED, dtype=spacing.dtype) + 0.5))
        points, masses = tuple(u[chosen] for u in points), spacing * jnp.exp((1 - _TEMPERING) * log_weights[chosen])
    invalid = jnp.sum(jnp.where(density.valid_at(points), 0, masses))
    return status_where(invalid > _NEGLIGIBLE_MASS, Status.NOT_A_DISTRIBUTION)


def among_draws(density: LogPosterior, points: Vector) -> Code:
    """One invalid draw is too many, since a target may be anything there."""
    valid = density.is_valid is None or jnp.all(density.valid_at(points))
    return status_where(valid, Status.OK, Status.NOT_A_DISTRIBUTION)


def near_point(density: LogPosterior, point: Vector, covariance: Matrix) -> Code:
    """At the point, and where each coordinate is extreme on an ellipsoid round it, if the priors have mass there."""
    if density.is_valid is None:
        return status_where(False, Status.NOT_A_DISTRIBUTION)
    moves = _REACH * covariance / jnp.sqrt(jnp.diagonal(covariance))[:, None]
    moves = jnp.nan_to_num(jnp.concatenate([0 * moves[:1], moves, -moves]))
    points = tuple(u + moves[:, axis] for axis, u in enumerate(point))
    invalid = ~density.valid_at(points) & density.within_priors(density.space.at(points))
    return status_where(jnp.any(invalid), Status.NOT_A_DISTRIBUTION)
