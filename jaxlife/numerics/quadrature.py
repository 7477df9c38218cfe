"""A grid of weighted nodes, on which functions are evaluated and averaged by the checked trapezoid rule."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.backend.elementary import bounded_exp, log_of_total
from jaxlife.backend.modes import on_accelerator, on_grid, rough_integrals
from jaxlife.backend.simplify import simplified
from jaxlife.backend.tracing import largest_array_in
from jaxlife.core.arrays import Scalar, ValuesLike, is_single
from jaxlife.core.status import Answer, Status, status_where
from jaxlife.core.tree import Node, replace, static
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.safe_nodes import with_safe_derivatives
from jaxlife.numerics.trapezoid import TrapezoidSum, beside_a_hole, border, rim

SLAB = 1 << 18  # the most elements, nodes times rows of data, that one sample evaluates at once
_DIVERGENT_EDGE = 1e-3  # with this share of a sum at the edge of a long grid, the integral is taken to be infinite
INTEGRAL = 128  # a function of a node that works on so many numbers is evaluated only where it matters
_WEIGHTLESS, _LIGHT = -36.0, -27.0  # log shares. The nodes that are left out then count as the edge of the grid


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
    exposed: Array | None = None  # of a short grid, from `beside_a_hole`

    def where(self, known: Array) -> tuple["Grid", Array]:
        """The grid without the nodes at which an integrand could not be evaluated, and a status."""
        restricted = replace(self, log_weight=jnp.where(known, self.log_weight, -np.inf))
        if self.checks is None or not self.checks.probes:
            return restricted, status_where(~jnp.any(known), Status.UNDEFINED)
        if known.ndim > 1:  # a formula often fails in a far corner, which hides nothing if its neighbours hold nothing
            inside = optimization_barrier((restricted.log_weight > -np.inf).astype(self.log_weight.dtype).ravel())
            exposed = optimization_barrier(beside_a_hole(inside, known.shape, self.checks.probes + 1))
            return replace(restricted, exposed=exposed), status_where(jnp.sum(inside) == 0, Status.INACCURATE)
        # On a line only a probe may fail. Otherwise a grid that can find its own edge has to look at what is hidden.
        hidden = ~known & (self.log_weight != -np.inf) & ~rim(known.shape, self.checks.probes)
        return restricted, status_where(jnp.any(hidden), Status.INACCURATE)

    def total(self, terms: Array, infinite: Status, signed: bool = False) -> Answer:
        """The sum of the terms, and a status, which is `infinite` if the edge dominates."""
        if self.checks is None:
            return Answer(jnp.sum(terms), status_where(False, infinite))
        if self.checks.probes:
            found, far = TrapezoidSum.of_probed(terms, self.checks.probes, self.exposed, signed)
            runaway = far > found.size / 2
        else:
            found = TrapezoidSum.of(terms, border(self.log_weight > -np.inf), signed)
            runaway = found.edge > _DIVERGENT_EDGE * found.size
        least = 1e-5 if is_single(terms) else 0
        accurate = found.is_dense(max(self.checks.tolerance, 10 * least)) & found.is_wide(max(self.checks.edge, least))
        status = status_where(~accurate, Status.INACCURATE)
        return Answer(found.total, status_where(runaway | (found.size == np.inf), infinite, status))

    def log_weight_at_edge(self) -> Scalar:
        """The largest among the outermost nodes, and the probes beyond them."""
        outermost = rim(self.log_weight.shape, 1 + (self.checks.probes if self.checks else 0))
        return jnp.max(jnp.where(outermost, self.log_weight, -np.inf))

    def scaled_terms(self, values: ValuesLike) -> tuple[Scalar, Array]:
        """The log of the largest of weight · exp(values), and each of them over that one."""
        # With a sum of its own for the maximum, `exp` does not overwrite its input, which LLVM would not vectorise.
        log_weight = lax.stop_gradient(self.log_weight)
        top = jnp.max(
            (optimization_barrier(log_weight) if log_weight.ndim > 1 else log_weight) + lax.stop_gradient(values)
        )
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


def _evaluate(
    function: Callable[[Vector], Array], coordinates: Vector, centre: Vector, log_weight: Array | None, cost: int
) -> Array:
    """Without weights, the function is the log density itself."""
    frozen = lax.stop_gradient((function, coordinates))
    with on_grid(True):
        size = 1 if log_weight is None or cost == 1 else largest_array_in(frozen[0], centre)
        cost = max(cost, size)
        if size >= INTEGRAL and log_weight is not None and log_weight.ndim > 1 and not on_accelerator.value:
            values = _where_it_matters(*frozen, lax.stop_gradient(log_weight), size)
        else:
            values = _at_nodes(cost, True, *frozen)
    logs = lax.stop_gradient(values if log_weight is None else log_weight)
    logs = jnp.where(jnp.isfinite(logs), logs, -np.inf)
    matters = jnp.isfinite(values) & (logs > jnp.max(logs) - (40 if is_single(values) else 150))
    integrand = Partial(functools.partial(_at_nodes, cost, False), function)
    return with_safe_derivatives(values, integrand, lax.stop_gradient(coordinates), matters, centre)


def _where_it_matters(function: Callable[[Vector], Array], coordinates: Vector, log_weight: Array, size: int) -> Array:
    """A function that is itself an integral of `size` terms, node by node. It is NaN at the nodes without weight.

    It is first taken with few nodes of its own, and again with all of them where that gives no value.
    """
    points = tuple(jnp.broadcast_to(u, log_weight.shape).ravel() for u in coordinates)
    example, shares = tuple(u[0] for u in points), (log_weight - jnp.max(log_weight)).ravel()
    with rough_integrals(True):
        rough = simplified(function, example, last_derivative=True)
    exact = simplified(function, example, last_derivative=True) if largest_array_in(rough, example) < size else None

    def at(node: tuple[Vector, Scalar]) -> Scalar:
        point, share = node
        value = lax.cond(share > _WEIGHTLESS, rough, lambda point: point[0] * np.nan, point)
        return value if exact is None else lax.cond(jnp.isnan(value) & (share > _LIGHT), exact, lambda _: value, point)

    return lax.map(at, (points, shares)).reshape(log_weight.shape)


def _at_nodes(cost: int, last_derivative: bool, function: Callable[[Vector], Array], coordinates: Vector) -> Array:
    # Where exp(u) underflows, values and derivatives are finite only because the simplified code takes its log as u.
    at_node = simplified(function, tuple(u.ravel()[0] for u in coordinates), last_derivative=last_derivative)
    return over_nodes(at_node, coordinates, cost)
