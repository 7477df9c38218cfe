"""Laying quadrature nodes over a posterior."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.backend.barriers import barrier_on_vectors, optimization_barrier
from jaxlife.backend.elementary import bounded_exp, log
from jaxlife.backend.jit import quick_jit
from jaxlife.backend.tracing import work_on_each
from jaxlife.core.arrays import CountLike, Flag, Matrix, Scalar, float_dtype
from jaxlife.core.status import Code, Status, first_fault, status_where
from jaxlife.core.tree import replace
from jaxlife.inference.bayes import invalid_mass
from jaxlife.inference.bayes.integration_rules import (
    GRID_LEVELS,
    SINGLE_SAMPLE_LEVEL,
    GaussLaguerre,
    Layout,
    Resolution,
    Rule,
)
from jaxlife.inference.bayes.laplace import LaplaceApproximation, LogPosterior
from jaxlife.numerics.derivatives import gradient
from jaxlife.numerics.linalg import Vector, apply, cholesky, factor
from jaxlife.numerics.newton import curvature_floor, newton
from jaxlife.numerics.quadrature import Grid, over_nodes
from jaxlife.numerics.trapezoid import along, sinh_nodes
from jaxlife.priors import Joint

_SIDE = 2.0  # the skewness is read from the density this many standard deviations from the mode
_LEAST_BEND, _MOST_BEND = 0.01, 0.3  # less would lose digits, and more would cut off the short tail
_SEEN_WITHIN = 2.0  # standard deviations. With a node so near a mode, the checks of the sums can judge it
_HIDDEN_BY_EDGE = -5.0  # a log share. It is a loose bound, since the likelihood falls much further
_FAR, _NO_MASS = 30.0, -20.0  # an improper posterior has more than this log share at some node so far from its mode


class LaidGrid(NamedTuple):
    grid: Grid  # with weights that sum to one
    log_evidence: Scalar
    status: Code


class Axes(NamedTuple):
    """The point at v is origin + basis · v. The mode lies at `centre`, with these standard deviations."""

    origin: Vector
    basis: Matrix
    centre: Vector
    spreads: Vector

    @staticmethod
    @quick_jit
    def with_outermost(laplace: LaplaceApproximation, first: CountLike) -> "Axes":
        """The coordinates themselves, with one of them outermost, so that the grid gives its marginal."""
        axis, mode = np.arange(len(laplace.mode), dtype=np.int32), jnp.stack(laplace.mode)
        order = jnp.where(axis == 0, first, axis - (axis <= first).astype(np.int32))
        spreads = jnp.sqrt(jnp.diagonal(laplace.covariance))[order]
        return Axes(
            tuple(0 * mode), (axis[:, None] == order[None, :]).astype(mode.dtype), tuple(mode[order]), tuple(spreads)
        )

    @staticmethod
    @quick_jit
    def along_target(laplace: LaplaceApproximation, target: Callable[[Vector], Scalar]) -> "Axes":
        """The innermost axis runs where a target changes most, and the others where it hardly does."""
        ascent = gradient(lax.stop_gradient(target), laplace.mode)
        zeros = jnp.zeros_like(ascent)
        return Axes(laplace.mode, _aligned(laplace.covariance, ascent), tuple(zeros), tuple(zeros + 1))

    def coordinates(self, v: Vector) -> Vector:
        return tuple(start + sum(self.basis[i, j] * x for j, x in enumerate(v)) for i, start in enumerate(self.origin))


def needs_axes(laplace: LaplaceApproximation, rule: Rule) -> bool:
    """Whether the rule takes a grid of its own for the quantiles of each target."""
    return isinstance(rule, Resolution) and rule.layout is Layout.NESTED and len(laplace.mode) > 1


def _given(log_posterior: LogPosterior, axes: Axes, outer: Vector, inner: Vector) -> Scalar:
    return log_posterior(axes.coordinates((*outer, *inner)))


@functools.partial(quick_jit, static_argnums=1)
def lay_grid(laplace: LaplaceApproximation, rule: Rule, axes: Axes | None = None) -> LaidGrid:
    """Lay a rule over a posterior. A nested one needs `axes`."""
    log_posterior, frozen, size = laplace.log_posterior, lax.stop_gradient(laplace), len(laplace.mode)
    if isinstance(rule, GaussLaguerre):
        coordinates, log_widths = _laguerre(frozen, rule.nodes)
    elif axes is None:  # with one axis, a nested grid is a tensor grid too
        place = {Layout.SHEARED: _sheared, Layout.SKEWED: _skewed}.get(rule.layout, _tensor)
        coordinates, log_widths = place(frozen, rule)
    else:
        axes = lax.stop_gradient(axes)
        v, log_widths = _nested(Partial(_given, frozen.log_posterior, axes), rule, (), axes.centre, axes.spreads[0])
        coordinates = axes.coordinates(v)
    grid = Grid(coordinates, None, log_widths, frozen.mode, getattr(rule, "checks", None))  # type: ignore[arg-type]
    log_terms = grid.evaluate(log_posterior, cost=evaluation_cost(log_posterior)) + sum(grid.log_widths)
    log_terms = barrier_on_vectors(log_terms)
    grid, evaluated = replace(grid, log_weight=log_terms).where(log_terms < np.inf)
    # Mass at the edge of a short grid only shows that a longer one is needed.
    short = isinstance(rule, Resolution) and rule.reach < GRID_LEVELS[size][SINGLE_SAMPLE_LEVEL[size]].reach
    log_mass, summed = grid.log_mean_exp(0, Status.INACCURATE if short else log_posterior.if_unbounded)
    log_evidence = log_mass + sum(prior.log_density_constant() for prior in log_posterior.priors)
    grid = replace(grid, log_weight=grid.log_weight - log_mass)
    if any(isinstance(prior, Joint) for prior in log_posterior.priors):  # its cliff is an edge too, but a near one
        far = functools.reduce(
            jnp.logical_or, (jnp.abs(u - at) > _FAR for u, at in zip(coordinates, frozen.mode, strict=True))
        )
        compact = jnp.max(jnp.where(far, grid.log_weight, -np.inf)) < _NO_MASS
        summed = status_where((summed == Status.IMPROPER.value) & compact, Status.INACCURATE, summed)
    missed = status_where(_may_miss_a_mode(frozen, lax.stop_gradient(grid)), Status.INACCURATE)
    invalid = invalid_mass.on_grid(log_posterior, grid)
    status = first_fault(invalid, evaluated, missed, summed, status_where(~jnp.isfinite(log_mass), Status.UNDEFINED))
    return LaidGrid(grid, log_evidence, status)


def _may_miss_a_mode(laplace: LaplaceApproximation, grid: Grid) -> Flag | bool:
    if laplace.other is not None:
        offsets = [u - there for u, there in zip(grid.coordinates, laplace.other.point, strict=True)]
        squares = sum(
            laplace.other.curvature[i, j] * a * b for i, a in enumerate(offsets) for j, b in enumerate(offsets)
        )
        return ~jnp.any(squares < _SEEN_WITHIN**2)
    if laplace.conflict is None:
        return False
    # Beyond the edge, where the likelihood falls, the density can rise again by no more than the prior does.
    return grid.log_weight_at_edge() + laplace.conflict > _HIDDEN_BY_EDGE


def evaluation_cost(log_posterior: LogPosterior) -> int:
    """Roughly how many elements one evaluation of the objective works on."""
    return max(math.prod(leaf.shape) for leaf in jax.tree.leaves(log_posterior))


def _probed_nodes(rule: Resolution, axis: int, dtype: np.dtype) -> list[np.ndarray]:
    """Along one axis: the nodes in standard deviations, the logs of their widths, and the offsets of the probes.

    The probes lie so far out that a moment which fails to exist shows there, if floats can show it at all.
    """
    far = np.array([8.0, 60.0 if dtype == np.float32 else 600.0])[2 - rule.checks.probes :]
    z, log_width = sinh_nodes(rule.nodes[axis], (axis and rule.inner_reach) or rule.reach, rule.core)
    parts = np.pad(z, far.size, mode="edge"), np.pad(log_width, far.size), np.concatenate([-far[::-1], 0 * z, far])
    return [along(part.astype(dtype), axis, len(rule.nodes)) for part in parts]


def _tensor(laplace: LaplaceApproximation, rule: Resolution) -> tuple[Vector, Vector]:
    coordinates, log_widths = [], []
    for axis, middle in enumerate(laplace.mode):
        z, log_width, offsets = _probed_nodes(rule, axis, middle.dtype)
        spread = jnp.sqrt(laplace.covariance[axis, axis])
        middle, spread, log_spread = optimization_barrier(
            (middle, spread, log(spread))
        )  # or a GPU stores masks of the grid
        coordinates.append(middle + spread * z + (offsets if rule.checks.probes else 0))
        log_widths.append(log_spread + log_width)
    return tuple(coordinates), tuple(log_widths)


def _skewed(laplace: LaplaceApproximation, rule: Resolution) -> tuple[Vector, Vector]:
    """In z, with u = (1 - exp(-bend z)) / bend, the log of a gamma variable is nearly normal."""
    (mode,), spread = laplace.mode, jnp.sqrt(laplace.covariance[0, 0])
    sides = mode + spread * np.array([-_SIDE, _SIDE], mode.dtype)
    below, above = over_nodes(laplace.log_posterior, (sides,), evaluation_cost(laplace.log_posterior))
    bend = jnp.clip(jnp.nan_to_num((below - above) / _SIDE**3), -_MOST_BEND, _MOST_BEND)
    bend = optimization_barrier(jnp.where(jnp.abs(bend) < _LEAST_BEND, _LEAST_BEND, bend))
    z, log_width, offsets = _probed_nodes(rule, 0, mode.dtype)
    return (mode + spread / bend * (1 - bounded_exp(-bend * z)) + offsets,), (log(spread) + log_width - bend * z,)


def _sheared(laplace: LaplaceApproximation, rule: Resolution) -> tuple[Vector, Vector]:
    """Each axis at its conditional mean and spread, given the outer ones. Work on those alone is not repeated."""
    order = _costliest_first(laplace)
    root = cholesky(laplace.covariance[np.ix_(order, order)])
    coordinates: dict[int, Array] = {}
    scores: list[np.ndarray] = []
    log_widths = []
    for axis, index in enumerate(order):
        z, log_width, offsets = _probed_nodes(rule, axis, root.dtype)
        middle, spread = (
            laplace.mode[index] + sum(root[axis, j] * outer for j, outer in enumerate(scores)),
            root[axis, axis],
        )
        coordinates[index] = middle + spread * z + offsets
        scores.append(z)
        log_widths.append(log(spread) + log_width)
    return tuple(coordinates[index] for index in range(len(order))), tuple(log_widths)


def _costliest_first(laplace: LaplaceApproximation) -> list[int]:
    """The coordinates, by how much of the likelihood's work depends on each one alone."""
    savings = work_on_each(laplace.log_posterior, laplace.mode)
    return sorted(range(len(savings)), key=lambda index: -savings[index])


