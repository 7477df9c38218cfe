"""Laying quadrature nodes over a posterior."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.inference.bayes.laplace import LaplaceApproximation, LogPosterior
from jaxlife.inference.bayes.rules import GRID_LEVELS, SINGLE_SAMPLE_LEVEL, GaussLaguerre, Resolution, Rule
from jaxlife.numerics.arrays import Scalar, float_dtype, is_single
from jaxlife.numerics.linalg import Vector, apply, cholesky, factor
from jaxlife.numerics.newton import curvature_floor, newton
from jaxlife.numerics.quadrature import Grid, along, sinh_nodes
from jaxlife.numerics.status import Code, Status, first_fault, status_where
from jaxlife.numerics.tree import Node, replace, static
from jaxlife.numerics.xla import log, quick_jit


class LaidGrid(NamedTuple):
    grid: Grid  # with weights that sum to one
    log_evidence: Scalar
    status: Code


class _Axes(Node):
    """The axes of a grid: the coordinates in some order, or directions from the mode."""

    log_posterior: LogPosterior
    origin: Vector
    basis: Array | None
    order: tuple[int, ...] = static()

    def coordinates(self, v: Vector) -> Vector:
        if self.basis is None:
            return tuple(v[self.order.index(i)] for i in range(len(v)))
        basis = self.basis
        return tuple(start + sum(basis[i, j] * x for j, x in enumerate(v)) for i, start in enumerate(self.origin))

    def given(self, outer: Vector, inner: Vector) -> Array:
        return self.log_posterior(self.coordinates((*outer, *inner)))


@functools.partial(quick_jit, static_argnums=(1, 2))
def lay_grid(laplace: LaplaceApproximation, rule: Rule, first: int = 0, slope: Array | None = None) -> LaidGrid:
    """Lay a rule over a posterior.

    The coordinate `first` is the outermost axis, which gives its marginal. If `slope`, the gradient of a target,
    is given, the innermost axis runs where that target changes most, and the others where it hardly does.
    """
    log_posterior, dtype = laplace.log_posterior, float_dtype(laplace.mode)
    size = len(laplace.mode)
    order = (first, *(i for i in range(size) if i != first))
    if isinstance(rule, GaussLaguerre):
        grid = _laguerre(laplace, rule.nodes, order)
    else:
        frozen = lax.stop_gradient(laplace)
        if slope is None:
            axes = _Axes(frozen.log_posterior, frozen.mode, None, order)
            centre = tuple(frozen.mode[i] for i in order)
            spreads = tuple(jnp.sqrt(frozen.covariance[i, i]) for i in order)
        else:
            axes = _Axes(
                frozen.log_posterior, frozen.mode, _aligned(frozen.covariance, lax.stop_gradient(slope)), order
            )
            centre, spreads = (jnp.zeros((), dtype),) * size, (jnp.ones((), dtype),) * size
        v, log_widths = _nested(axes, rule, (), centre, spreads[0]) if rule.nested else _tensor(rule, centre, spreads)
        grid = Grid(axes.coordinates(v), None, log_widths, frozen.mode, rule.checks)  # type: ignore[arg-type]
    log_terms = grid.evaluate(log_posterior, cost=evaluation_cost(log_posterior)) + sum(grid.log_widths)
    grid, evaluated = replace(grid, log_weight=log_terms).where(log_terms < np.inf)
    # Mass at the edge of a short grid only shows that a longer one is needed.
    short = isinstance(rule, Resolution) and rule.reach < GRID_LEVELS[size][SINGLE_SAMPLE_LEVEL[size]].reach
    log_mass, summed = grid.log_mean_exp(0, Status.INACCURATE if short else Status.IMPROPER)
    log_evidence = log_mass + sum(prior.log_density_constant() for prior in log_posterior.priors)
    status = first_fault(evaluated, summed, status_where(~jnp.isfinite(log_mass), Status.UNDEFINED))
    return LaidGrid(replace(grid, log_weight=grid.log_weight - log_mass), log_evidence, status)


def evaluation_cost(log_posterior: LogPosterior) -> int:
    """Roughly how many elements one evaluation of the objective works on."""
    return max(math.prod(leaf.shape) for leaf in jax.tree.leaves(log_posterior))


def _tensor(rule: Resolution, centre: Vector, spreads: Vector) -> tuple[Vector, Vector]:
    dtype, size = centre[0].dtype, len(centre)
    # The probes lie so far out that a moment which fails to exist shows there, if floats can show it at all.
    far = np.array([8.0, 60.0 if is_single(centre[0]) else 600.0])[2 - rule.checks.probes :]
    axes, widths = [], []
    for axis, (count, middle, spread) in enumerate(zip(rule.nodes, centre, spreads, strict=True)):
        z, log_width = sinh_nodes(count, rule.reach, rule.core)
        extra = np.concatenate([-far[::-1], 0 * z, far])
        z, log_width = np.pad(z, far.size, mode="edge"), np.pad(log_width, far.size)
        axes.append(along(middle + spread * z.astype(dtype) + extra.astype(dtype), axis, size))
        widths.append(along(log(spread) + log_width.astype(dtype), axis, size))
    return tuple(axes), tuple(widths)


def _nested(axes: _Axes, rule: Resolution, outer: Vector, mode: Vector, spread: Array) -> tuple[Vector, Vector]:
    """The nodes of the remaining axes at one node of the `outer` ones, where they have this `mode` and `spread`."""
    z, log_width = (part.astype(spread.dtype) for part in sinh_nodes(rule.nodes[len(outer)], rule.reach, rule.core))
    nodes, log_widths = mode[0] + spread * z, log(spread) + log_width
    if len(mode) == 1:
        return (nodes,), (log_widths,)
    modes, spreads = _follow_ridge(axes, outer, nodes, mode[1:])
    inner, inner_widths = jax.vmap(lambda x, m, s: _nested(axes, rule, (*outer, x), m, s))(nodes, modes, spreads)
    return (along(nodes, 0, len(mode)), *inner), (along(log_widths, 0, len(mode)), *inner_widths)


def _follow_ridge(axes: _Axes, outer: Vector, nodes: Array, start: Vector) -> tuple[Vector, Array]:
    """The conditional mode and spread at each node, going outwards so that each search starts from the last."""

    def step(previous: Vector, node: Array) -> tuple[Vector, Any]:
        peak = newton(Partial(_Axes.given, axes, (*outer, node)), previous, max_steps=20, tolerance=1e-2)
        variance = factor(peak.curvature, curvature_floor(node)).solve([1.0] + [0.0] * (len(previous) - 1))[0]
        return peak.point, (peak.point, jnp.sqrt(variance))

    half = nodes.shape[0] // 2
    sides = jnp.stack([nodes[:half][::-1], nodes[half:]])
    found = jax.vmap(lambda side: lax.scan(step, start, side)[1])(sides)
    return jax.tree.map(lambda both: jnp.concatenate([both[0, ::-1], both[1]]), found)


def _aligned(covariance: Array, slope: Array) -> Array:
    """Directions of unit posterior variance. The last follows the slope; a Householder reflection puts it there."""
    root = cholesky(covariance)
    direction = apply(root.T, slope)
    direction /= jnp.max(jnp.abs(direction))
    last = np.eye(slope.shape[0], dtype=slope.dtype)[-1]
    direction = jnp.where(jnp.all(jnp.isfinite(direction)), direction / jnp.sqrt(jnp.sum(direction**2)), last)
    normal = direction + jnp.where(direction[-1] < 0, -last, last)
    return root - apply(root, normal)[:, None] * normal[None, :] * (2 / jnp.sum(normal**2))


def _laguerre(laplace: LaplaceApproximation, count: int, order: tuple[int, ...]) -> Grid:
    nodes, weights = np.polynomial.laguerre.laggauss(count)
    dtype, size = float_dtype(laplace.mode), len(order)
    coordinates: list[Any] = [None] * size
    widths = []
    for axis, i in enumerate(order):
        bounds = lax.stop_gradient(laplace.log_posterior.space.bounds[i])
        u = bounds.unconstrain(jnp.asarray(nodes.astype(dtype)))  # NaN outside the prior's support
        coordinates[i] = along(u, axis, size)
        widths.append(along((np.log(weights) + nodes).astype(dtype) - bounds.log_slope(u), axis, size))
    return Grid(tuple(coordinates), None, tuple(widths), laplace.mode, None)  # type: ignore[arg-type]
