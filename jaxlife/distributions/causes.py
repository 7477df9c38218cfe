"""The probability of each competing cause, or of each component of a mixture, given a failure's time or interval."""

from __future__ import annotations

import functools
from collections.abc import Iterable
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

_SUBINTERVALS = 128
_GRID_LIMIT = 3.6  # of the double-exponential grid: its first step is exp(1 - exp(3.6)) of the interval, or 3e-16


class HasCauses:
    """Competing risks: the minimum of independent lifetimes."""


class HasComponents:
    """A mixture. A sample's causes name the components of its failures, but no scheme draws them."""

    def _weighted_components(self) -> list[tuple[Values, Any]]:
        """The weight and the distribution of each."""
        raise NotImplementedError


class KeepsCauses:
    """A construction under which a failure at a given time has the causes that it has in the base family."""

    base: Any


def cause_labels(family: Family) -> tuple[Any, ...]:
    """The competing causes that a family or a model tells apart."""
    return _labels(family, HasCauses)


def component_labels(family: Family) -> tuple[Any, ...]:
    """The components of a mixture that a family or a model tells apart."""
    return _labels(family, HasComponents)


def _labels(family: Family, construction: type) -> tuple[Any, ...]:
    family = family_within(family)
    if issubclass(family, KeepsCauses):
        return _labels(base_family(family), construction)
    return tuple(held_families(family)) if issubclass(family, construction) else ()


def _unwrapped(dist: Distribution, columns: Columns) -> Any:
    """The distribution within that has the causes or the components."""
    dist = given(dist, columns)
    if isinstance(dist, KeepsCauses):
        return _unwrapped(dist.base, None)
    return dist


def logsumexp_of(terms: list[Values]) -> Values:
    """The log of a sum, from the logs of its terms."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return top + log(sum(jnp.exp(term - top) for term in terms))


def log_cause_probabilities_at(dist: Distribution, t: Points) -> list[Values]:
    """For each cause, its log probability given a failure at the time: its share of the hazard or of the density."""
    dist, t = _unwrapped(dist, t.columns), Points(t.x, t.log)
    if isinstance(dist, HasComponents):
        rates = [log(weight) + guarded_log_pdf(part.log_tails(t)) for weight, part in dist._weighted_components()]
    else:
        rates = [part.log_tails(t).log_hazard for part in held_in(dist).values()]
    total = logsumexp_of(rates)
    return [rate - total for rate in rates]


def cause_probabilities_between(
    dist: Distribution, lower: Values, upper: Values, columns: Columns = None
) -> Float[Array, "causes ..."]:
    """For each cause, its probability given a failure between two times. The lower may be 0.

    Within each subinterval, the hazards are taken to be proportional. That needs no density and holds across a kink.
    Richardson extrapolation then leaves an error near 1e-8 where the hazards are smooth.
    """
    dist = _unwrapped(dist, columns)
    if isinstance(dist, HasComponents):
        logs = [
            log(weight) + _log_probability_between(part, lower, upper) for weight, part in dist._weighted_components()
        ]
        return jnp.exp(jnp.stack(jnp.broadcast_arrays(*logs)) - logsumexp_of(logs)[None])
    parts = held_in(dist).values()
    shape = jnp.broadcast_shapes(jnp.shape(lower), jnp.shape(upper), batch_shape(dist))
    fractions = np.exp(1 - np.exp(np.linspace(_GRID_LIMIT, 0, _SUBINTERVALS + 1))).astype(upper.dtype)
    times = Points.of(lower + (upper - lower) * fractions.reshape(-1, *(1,) * len(shape)))
    cumhazards = jnp.stack([jnp.broadcast_to(-part.log_tails(times).log_p, (fractions.size, *shape)) for part in parts])
    cumhazards = jnp.minimum(cumhazards, jnp.finfo(cumhazards.dtype).max ** 0.25)

    def probabilities(stride: int) -> Array:
        steps, before = (
            jnp.diff(cumhazards[:, ::stride], axis=1),
            jnp.sum(cumhazards[:, :-1:stride] - cumhazards[:, :1], axis=0),
        )
        step = jnp.sum(steps, axis=0)
        tiny = step < epsilon(step) ** 0.5
        failing = jnp.where(tiny, 1 - step / 2, -jnp.expm1(-step) / jnp.where(tiny, 1, step))
        return jnp.sum(steps * (jnp.exp(-before) * failing)[None], axis=1)

    fine, middle, coarse = probabilities(1), probabilities(2), probabilities(4)
    extrapolated = (64 * fine - 20 * middle + coarse) / 45
    chosen = jnp.where(extrapolated > fine / 2, extrapolated, fine)
    return chosen / jnp.sum(chosen, axis=0, keepdims=True)


def _log_probability_between(dist: Distribution, lower: Values, upper: Values) -> Values:
    start, end = (guarded_log_survival(dist.log_tails(Points.of(jnp.where(x > 0, x, upper)))) for x in (lower, upper))
    start = jnp.where(lower > 0, start, 0)
    possible = start > end
    return jnp.where(possible, start + log1mexp(jnp.where(possible & (end > -np.inf), start - end, 1e3)), -np.inf)


def guarded_log_survival(tail: Tail) -> Values:
    """log S, or -inf where its derivatives would overflow, as they do far beyond a narrow component."""
    return jnp.where(_is_negligible(tail), -np.inf, tail.log_p)


def guarded_log_pdf(tail: Tail) -> Values:
    return jnp.where(_is_negligible(tail), -np.inf, tail.log_pdf)


def _is_negligible(tail: Tail) -> Values:
    return tail.log_p < -(float(jnp.finfo(tail.log_p.dtype).max) ** 0.25)


def of_cause(values: Iterable[Values], cause: Values) -> Values:
    """Each row's entry for its own cause, and 0 if that is unknown."""
    return sum(jnp.where(cause == index, value, 0) for index, value in enumerate(values))  # type: ignore[return-value]