def _nested(
    given: Callable[[Vector, Vector], Scalar], rule: Resolution, outer: Vector, mode: Vector, spread: Array
) -> tuple[Vector, Vector]:
    """The nodes of the remaining axes at one node of the `outer` ones, where they have this `mode` and `spread`."""
    z, log_width = (part.astype(spread.dtype) for part in sinh_nodes(rule.nodes[len(outer)], rule.reach, rule.core))
    nodes, log_widths = mode[0] + spread * z, log(spread) + log_width
    if len(mode) == 1:
        return (nodes,), (log_widths,)
    modes, spreads = _follow_ridge(given, outer, nodes, mode[1:])
    inner, inner_widths = jax.vmap(lambda x, m, s: _nested(given, rule, (*outer, x), m, s))(nodes, modes, spreads)
    return (along(nodes, 0, len(mode)), *inner), (along(log_widths, 0, len(mode)), *inner_widths)


def _follow_ridge(
    given: Callable[[Vector, Vector], Scalar], outer: Vector, nodes: Array, start: Vector
) -> tuple[Vector, Array]:
    """The conditional mode and spread at each node, going outwards so that each search starts from the last."""

    def step(previous: Vector, node: Array) -> tuple[Vector, tuple[Vector, Scalar]]:
        peak = newton(Partial(operator.call, given, (*outer, node)), previous, max_steps=20, tolerance=1e-2)
        variance = factor(peak.curvature, curvature_floor(node)).solve([1.0] + [0.0] * (len(previous) - 1))[0]  # type: ignore[arg-type]
        return tuple(peak.point), (tuple(peak.point), jnp.sqrt(variance))

    half = nodes.shape[0] // 2
    sides = jnp.stack([nodes[:half][::-1], nodes[half:]])
    found = jax.vmap(lambda side: lax.scan(step, start, side)[1])(sides)
    return jax.tree.map(lambda both: jnp.concatenate([both[0, ::-1], both[1]]), found)


