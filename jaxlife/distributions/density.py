"""The tails of a family that gives only its density or its hazard, by quadrature outwards from each point."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.backend.elementary import log
from jaxlife.backend.simplify import simplified
from jaxlife.core.arrays import Values, epsilon, is_concrete, select
from jaxlife.distributions.outside_support import coordinate_of, gaps_of, points_at
from jaxlife.distributions.parameters import batch_shape, flat_params
from jaxlife.distributions.support_ends import edges_of, support_of
from jaxlife.distributions.tail import Tail
from jaxlife.distributions.traced_methods import replay_of_time, trial_members
from jaxlife.formula.evaluation import Evaluation
from jaxlife.numerics.logspace import log1mexp
from jaxlife.numerics.roots import value_and_derivative
from jaxlife.numerics.rows import Points
from jaxlife.numerics.safe_nodes import with_safe_derivatives
from jaxlife.numerics.trapezoid import TrapezoidSum, along

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Distribution, Family

_T, _STEP = np.linspace(-3.7, 7.4, 112, retstep=True)  # the double-exponential rule on (0, ∞)
_LOG_DISTANCES = _T - np.exp(-_T)
_LOG_WIDTHS = _LOG_DISTANCES + np.log(_STEP * (1 + np.exp(-_T)))
INTEGRATION_COST = 2 * _T.size
_HALF_GRID_TOLERANCE = 1e-3  # the rule's own error is near the square of its gap to the rule with half the nodes
_BULK = 0.01  # where each tail holds this much, both can be integrated, and they must add up to 1
_MASS_TOLERANCE = 1e-4  # the integral across the mode is much less accurate than the other
_NEGLIGIBLE = 80  # a node whose log term is this far below the largest is left out
_NORMALISED: set[Any] = set()  # the families that have been checked, as they now trace


class _Integral(NamedTuple):
    log: Values
    error: Values  # a generous bound, as a share of it


def _log_formula(family: "Family", method: str, dist: "Distribution", dtype: np.dtype) -> Callable[[Points], Values]:
    replay = replay_of_time(family, method, dist, dtype)

    def evaluate(at: Evaluation) -> Any:
        return at.value(replay.result) if method == "logpdf" else at.log(replay.result)

    first = replay.at(jnp.ones((), dtype), jnp.zeros((), dtype), [*flat_params(dist).values()])
    evaluate(first)  # a normalising constant is often most of the formula, and is then traced only once

    def log_formula(t: Points) -> Values:
        at = replay.at(t.x, t.log, [*flat_params(dist).values()], gaps_of(t, family))
        at.take_constants(first)
        value = evaluate(at)
        shape = jnp.broadcast_shapes(jnp.shape(t.x), batch_shape(dist))
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape)

    return log_formula


def log_of_written(family: "Family", method: str, dist: "Distribution", t: Points) -> Values:
    """The log of the density or of the hazard, from `logpdf`, `pdf` or `hazard`."""
    return _log_formula(family, method, dist, t.x.dtype)(t)


def _integrand(
    family: "Family", dist: "Distribution", log_formula: Callable[[Points], Values]
) -> Callable[[Values], Values]:
    """In the unconstrained coordinate of the support."""
    return lambda u: log_formula(points_at(family, dist, u)) + support_of(dist, family).log_jacobian(u)


def _log_mass(family: "Family", method: str, dtype: np.dtype, dist: "Distribution") -> _Integral:
    integrand = _integrand(family, dist, _log_formula(family, method, dist, dtype))
    grid = jnp.linspace(-20, 20, 161, dtype=dtype)
    logs = integrand(grid)
    mode = grid[jnp.argmax(jnp.where(logs < np.inf, logs, -np.inf))]
    above, below = (_integrate(integrand, mode, direction) for direction in (1, -1))
    return _Integral(jnp.logaddexp(above.log, below.log), above.error + below.error)


def _check_mass(family: "Family", method: str, dist: "Distribution", dtype: np.dtype) -> None:
    """Require a density that integrates to 1, at arbitrary parameters: a likelihood reads it without any integral."""
    if (key := (family, jax.tree.structure(dist))) in _NORMALISED:
        return
    trials = trial_members(type(dist), dtype)
    program = jax.jit(jax.vmap(functools.partial(_log_mass, family, method, dtype))).trace(trials)
    if not is_concrete(program.jaxpr.consts):  # it reads a number that is being traced
        return
    log_mass, error = jax.device_get(program.lower().compile()(trials))
    resolved = (error < _BULK) | (log_mass > 1)
    wrong = resolved & ~(np.abs(log_mass) < _MASS_TOLERANCE + np.minimum(error, _BULK))
    if 2 * int(wrong.sum()) > max(int(resolved.sum()), 2):
        i = np.argmax(wrong)
        member = jax.tree.map(lambda values: float(f"{values[i]:.3g}"), trials)
        low, high = map(float, support_of(member, family).ends) if not edges_of(type(dist)).moving else (None, None)
        span = "its support" if low is None else f"({low:g}, {high:g})"
        raise ValueError(
            f"the density of {member!r} integrates to {math.exp(min(log_mass[i], 700)):.3g} over {span}, and not to 1; "
            "check its normalising constant, and declare `support = (low, high)` if that is not its range."
        )
    _NORMALISED.add(key)


def from_density(family: "Family", method: str, dist: "Distribution", t: Points) -> Tail:
    """The survival function from `logpdf`, `pdf` or `hazard`. It is NaN where the quadrature fails its checks."""
    support, log_formula = support_of(dist, family), _log_formula(family, method, dist, t.x.dtype)
    integrand = _integrand(family, dist, log_formula)
    if method != "hazard":
        _check_mass(family, method, dist, t.x.dtype)

    start = coordinate_of(t, family, support)
    start = jnp.broadcast_to(start, jnp.broadcast_shapes(start.shape, batch_shape(dist)))

    def log_cumhazard() -> Values:
        below = _integrate(integrand, start, -1)
        return jnp.where(below.error <= _HALF_GRID_TOLERANCE, below.log, np.nan)

    if method == "hazard":
        return Tail(log_cumhazard=log_cumhazard, log_hazard=lambda: log_formula(t))

    @functools.cache
    def both_tails() -> tuple[Values, Values]:
        above, below = _integrate(integrand, start, 1), _integrate(integrand, start, -1)
        # Only the integral that runs away from the mode is accurate far out. The other tail is its complement.
        slope = value_and_derivative(integrand, start)[1]
        use_above = jnp.where(jnp.isnan(slope), above.log < below.log, slope < 0)
        smaller = select(use_above, above, below)
        proper = jnp.abs(jnp.logaddexp(above.log, below.log)) < _MASS_TOLERANCE + above.error + below.error
        proper |= jnp.maximum(above.error, below.error) > _HALF_GRID_TOLERANCE  # then the sum shows nothing
        known = (smaller.error <= _HALF_GRID_TOLERANCE) & (proper | (smaller.log < np.log(_BULK).item()))
        direct = jnp.where(known, smaller.log, np.nan)
        return select(use_above, (direct, log1mexp(-direct)), (log1mexp(-direct), direct))

    return Tail.pair(lambda: both_tails()[0], lambda: both_tails()[1], lambda: log_formula(t))


def _integrate(log_integrand: Callable[[Values], Values], start: Values, direction: int) -> _Integral:
    """The integral from `start` to infinity in a direction, in steps that suit the slope and the curvature there."""
    slope, curvature = value_and_derivative(lambda u: value_and_derivative(log_integrand, u)[1], start)
    scale = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature))))
    scale = jnp.where((scale > 0) & (scale < np.inf), scale, 1)[None]
    log_distances, log_widths = (along(v.astype(start.dtype), 0, scale.ndim) for v in (_LOG_DISTANCES, _LOG_WIDTHS))
    nodes = start[None] + direction * scale * np.exp(log_distances)
    integrand = simplified(log_integrand, nodes)
    values = lax.stop_gradient(integrand)(lax.stop_gradient(nodes))
    log_terms = jnp.where(values < np.inf, values + log_widths, -np.inf)
    top = jnp.max(lax.stop_gradient(log_terms), axis=0, keepdims=True)
    matters = log_terms > top - _NEGLIGIBLE
    values = with_safe_derivatives(values, integrand, nodes, matters, start[None])
    found = TrapezoidSum.of(jnp.exp(jnp.where(matters, values + log_widths - top, -np.inf)), _T[-1] == _T)
    error = (found.gap + found.edge / epsilon(start) ** 0.5) / found.size
    return _Integral(top[0] + log(scale[0] * found.total), lax.stop_gradient(error))
