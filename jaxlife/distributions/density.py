"""The tails of a family that gives only its density or its hazard, by quadrature outwards from each point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.distributions.calls import is_positive_line, support_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import Values, epsilon, select
from jaxlife.numerics.logspace import log1mexp
from jaxlife.numerics.quadrature import along, alternating
from jaxlife.numerics.roots import value_and_slope
from jaxlife.numerics.rows import Points
from jaxlife.numerics.xla import log

_T, _STEP = np.linspace(-3.7, 7.4, 112, retstep=True)  # the double-exponential rule on (0, ∞)
_LOG_DISTANCES = _T - np.exp(-_T)
_LOG_WIDTHS = _LOG_DISTANCES + np.log(_STEP * (1 + np.exp(-_T)))
INTEGRATION_COST = 2 * _T.size
_HALF_GRID_TOLERANCE = 1e-3  # the rule's own error is near the square of its gap to the rule with half the nodes
_BULK = 0.01  # where each tail holds this much, both can be integrated, and they must add up to 1
_MASS_TOLERANCE = 1e-4  # the integral across the mode is much less accurate than the other
_NEGLIGIBLE = 80  # a node whose log term is this far below the largest is left out


class _Integral(NamedTuple):
    log: Values
    error: Values  # a generous bound, as a share of it


def from_density(family: Any, method: str, dist: Any, t: Points) -> Tail:
    """The survival function from `logpdf`, `pdf` or `hazard`. It is NaN where the quadrature fails its checks."""
    support = support_of(dist, family)

    def log_formula(x: Values) -> Values:
        value = getattr(family, method)(dist, x)
        return value if method == "logpdf" else log(value)

    def integrand(u: Values) -> Values:
        return log_formula(support.constrain(u)) + support.log_slope(u)

    start = t.log if is_positive_line(support) else support.unconstrain(t.x)
    start = jnp.broadcast_to(start, jnp.broadcast_shapes(start.shape, *map(jnp.shape, dist.params.values())))

    def log_cumhazard() -> Values:
        below = _integrate(integrand, start, -1)
        return jnp.where(below.error <= _HALF_GRID_TOLERANCE, below.log, np.nan)

    if method == "hazard":
        return Tail(log_cum=log_cumhazard, log_rate=lambda: log_formula(t.x))

    @functools.cache
    def both_tails() -> tuple[Values, Values]:
        above, below = _integrate(integrand, start, 1), _integrate(integrand, start, -1)
        # Only the integral that runs away from the mode is accurate far out. The other tail is its complement.
        slope = value_and_slope(integrand, start)[1]
        use_above = jnp.where(jnp.isnan(slope), above.log < below.log, slope < 0)
        smaller = select(use_above, above, below)
        proper = jnp.abs(jnp.logaddexp(above.log, below.log)) < _MASS_TOLERANCE + above.error + below.error
        known = (smaller.error <= _HALF_GRID_TOLERANCE) & (proper | (smaller.log < np.log(_BULK).item()))
        direct = jnp.where(known, smaller.log, np.nan)
        return select(use_above, (direct, log1mexp(-direct)), (log1mexp(-direct), direct))

    return Tail.pair(lambda: both_tails()[0], lambda: both_tails()[1], lambda: log_formula(t.x))


def _integrate(log_integrand: Callable[[Values], Values], start: Values, direction: int) -> _Integral:
    """The integral from `start` to infinity in a direction, in steps that suit the slope and the curvature there."""
    slope, curvature = value_and_slope(lambda u: value_and_slope(log_integrand, u)[1], start)
    scale = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature))))
    scale = jnp.where((scale > 0) & (scale < np.inf), scale, 1)[None]
    log_distances, log_widths = (along(v.astype(start.dtype), 0, scale.ndim) for v in (_LOG_DISTANCES, _LOG_WIDTHS))
    nodes = start[None] + direction * scale * np.exp(log_distances)
    # A first pass finds the nodes that overflow or add nothing, which then stay out of the derivatives.
    heights = lax.stop_gradient(log_integrand(nodes)) + log_widths
    heights = jnp.where(heights < np.inf, heights, -np.inf)
    top = jnp.max(heights, axis=0, keepdims=True)
    matters = heights > top - _NEGLIGIBLE
    log_terms = log_integrand(jnp.where(matters, nodes, start[None])) + log_widths - top
    terms = jnp.exp(jnp.where(matters, log_terms, -np.inf))
    total = jnp.sum(terms, axis=0)
    error = jnp.abs(jnp.sum(terms * alternating(terms, 0), axis=0)) + terms[-1] / epsilon(start) ** 0.5
    return _Integral(top[0] + log(scale[0] * total), lax.stop_gradient(error / total))
