"""Failures that have one of several causes, or kinds of unit: the chance of each, at a time or within an interval."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Values, epsilon
from jaxlife.distributions.composition import held_in
from jaxlife.distributions.conditions import family_within, given
from jaxlife.distributions.parameters import base_family, batch_shape, held_families
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log1mexp
from jaxlife.numerics.rows import Columns, Points

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Distribution, Family

_CELLS = 128
_REACH = 3.6  # the first cell is exp(1 - exp(reach)) of the interval, or 3e-16


class HasCauses:
    """A distribution of the earliest of those that it holds."""


class HasKinds:
    """A population of several kinds of unit. A sample's causes name the kinds of its failures, but none are drawn."""

    def _kinds(self) -> list[tuple[Values, Any]]:
        """The weight and the distribution of each."""
        raise NotImplementedError


class KeepsCauses:
    """A construction under which a failure at a given time has the causes that it has in the base family."""

    base: Any


def cause_labels(family: Family) -> tuple[Any, ...]:
    """The competing causes that a family or a model tells apart."""
    return _labels(family, HasCauses)


def kind_labels(family: Family) -> tuple[Any, ...]:
    """The kinds of unit that a family or a model tells apart."""
    return _labels(family, HasKinds)


def _labels(family: Family, construction: type) -> tuple[Any, ...]:
    family = family_within(family)
    if issubclass(family, KeepsCauses):
        return _labels(base_family(family), construction)
    return tuple(held_families(family)) if issubclass(family, construction) else ()


def _labelled(dist: Distribution, columns: Columns) -> Any:
    """The distribution within that has the causes or the kinds."""
    dist = given(dist, columns)
    if isinstance(dist, KeepsCauses):
        return _labelled(dist.base, None)
    return dist


def log_sum(terms: list[Values]) -> Values:
    """The log of a sum, from the logs of its terms."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return top + log(sum(jnp.exp(term - top) for term in terms))


def log_shares_at(dist: Distribution, t: Points) -> list[Values]:
    """For each cause, the log of its chance given a failure at the time: its share of the hazard, or of the density."""
    dist, t = _labelled(dist, t.columns), Points(t.x, t.log)
    if isinstance(dist, HasKinds):
        rates = [log(weight) + log_pdf_unless_spent(part.log_tails(t)) for weight, part in dist._kinds()]
    else:
        rates = [part.log_tails(t).log_hazard for part in held_in(dist).values()]
    total = log_sum(rates)
    return [rate - total for rate in rates]


def shares_between(
    dist: Distribution, lower: Values, upper: Values, columns: Columns = None
) -> Float[Array, "causes ..."]:
    """For each cause, its chance given a failure between two times. The lower may be 0.

    Within each of many cells, the hazards are taken to be proportional. That needs no density, holds across a corner,
    and is extrapolated to cells of no width, which leaves an error near 1e-8 where the hazards are smooth.
    """
    dist = _labelled(dist, columns)
    if isinstance(dist, HasKinds):
        logs = [log(weight) + _log_chance_between(part, lower, upper) for weight, part in dist._kinds()]
        return jnp.exp(jnp.stack(jnp.broadcast_arrays(*logs)) - log_sum(logs)[None])
    parts = held_in(dist).values()
    shape = jnp.broadcast_shapes(jnp.shape(lower), jnp.shape(upper), batch_shape(dist))
    marks = np.exp(1 - np.exp(np.linspace(_REACH, 0, _CELLS + 1))).astype(upper.dtype)
    times = Points.of(lower + (upper - lower) * marks.reshape(-1, *(1,) * len(shape)))
    totals = jnp.stack([jnp.broadcast_to(-part.log_tails(times).log_p, (marks.size, *shape)) for part in parts])
    totals = jnp.minimum(totals, jnp.finfo(totals.dtype).max ** 0.25)

    def chances(stride: int) -> Array:
        steps, before = jnp.diff(totals[:, ::stride], axis=1), jnp.sum(totals[:, :-1:stride] - totals[:, :1], axis=0)
        step = jnp.sum(steps, axis=0)
        tiny = step < epsilon(step) ** 0.5
        failing = jnp.where(tiny, 1 - step / 2, -jnp.expm1(-step) / jnp.where(tiny, 1, step))
        return jnp.sum(steps * (jnp.exp(-before) * failing)[None], axis=1)

    fine, middle, coarse = chances(1), chances(2), chances(4)
    extrapolated = (64 * fine - 20 * middle + coarse) / 45
    chosen = jnp.where(extrapolated > fine / 2, extrapolated, fine)
    return chosen / jnp.sum(chosen, axis=0, keepdims=True)


def _log_chance_between(dist: Distribution, lower: Values, upper: Values) -> Values:
    start, end = (
        log_survival_unless_spent(dist.log_tails(Points.of(jnp.where(x > 0, x, upper)))) for x in (lower, upper)
    )
    start = jnp.where(lower > 0, start, 0)
    possible = start > end
    return jnp.where(possible, start + log1mexp(jnp.where(possible & (end > -np.inf), start - end, 1e3)), -np.inf)


def log_survival_unless_spent(tail: Tail) -> Values:
    """Far beyond a narrow part of a mixture, its cumulative hazard and the derivatives of that would overflow."""
    return jnp.where(_is_spent(tail), -np.inf, tail.log_p)


def log_pdf_unless_spent(tail: Tail) -> Values:
    return jnp.where(_is_spent(tail), -np.inf, tail.log_pdf)


def _is_spent(tail: Tail) -> Values:
    return tail.log_p < -(float(jnp.finfo(tail.log_p.dtype).max) ** 0.25)


def of_cause(values: Any, cause: Values) -> Values:
    """Each row's entry for its own cause, and 0 if that is unknown."""
    return sum(jnp.where(cause == index, value, 0) for index, value in enumerate(values))  # type: ignore[return-value]
