"""The trapezoid rule on a grid of nodes, with checks of its own accuracy.

For a smooth integrand that dies away, the rule's error falls exponentially with the number of nodes. Two things
can go wrong, and both show in the terms. If the nodes are too sparse, every second node gives another sum. If the
grid is too short, or the integral is infinite, the terms at its edge are not negligible.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.elementary import bounded_exp, log_of_total, short_code
from jaxlife.backend.simplify import simplified
from jaxlife.backend.xla import stored
from jaxlife.core.arrays import Column, Scalar, ValuesLike, is_single
from jaxlife.core.status import Answer, Status, status_where
from jaxlife.core.tree import Node, replace, static
from jaxlife.numerics.linalg import Vector

SLAB = 1 << 18  # the most elements, nodes times rows of data, that one sample evaluates at once
_DIVERGENT_EDGE = 1e-3  # with this share of a sum at the edge of a long grid, the integral is taken to be infinite


def sinh_nodes(count: int, reach: float, core: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes out to ±reach and the logs of their widths: evenly spaced within ±core, and geometrically beyond."""
    t, step = np.linspace(-1, 1, count, retstep=True)
    stretch = math.asinh(reach / core)
    return core * np.sinh(stretch * t), np.log(core * stretch * step * np.cosh(stretch * t))


def along(vector: Any, axis: int, ndim: int) -> Any:
    """A vector shaped to broadcast along one axis."""
    return vector.reshape([-1 if i == axis else 1 for i in range(ndim)])


class Checks(NamedTuple):
    """How the sums over a grid are judged."""

    tolerance: float  # for the gap to the rule with every second node; the rule's own error is near its square
    edge: float  # for the share of the sum that lies at the edge of the grid
    probes: int = 0  # so many nodes at each end of each axis lie far out, only to see if the integrand rises again
    series: float = 0.0  # for the last terms of a distribution function's series, where that is used


