"""What a search for a mixture's maximum has to know: which maxima are spurious, and that parts can change places."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.core.arrays import Column, Flag, Scalar, Values
from jaxlife.data.groups import Groups
from jaxlife.distributions.causes import component_labels
from jaxlife.distributions.combinators.mixture import exchangeable, order_by_medians, parts_in, reordered, weights_in
from jaxlife.distributions.conditions import CAUSE, given
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import flat_params, parameter_names
from jaxlife.models.space import ParameterSpace
from jaxlife.models.terms import has_causes, interval_rows, log_within
from jaxlife.numerics.newton import NewtonResult
from jaxlife.numerics.points import Point
from jaxlife.numerics.reparametrisation import in_other_coordinates
from jaxlife.numerics.rows import Points

# A part with fewer failures than this is spurious if it is also so many times narrower than the widest part.
_FEW_FAILURES, _NARROWER = 10, 10.0


def is_spike(space: ParameterSpace, groups: Groups, point: Point) -> Flag:
    """Whether a part accounts for no more failures than it has parameters, or for a few that happen to lie close."""
    model = space.at(point)

    def of_kind(columns: Any) -> Values:
        kinds = columns[CAUSE]
        return jnp.stack([kinds == j for j in range(len(component_labels(type(model))))]).astype(kinds.dtype)

    def claims(log_chance: Callable[[Distribution], Values], columns: Any) -> tuple[Values, Values, Any]:
        dist = given(model, columns)
        logs = jnp.stack(jnp.broadcast_arrays(*map(log_chance, parts_in(dist))))
        logs = jnp.where(jnp.isnan(logs), -np.inf, logs)
        weights = jnp.stack([jnp.broadcast_to(weight, logs.shape[1:]) for weight in weights_in(dist)])
        shares = jax.nn.softmax(logs + jnp.log(weights), axis=0)
        if has_causes(columns):
            shares = jnp.where(columns[CAUSE][None] < 0, shares, of_kind(columns))
        return shares, logs, dist

    def total(counts: Column, values: Values) -> Scalar:
        return jnp.sum(jnp.where(counts[None] * values != 0, counts[None] * jnp.nan_to_num(values), 0), axis=1)

    times, counts = Points.of(groups.failures.at), groups.failures.counts
    shares, log_densities, dist = claims(lambda part: part.log_tails(times).log_pdf, groups.failures.columns)
    exact = units = total(counts, shares)
    # The mean log density of the log times is minus the log of a part's width.
    mean_log_densities = total(counts, jnp.where(shares > 0, shares * (log_densities + times.log[None]), 0))
    mean_log_densities = mean_log_densities / jnp.maximum(exact, 1e-9)
    if (rows := interval_rows(groups)) is not None:
        units += total(rows.counts, claims(lambda part: log_within(part, rows.at), rows.at.lower.columns)[0])
    sizes = np.array([len(parameter_names(type(part))) for part in parts_in(dist)], units.dtype)
    narrow = (exact > units / 2) & (mean_log_densities > jnp.min(mean_log_densities) + np.log(_NARROWER).item())
    spurious = (units < sizes + 0.5) | ((units < _FEW_FAILURES) & narrow)
    if has_causes(groups.failures.columns):  # a part that must explain enough failures of its own cannot shrink
        known = sum([total(one.counts, of_kind(one.columns)) for one in (groups.failures, groups.intervals) if one])
        spurious &= known < sizes
    return jnp.any(spurious)


def in_order(space: ParameterSpace, result: NewtonResult) -> NewtonResult:
    """The same maximum, with parts of one family in order of their medians."""
    space, sets = lax.stop_gradient(space), exchangeable(space.template)
    order = order_by_medians(space.at(result.point), sets)
    back = lax.sort((order, lax.iota(np.int32, order.size)), num_keys=1)[1]

    def moved(order: Values, point: Point) -> Point:
        return space.point_of(flat_params(reordered(space.at(point), sets, order)))

    return in_other_coordinates(result, moved(order, result.point), lambda point: moved(back, point))
