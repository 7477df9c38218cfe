"""The information and the duration of a test, as sums over its timeline that check their own accuracy.

A failure at the time x contributes g gᵀ to the information, where g is the gradient of the log hazard at x in the
parameters. With several causes, it contributes the mean of that over their own hazards. Censored units need no
term of their own: they only change when the failures fall.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlife.backend.bounded_jit import bounded_jit
from jaxlife.core.arrays import epsilon, is_single
from jaxlife.core.status import Answer, Status, nan_unless_ok, status_where
from jaxlife.core.tree import replace
from jaxlife.design.stages import matmul
from jaxlife.design.timeline import Timeline
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import invert_tails, log_tails
from jaxlife.distributions.causes import cause_labels, log_shares_at
from jaxlife.distributions.conditions import given
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.quadrature import alternating
from jaxlife.numerics.rows import Columns, Points

Integrand = Callable[[Any, Array], Array]  # a row of numbers for each log cumulative hazard


def scores(free: tuple[str, ...], subject: tuple[Distribution, Columns], log_cumhazard: Array) -> Array:
    """At each node, the gradient of the log hazard of each cause, times the root of its share, and of the log of H."""
    model, columns = subject
    # Times are measured from the threshold, to which the earliest of them would otherwise round.
    base, threshold = _without_threshold(given(model, columns))
    times = invert_tails(base, Tail(log_cum=log_cumhazard))

    def logs(values: Array) -> tuple[Array, Array]:
        moved, start = _without_threshold(given(replace(model, **dict(zip(free, values, strict=True))), columns))
        at = Points.of(times - (start - threshold))
        tail, shares = log_tails(moved, at), log_shares_at(moved, at) if cause_labels(type(moved)) else [0.0]
        parts = [*(tail.log_rate + share for share in shares), tail.log_cum], [*shares, 0.0]
        return tuple(
            jnp.stack([jnp.broadcast_to(x, times.shape) for x in one], axis=1, dtype=times.dtype) for one in parts
        )  # type: ignore[return-value]

    slopes, log_shares = jax.jacfwd(logs, has_aux=True)(jnp.stack([model.params[name] for name in free]))
    slopes *= jnp.exp(log_shares / 2)[:, :, None]
    return jnp.where(((times > 0) & (times < np.inf))[:, None], slopes.reshape(times.size, -1), np.nan)


def _without_threshold(dist: Distribution) -> tuple[Distribution, Any]:
    return type(dist).split_threshold(dist)


def of_hazards(values: Array, size: int) -> Float[Array, "nodes causes size"]:
    """Those among the `scores` that are of hazards."""
    return values.reshape(len(values), -1, size)[:, :-1]


def lifetimes(dist: Distribution, log_cumhazard: Array) -> Array:
    """The time at each node, as a column."""
    return invert_tails(dist, Tail(log_cum=log_cumhazard))[:, None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def evaluate(integrand: Integrand, power: int, dist: Any, at: Array, weights: Array) -> tuple[Array, Array]:
    """The integrand, which will be raised to `power`, and a 1 where it is known. Where it overflows both are 0."""
    values = integrand(dist, at)
    known = jnp.all(jnp.abs(values) < float(jnp.finfo(values.dtype).max) ** (0.9 / power), axis=1)
    return jnp.where(known[:, None], values, 0), known.astype(values.dtype)


@evaluate.defjvp
def _evaluate_jvp(integrand: Integrand, power: int, primals: Any, tangents: Any) -> Any:
    # Derivatives overflow at far nodes, and reverse mode would turn their zero weights into NaN. Those nodes are
    # differentiated at the heaviest one instead, and then left out.
    dist, at, weights = primals
    values, known = evaluate(integrand, power, *primals)
    sizes = weights[:, None] * jnp.abs(values) ** power
    matters = jnp.any(sizes > epsilon(sizes) / 100 * jnp.max(sizes, axis=0, keepdims=True), axis=1)
    heaviest = at[jnp.argmax(known * weights)]
    safe = jnp.where(matters, at, heaviest), jnp.where(matters, tangents[1], 0)
    _, change = jax.jvp(integrand, (dist, safe[0]), (tangents[0], safe[1]))
    return (values, known), (jnp.where(matters[:, None], change, 0), jnp.zeros_like(known))


def outer_total(weights: Array, slopes: Array) -> Array:
    """Σ weight · g gᵀ over the nodes and the causes."""
    weights, slopes = jnp.repeat(weights, slopes.shape[1]), slopes.reshape(-1, slopes.shape[2])
    total = matmul(slopes.T, weights[:, None] * slopes)
    return (total + total.T) / 2


@functools.partial(bounded_jit, static_argnums=0)
def information(free: tuple[str, ...], dist: Distribution, columns: Columns, line: Timeline) -> Answer:
    """The information matrix."""
    values, known = evaluate(functools.partial(scores, free), 2, (dist, columns), line.log_cumhazard, line.failures)
    of_rate, of_cumulative = of_hazards(values, len(free)), values[:, -len(free) :]
    sizes = jnp.sum(of_rate**2, axis=1)
    # The second score shows a support that moves with a parameter, even where the hazard does not depend on it.
    status = _accuracy(line.failures, known > 0, sizes, sizes + of_cumulative**2)
    return Answer(nan_unless_ok(outer_total(line.failures, of_rate), status), status)


@bounded_jit
def duration(dist: Distribution, line: Timeline, times: Array, has_limit: bool) -> Answer:
    """The expected duration, which may be infinite. `times` are those of the plan, which may end it for sure."""
    values, known = evaluate(lifetimes, 1, dist, line.log_cumhazard, line.ending)
    terms, at_limit = line.ending * values[:, 0], jnp.sum(line.timed_out * times)
    timed_out = jnp.sum(line.timed_out, dtype=terms.dtype)
    status = _accuracy(line.ending, known > 0, jnp.abs(values), jnp.abs(values), timed_out, at_limit)
    # The integral diverges if its integrand is at its highest, to within rounding, where the floats end.
    heights = terms / jnp.where(line.widths > 0, line.widths, 1)
    level = last_term(heights) > (1 - 1e4 * epsilon(terms)) * jnp.max(heights)
    infinite = (status != 0) & level & jnp.logical_not(has_limit)
    total = nan_unless_ok(jnp.sum(terms) + at_limit, status)
    return Answer(jnp.where(infinite, np.inf, total), status_where(infinite, Status.OK, status))


def last_term(terms: Array) -> Array:
    """The last positive term of a sum, after which its factors underflow or overflow."""
    return terms[jnp.max(jnp.where(terms > 0, np.arange(terms.size, dtype=np.int32), 0))]


def negligible_share(like: Array) -> float:
    """How much of a sum may lie at the edge of its nodes."""
    return 1e-5 if is_single(like) else 1e-9


def _accuracy(weights: Array, known: Array, sizes: Array, edge_sizes: Array, mass: Any = 0, rest: Any = 0) -> Array:
    """Whether the sums of weights · sizes die away at both ends, and agree with those over every second node.

    `mass` and `rest` are the weight and the part of the sum that lie outside the nodes.
    """
    negligible, smooth = negligible_share(weights), 2e-3 if is_single(weights) else 1e-4
    terms = weights[:, None] * sizes
    total = jnp.sum(terms, axis=0) + rest
    inside = jnp.pad(known & (weights > 0), 1)
    border = inside[1:-1] & ~(inside[:-2] & inside[2:])
    edge = jnp.sum(jnp.where(border, weights, 0)[:, None] * edge_sizes, axis=0)
    covered = jnp.sum(jnp.where(known, 0, weights)) <= negligible * (jnp.sum(weights) + mass)
    half_grid_error = jnp.abs(jnp.sum(terms * alternating(terms, 0), axis=0))
    rough = status_where(jnp.all(half_grid_error <= smooth * total), Status.OK, Status.INACCURATE)
    return status_where(covered & jnp.all(edge <= negligible * total), rough, Status.UNDEFINED)