class Grid(Node):
    """Nodes, and the share of a density at each. Without `checks`, sums are taken on trust."""

    coordinates: Vector  # each broadcasts to the shape of the grid
    log_weight: Float[Array, "*nodes"]  # -inf where the density could not be evaluated
    log_widths: Vector  # for each axis, the log spacing of its nodes
    centre: Vector  # a point where everything is well behaved
    checks: Checks | None = static()
    exposed: Array | None = None  # of a short grid, from `_beside_a_hole`

    def where(self, known: Array) -> tuple["Grid", Array]:
        """The grid without the nodes at which an integrand could not be evaluated, and a status."""
        restricted = replace(self, log_weight=jnp.where(known, self.log_weight, -np.inf))
        if self.checks is None or not self.checks.probes:
            return restricted, status_where(~jnp.any(known), Status.UNDEFINED)
        if known.ndim > 1:  # a formula often fails in a far corner, which hides nothing if its neighbours hold nothing
            inside = stored((restricted.log_weight > -np.inf).astype(self.log_weight.dtype).ravel())
            exposed = stored(_beside_a_hole(inside, known.shape, self.checks.probes + 1))
            return replace(restricted, exposed=exposed), status_where(jnp.sum(inside) == 0, Status.INACCURATE)
        # On a line only a probe may fail. Otherwise a grid that can find its own edge has to look at what is hidden.
        hidden = ~known & (self.log_weight != -np.inf) & ~_rim(known.shape, self.checks.probes)
        return restricted, status_where(jnp.any(hidden), Status.INACCURATE)

    def total(self, terms: Array, infinite: Status, signed: bool = False) -> Answer:
        """The sum of the terms, and a status, which is `infinite` if the edge dominates."""
        if self.checks is None:
            return Answer(jnp.sum(terms), status_where(False, infinite))
        if self.checks.probes:  # a small grid, summed in all the ways at once
            patterns = _patterns(terms.shape, self.checks.probes).astype(terms.dtype)

            def sums(values: Array) -> Array:  # on a CPU, faster than a product of matrices
                return jnp.sum(patterns * values[None, :], axis=-1)

            # Only the flat terms are read. In the grid's shape they could overwrite their input, in scalar code.
            flat = stored(terms.ravel())
            sizes = stored(jnp.abs(flat)) if signed else flat
            total, *others = sums(flat)
            size, edge, probes = sums(sizes)[:3] if signed else (total, *others[:2])
            half_grid_errors, runaway = others[2:], probes > size / 2
            if self.exposed is not None:
                row = math.prod(terms.shape[1:])
                edge += stored(jnp.sum(self.exposed * sizes[row:-row]))
        else:
            sizes = jnp.abs(terms) if signed else terms
            total, size = jnp.sum(terms), jnp.sum(sizes)
            edge = jnp.sum(jnp.where(_border(self.log_weight > -np.inf), sizes, 0))
            half_grid_errors = [jnp.sum(terms * alternating(terms, axis)) for axis in range(terms.ndim)]
            runaway = edge > _DIVERGENT_EDGE * size
        least = 1e-5 if is_single(terms) else 0
        dense = sum(map(jnp.abs, half_grid_errors)) <= max(self.checks.tolerance, 10 * least) * size
        wide = edge <= max(self.checks.edge, least) * size
        accuracy = status_where(~(dense & wide), Status.INACCURATE)
        return Answer(total, status_where(runaway | (size == np.inf), infinite, accuracy))

    def log_weight_at_edge(self) -> Scalar:
        """The largest among the outermost nodes, and the probes beyond them."""
        rim = _rim(self.log_weight.shape, 1 + (self.checks.probes if self.checks else 0))
        return jnp.max(jnp.where(rim, self.log_weight, -np.inf))

    def scaled_terms(self, values: ValuesLike) -> tuple[Scalar, Array]:
        """The log of the largest of weight · exp(values), and each of them over that one."""
        # With a sum of its own for the maximum, `exp` does not overwrite its input, which LLVM would not vectorise.
        log_weight = lax.stop_gradient(self.log_weight)
        top = jnp.max((stored(log_weight) if log_weight.ndim > 1 else log_weight) + lax.stop_gradient(values))
        return top, bounded_exp(self.log_weight + values - top)

    def log_mean_exp(self, values: ValuesLike, infinite: Status) -> Answer:
        """The log of the weighted sum of exp(values), for finite values, and a status."""
        top, terms = self.scaled_terms(values)
        total, status = self.total(terms, infinite)
        return Answer(top + log_of_total(total), status)

    def evaluate(self, function: Callable[[Vector], Array], cost: int = 1) -> Array:
        """A pytree function at every node, in the shape of the grid. `cost` is its size in elements."""
        if len(self.coordinates) == 1 and self.checks is not None and not self.checks.probes:
            return self._evaluate_continued(function, cost)
        values = _evaluate(function, self.coordinates, self.centre, self.log_weight, cost)
        return jnp.broadcast_to(values, jnp.broadcast_shapes(*(u.shape for u in self.coordinates)))

    def _evaluate_continued(self, function: Callable[[Vector], Array], cost: int) -> Array:
        """Where exp(u) underflows, continue the function as a straight line in u, as a power law is.

        A vague gamma prior leaves half of its mass down there if no unit fails.
        """
        (u,) = self.coordinates
        far, near = (-80.0, -70.0) if is_single(u) else (-650.0, -600.0)
        log_weight = self.log_weight
        if log_weight is not None:  # the two anchors matter as much as the nodes that they stand for
            log_weight = jnp.append(log_weight, jnp.full(2, jnp.max(jnp.where(u < far, log_weight, -np.inf))))
        values = _evaluate(function, (jnp.append(u, np.array([far, near], u.dtype)),), self.centre, log_weight, cost)
        values, anchors = values[:-2], values[-2:]
        sizes = jnp.abs(anchors)  # they are far apart for 1 / x, and for a huge multiple of x
        straight = jnp.all(sizes < np.inf) & (sizes[0] <= 2 * sizes[1]) & (sizes[1] <= 2 * sizes[0] + 1e3)
        lost = (u < far) & ~jnp.isfinite(values) & straight
        anchors = jnp.where(jnp.isfinite(anchors), anchors, 0)
        return jnp.where(lost, anchors[0] + (anchors[1] - anchors[0]) * ((u - far) / (near - far)), values)


def alternating(like: Column, axis: int) -> np.ndarray:
    """1, -1, 1, ... along an axis."""
    return along((1 - 2 * (np.arange(like.shape[axis]) % 2)).astype(like.dtype), axis, like.ndim)


