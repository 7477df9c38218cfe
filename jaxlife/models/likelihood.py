"""The log-likelihood of a sample, with any mixture of censoring and truncation."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax.tree_util import Partial

from jaxlife.data.groups import Groups
from jaxlife.distributions.calls import log_survival_total, log_tails
from jaxlife.distributions.tail import log_between
from jaxlife.numerics.arrays import Mask, Scalar, Values, epsilon
from jaxlife.numerics.rows import Points, Rows
from jaxlife.numerics.xla import log

LogLikelihood: TypeAlias = Callable[[Any], Scalar]  # of a distribution. It is also a pytree, which holds the data


class _Ends(NamedTuple):
    lower: Points
    upper: Points
    left_censored: Mask
    narrow: Mask  # the ends are so close that their difference has lost its digits


def log_likelihood(template: Any, groups: Groups) -> LogLikelihood:
    """The log-likelihood, as a function of the distributions that have the template's known parameters."""
    failures, censored, entries = (
        rows and rows.as_points() for rows in (groups.failures, groups.censored, groups.entries)
    )
    if groups.paired:  # the very same points, so that the formula is evaluated at them once
        censored = censored._replace(at=failures.at)  # type: ignore[union-attr]
    intervals = None
    if (rows := groups.intervals) is not None:
        lower, upper, left_censored = rows.at
        narrow = upper - lower < epsilon(lower) ** 0.5 * upper
        ends = _Ends(Points.of(lower, rows.columns), Points.of(upper, rows.columns), left_censored, narrow)
        intervals = Rows(ends, rows.counts)
    return Partial(_total, type(template).reduced_likelihood(template, failures, censored), intervals, entries)


def _total(exact: LogLikelihood, intervals: Rows | None, entries: Rows | None, dist: Any) -> Scalar:
    def log_probability(row: _Ends) -> Values:
        start, end = log_tails(dist, row.lower), log_tails(dist, row.upper)
        by_density = end.log_pdf + log(row.upper.x - row.lower.x)
        tails = (start.other.log_p, start.log_p), (end.other.log_p, end.log_p)
        between = log_between(*tails, row.narrow | row.left_censored, by_density)
        return jnp.where(row.left_censored, end.other.log_p, between)

    total = exact(dist) - log_survival_total(entries, dist)
    return total if intervals is None else total + intervals.total(log_probability)