def _aligned(covariance: Array, ascent: Array) -> Array:
    """Directions of unit posterior variance. The last follows the gradient; a Householder reflection puts it there."""
    root = cholesky(covariance)
    direction = apply(root.T, ascent)
    direction /= jnp.max(jnp.abs(direction))
    last = np.eye(ascent.shape[0], dtype=ascent.dtype)[-1]
    direction = jnp.where(jnp.all(jnp.isfinite(direction)), direction / jnp.sqrt(jnp.sum(direction**2)), last)
    normal = direction + jnp.where(direction[-1] < 0, -last, last)
    return root - apply(root, normal)[:, None] * normal[None, :] * (2 / jnp.sum(normal**2))


def _laguerre(laplace: LaplaceApproximation, count: int) -> tuple[Vector, Vector]:
    nodes, weights = np.polynomial.laguerre.laggauss(count)
    dtype, size = float_dtype(laplace.mode), len(laplace.mode)
    coordinates, log_widths = [], []
    for axis, bounds in enumerate(laplace.log_posterior.space.bounds):
        u = bounds.unconstrain(jnp.asarray(nodes.astype(dtype)))  # NaN outside the prior's support
        coordinates.append(along(u, axis, size))
        log_widths.append(along((np.log(weights) + nodes).astype(dtype) - bounds.log_jacobian(u), axis, size))
    return tuple(coordinates), tuple(log_widths)
