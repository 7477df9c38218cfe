"""The log-likelihood of a sample, with any mixture of censoring and truncation."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxlife.distributions.base import Distribution, log_survival_total
from jaxlife.distributions.tail import log_between
from jaxlife.numerics.logspace import epsilon, log
from jaxlife.numerics.rows import Points, Rows
from jaxlife.sampling.groups import Groups, with_logs

Score = Callable[[Distribution], Array]  # also a pytree, which holds the data


def likelihood(dist: Distribution, groups: Groups, free: tuple[str, ...]) -> Score:
    """The log-likelihood, as a function of distributions that differ from `dist` in the `free` parameters only."""
    exact = dist._likelihood(with_logs(groups.failures), groups.censored and with_logs(groups.censored), free)
    intervals = None
    if groups.intervals is not None:
        lower, upper = groups.intervals.at
        left = lower == 0
        lower = jnp.where(left, upper / 2, lower)
        narrow = upper - lower < epsilon(lower) ** 0.5 * upper
        intervals = Rows((Points.of(lower), Points.of(upper), left, narrow), groups.intervals.counts)
    return Partial(_total, exact, intervals, groups.entries and with_logs(groups.entries))


def _total(exact: Score, intervals: Rows | None, entries: Rows | None, dist: Distribution) -> Array:
    def log_probability(row: tuple[Points, Points, Array, Array]) -> Array:
        lower, upper, left, narrow = row
        start, end = dist._survival(lower), dist._survival(upper)
        by_density = end.log_pdf + log(upper.x - lower.x)
        between = log_between((start.other.log_p, start.log_p), (end.other.log_p, end.log_p), narrow | left, by_density)
        return jnp.where(left, end.other.log_p, between)

    total = exact(dist) - log_survival_total(entries, dist)
    return total if intervals is None else total + intervals.total(log_probability)
