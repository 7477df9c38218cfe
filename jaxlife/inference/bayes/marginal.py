"""The marginal posterior of one parameter: its density and its mode."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.elementary import log
from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import CountLike, epsilon, is_single
from jaxlife.core.status import Answer, Code, Status, status_where
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.interpolation import interpolate, refine_maximum
from jaxlife.numerics.quadrature import Grid
from jaxlife.numerics.trapezoid import half_grid_gap

_LEVEL = 1e-2  # a log density that changes by less over the last cell has a limit at that end, and no pole


@functools.partial(quick_jit, static_argnums=2)
def marginalise(grid: Grid, index: CountLike, axis: int) -> tuple[Grid, Code]:
    """Sum a grid over every axis but one, along which alone the coordinate `index` varies."""
    if len(grid.coordinates) == 1:
        return grid, status_where(False, Status.INACCURATE)
    shape = grid.log_weight.shape
    line = tuple(slice(None) if i == axis else 0 for i in range(len(shape)))
    u = jnp.stack([jnp.broadcast_to(coordinate, shape)[line] for coordinate in grid.coordinates])[index]
    others = tuple(i for i in range(len(shape)) if i != axis)
    weights = jnp.exp(grid.log_weight)
    sums = jnp.sum(weights, axis=others)
    # Errors that cancel in the total would still bend the marginal, so each line is checked by itself.
    half_grid_error = sum(jnp.sum(jnp.abs(half_grid_gap(weights, i, others))) for i in others)
    status = status_where(
        grid.checks is not None and ~jnp.less_equal(half_grid_error, 5 * grid.checks.tolerance), Status.INACCURATE
    )
    tiny = sums < _least_weight(sums)
    log_weight = jnp.where(tiny, -np.inf, log(jnp.where(tiny, 1, sums)))
    return Grid(
        (u,), log_weight, (grid.log_widths[axis].ravel(),), (jnp.stack(grid.centre)[index],), grid.checks
    ), status


def _least_weight(like: Array) -> float:
    """Below this, some of the terms of a sum have underflowed."""
    return 1e-30 if is_single(like) else 1e-280


def _log_density(marginal: Grid, bounds: Bounds) -> tuple[Array, Array]:
    """The log density of the parameter itself at the nodes, and which of them could be evaluated."""
    valid = marginal.log_weight > np.log(_least_weight(marginal.log_weight)).item()
    u = jnp.where(valid, marginal.coordinates[0], 0)
    return jnp.where(valid, marginal.log_weight - marginal.log_widths[0] - bounds.log_jacobian(u), -np.inf), valid


@quick_jit
def marginal_mode(marginal: Grid, bounds: Bounds) -> Answer:
    """The highest peak of the density, or the end of its range if the density is higher there.

    A pole at an end counts only if there is no peak. The Weibull scale under reciprocal priors has one at zero,
    however much data there is, with a mass far too small to represent.
    """
    (u,) = marginal.coordinates
    log_densities, valid = _log_density(marginal, bounds)
    fixed, log_weight = lax.stop_gradient((log_densities, marginal.log_weight))
    weighty = log_weight > (-13 if is_single(u) else -25)
    peaks = jnp.pad((fixed[1:-1] >= fixed[:-2]) & (fixed[1:-1] >= fixed[2:]) & valid[:-2] & valid[2:], 1) & weighty
    top = lax.argmax(jnp.where(peaks, fixed, -np.inf), 0, np.int32)
    best = jnp.where(jnp.any(peaks), fixed[top], -np.inf)

    index = lax.iota(np.int32, u.shape[0])
    first, last = jnp.min(jnp.where(valid, index, u.shape[0] - 1)), jnp.max(jnp.where(valid, index, 0))
    ends = []
    for end, inner in ((first, first + 1), (last, last - 1)):
        counts = (jnp.abs(fixed[end] - fixed[inner]) < _LEVEL) | (best == -np.inf)
        ends.append(jnp.where(counts, fixed[end], -np.inf))
    at_end = jnp.maximum(*ends) >= best - 300 * epsilon(u)

    parabola = -((index - top).astype(u.dtype) ** 2)  # keeps the unused branch free of NaN
    fine, coarse = map(bounds.constrain, refine_maximum(u, jnp.where(at_end, parabola, log_densities), top))
    low, high = (jnp.asarray(end, u.dtype) for end in bounds.ends)
    mode = jnp.where(at_end, jnp.where(ends[0] > ends[1], low, high), fine)
    if marginal.checks is None:
        return Answer(mode, status_where(~jnp.isfinite(mode), Status.UNDEFINED))
    width = jnp.exp(-jnp.max(jnp.where(log_weight > jnp.max(log_weight) - 1, fixed, -np.inf))) / 2.5
    accurate = at_end | (jnp.abs(fine - coarse) <= max(marginal.checks.tolerance, 1e3 * epsilon(u), 1e-5) * width)
    return Answer(mode, status_where(~(accurate & jnp.isfinite(mode)), Status.INACCURATE))


@quick_jit
def marginal_pdf(marginal: Grid, bounds: Bounds, x: Array) -> Array:
    """The density at any points, by interpolating its logarithm."""
    log_densities, valid = _log_density(marginal, bounds)
    u = jnp.nan_to_num(marginal.coordinates[0], nan=np.inf)
    first, last = jnp.min(jnp.where(valid, u, np.inf)), jnp.max(jnp.where(valid, u, -np.inf))
    low, high = bounds.ends
    inside = (x > low) & (x < high)
    where = jnp.clip(bounds.unconstrain(jnp.where(inside, x, bounds.constrain(marginal.centre[0]))), first, last)
    where = jnp.where(inside, where, jnp.where(x >= high, last, first))
    floor = jnp.min(jnp.where(valid, log_densities, np.inf))
    values = jnp.vectorize(lambda point: interpolate(u, jnp.maximum(log_densities, floor), point))(where)
    return jnp.where((x >= low) & (x <= high) & (jnp.abs(x) < np.inf), jnp.exp(values), 0 * jnp.sign(x))