def _rim(shape: tuple[int, ...], depth: int) -> np.ndarray:
    rim = np.ones(shape, bool)
    rim[(slice(depth, -depth),) * len(shape)] = False
    return rim


def _patterns(shape: tuple[int, ...], probes: int) -> np.ndarray:
    """Rows of weights: all nodes, the rim, the probes, and alternating signs along each axis and all."""
    ones = np.ones(shape)
    signs = [ones * alternating(ones, axis) for axis in range(len(shape))]
    signs += [math.prod(signs)] * (len(shape) > 1)  # a ridge that runs between the axes shows in a chequerboard
    return np.stack([ones, _rim(shape, probes + 1), _rim(shape, probes), *signs]).reshape(-1, ones.size)


def _border(inside: Array) -> Array:
    """The nodes that lack a neighbour."""
    padded = jnp.pad(inside, 1)
    core = [slice(1, -1)] * inside.ndim
    sides = (slice(None, -2), slice(2, None))
    neighbours = [padded[(*core[:axis], side, *core[axis + 1 :])] for axis in range(inside.ndim) for side in sides]
    return inside & ~functools.reduce(jnp.logical_and, neighbours)


def _beside_a_hole(inside: Column, shape: tuple[int, ...], depth: int) -> Column:
    """1 at the nodes that lack a neighbour, unless they are on the rim of this depth, whose terms count anyway.

    `inside` is the flat grid, with 1 where a node has a weight; the result leaves out its first and last row. Slices
    of one line of floats are vectorised on a CPU, where masks and padding are not.
    """
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    start, stop = strides[0], inside.size - strides[0]
    shifts = [side * stride for stride in strides for side in (-1, 1)]
    surrounded = functools.reduce(jnp.multiply, (inside[start + shift : stop + shift] for shift in shifts))
    return (~_rim(shape, depth)).astype(inside.dtype).ravel()[start:stop] * inside[start:stop] * (1 - surrounded)


def over_nodes(function: Callable[[Vector], Array], coordinates: Vector, cost: int) -> Array:
    """Map over one axis at a time, so that what depends on few coordinates is computed for few nodes."""
    if coordinates[0].ndim == 0:
        return function(coordinates)
    varying = [i for i, u in enumerate(coordinates) if u.shape[0] > 1]

    def inner(moving: list[Array]) -> Array:
        chosen = dict(zip(varying, moving, strict=True))
        return over_nodes(function, tuple(chosen[i] if i in chosen else u[0] for i, u in enumerate(coordinates)), cost)

    moving = [coordinates[i] for i in varying]
    nodes = math.prod(jnp.broadcast_shapes(*(u.shape for u in coordinates)))
    return jax.vmap(inner)(moving) if nodes * cost <= SLAB else lax.map(inner, moving)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _evaluate(function: Any, coordinates: Vector, centre: Vector, log_weight: Array | None, cost: int) -> Array:
    with short_code(False):  # this is where the time goes
        at_node = simplified(function, tuple(u.ravel()[0] for u in coordinates), last_derivative=True)
    return over_nodes(at_node, coordinates, cost)


@_evaluate.defjvp
def _evaluate_jvp(cost: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Far nodes overflow, and reverse mode would turn their zero weights into NaN. They are differentiated at
    # the centre instead, and then left out. Without weights, the function is the log density itself.
    function, coordinates, centre, log_weight = primals
    values = _evaluate(*primals, cost)
    heights = lax.stop_gradient(values if log_weight is None else log_weight)
    heights = jnp.where(jnp.isfinite(heights), heights, -np.inf)
    matters = jnp.isfinite(values) & (heights > jnp.max(heights) - (40 if is_single(values) else 150))
    safe = tuple(jnp.where(matters, u, middle) for u, middle in zip(coordinates, centre, strict=True))

    def at_safe_nodes(function: Any) -> Array:
        # Simplified as the values are: where exp(u) underflows, they are finite only because its log is taken as u.
        return over_nodes(simplified(function, tuple(u.ravel()[0] for u in safe)), safe, cost)

    _, tangent = jax.jvp(at_safe_nodes, (function,), (tangents[0],))
    return values, jnp.where(matters, tangent, 0)
