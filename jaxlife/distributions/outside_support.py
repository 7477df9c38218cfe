"""Times inside a declared support, and a formula continued outside it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import lax

from jaxlife.core.arrays import Values
from jaxlife.distributions.support_ends import is_positive_line, support_of
from jaxlife.distributions.tail import Tail
from jaxlife.formula.replay import Gaps
from jaxlife.numerics.bounds import Bounds, MaybeInfinite
from jaxlife.numerics.rows import Points

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Distribution, Family

TailsOf = Callable[[Any, Points], Tail]


class _Inside(Points):
    """Times that lie strictly inside the support of `family`, even where they have rounded to one of its ends."""

    family: Family
    gaps: Gaps


def points_at(family: Family, dist: Distribution, u: Values) -> Points:
    """The times at an unconstrained coordinate, which is log x on the positive line."""
    support = support_of(dist, family)
    if is_positive_line(support):
        return Points(jnp.exp(u), u)
    if isinstance(support, MaybeInfinite):
        return Points.of(support.constrain(u))
    above = None if support.high is None else support.log_below_high(u)
    below = None if support.low is None else u if above is None else support.log_below_high(-u)
    x = support.constrain(u)
    points = _Inside(x, below) if support.from_zero else _Inside.of(x)  # type: ignore[arg-type]
    points.family, points.gaps = family, Gaps(below, above)  # type: ignore[attr-defined]
    return points


def gaps_of(t: Points, family: Family) -> Gaps | None:
    return t.gaps if isinstance(t, _Inside) and t.family is family else None


def coordinate_of(t: Points, family: Family, support: Bounds) -> Values:
    """The inverse of `points_at`."""
    if is_positive_line(support):
        return t.log
    if (gaps := gaps_of(t, family)) is None or gaps.below is None:
        return support.unconstrain(t.x) if gaps is None or gaps.above is None else -gaps.above
    return gaps.below if gaps.above is None else gaps.below - gaps.above


def within_support(family: Family, tails_of: TailsOf, dist: Distribution, t: Points) -> Tail:
    """A formula that holds inside the declared support, continued outside it."""
    support = support_of(dist, family)
    if is_positive_line(support) or gaps_of(t, family):
        return tails_of(dist, t)
    low, high = support.ends
    outside = (t.x < low) | (t.x > high) | jnp.isinf(t.x)
    inside = jnp.where(outside, lax.stop_gradient(support.constrain(jnp.zeros_like(t.x))), t.x)
    return tails_of(dist, Points.of(inside, t.columns)).continued(t.x <= low, t.x >= high, outside)
