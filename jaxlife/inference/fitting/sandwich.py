"""The covariance of an estimate that maximises any smooth function of right-censored times.

In cumulative hazard, the gap before a failure is a standard exponential over the number at risk, whatever came
before. A longer gap delays every later time, and so moves the gradient of the function. The variances of those
moves add up to the middle of the sandwich, and the curvature is its outside.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.distributions.calls import log_tails
from jaxlife.inference.fitting.objectives import Optimum
from jaxlife.inference.fitting.ranks import from_here_on
from jaxlife.numerics.arrays import Column, Matrix
from jaxlife.numerics.derivatives import gradient
from jaxlife.numerics.linalg import factor
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tree import replace


class Noise(NamedTuple):
    times: Column
    order: Array | None  # that sorts them, if they are not sorted
    variances: Column  # of the gap in cumulative hazard before each, in order


def sandwich(optimum: Optimum) -> Matrix:
    """The criterion's function has `noise()`, and `at_times(times)`. Where the first is None, the result is NaN."""
    criterion, point = optimum.criterion, optimum.result.point
    outside = factor(optimum.value_and_curvature()[1]).inverse()
    if (noise := criterion.function.noise()) is None:
        return np.nan * outside

    def slopes(times: Column) -> Array:
        return gradient(replace(criterion, function=criterion.function.at_times(times)), point)

    log_hazards = log_tails(criterion.space.at(point), Points.of(noise.times)).log_rate
    responses = jax.jacrev(slopes)(noise.times)
    moves = jnp.where((responses == 0) | (noise.times == 0), 0, responses * jnp.exp(-log_hazards)[None, :])
    moves = jax.vmap(from_here_on)(moves if noise.order is None else moves[:, noise.order])
    shifts = jnp.matmul(outside, moves, precision=lax.Precision.HIGHEST)
    return jnp.matmul(shifts * noise.variances[None, :], shifts.T, precision=lax.Precision.HIGHEST)
