"""The failures of a right-censored sample in order, and the uniform order statistics that they match."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.selection import searchsorted
from jaxlife.backend.vectors import cumsum
from jaxlife.core.arrays import Column, Mask, Scalar, cast, is_concrete
from jaxlife.data.groups import Groups, padded_size, split_traced
from jaxlife.data.sample import Sample, groups_of, table_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.rows import Rows

_MOST_FAILURES = 1 << 24


class Ranks(NamedTuple):
    """A row for each failure, tied or not, and then padding that repeats the last."""

    times: Column  # all NaN if the sample has no ranks
    real: Mask
    at_risk: Column
    units: Scalar

    @classmethod
    def of(cls, groups: Groups) -> "Ranks":
        """There must be as many rows as failures, if only of padding."""
        times, counts = _sorted(groups.failures) if not groups.ordered else map(jnp.asarray, groups.failures[:2])
        totals, index = cumsum(counts), lax.iota(counts.dtype, counts.size)
        real, index = index < totals[-1], jnp.minimum(index, jnp.maximum(totals[-1] - 1, 0))
        rows = jnp.minimum(searchsorted(totals, index, "right"), counts.size - 1)
        at_risk, units = totals[-1] - index, totals[-1]
        if groups.censored is not None:
            # A unit withdrawn at a failure of a progressive test has left before the next, even if that is a tie.
            in_step = groups.paired and groups.ordered
            ends, withdrawn = groups.censored[:2] if in_step else _sorted(groups.censored)
            later = jnp.append(from_here_on(jnp.asarray(withdrawn)), 0 * units)
            at_risk += later[rows if in_step else searchsorted(ends, times[rows])]
            units += later[0]
        whole = jnp.all(counts == jnp.floor(counts)) & (totals[-1] <= counts.size)
        return cls(jnp.where(whole, times[rows], np.nan), real, jnp.maximum(at_risk, 1), units)

    def _product(self, factors_less_one: Column) -> Array:
        """The log of a running product."""
        return cumsum(jnp.where(self.real, jnp.log1p(factors_less_one), 0))

    @property
    def mean(self) -> Tail:
        """One less the mean of each uniform order statistic: the survival function of Herd and Johnson."""
        return Tail(log_p=-self._product(1 / self.at_risk), moderate=True)

    @property
    def variance(self) -> Array:
        return jnp.exp(2 * self.mean.log_p) * jnp.expm1(self._product(1 / (self.at_risk * (self.at_risk + 2))))

    @property
    def median(self) -> Tail:
        """One less Benard's median rank, from Johnson's adjusted rank."""
        ranks = -(self.units + 1) * jnp.expm1(self.mean.log_p)
        return Tail(log_p=jnp.log1p(-(ranks - 0.3) / (self.units + 0.4)), moderate=True)

    def total(self, terms: Column) -> Scalar:
        return jnp.sum(jnp.where(self.real, terms, 0))


def from_here_on(values: Column) -> Array:
    """The sum of each entry and all that follow it."""
    return cumsum(values[::-1])[::-1]


def _sorted(rows: Rows) -> tuple[Array, Array]:
    return lax.sort((jnp.asarray(rows.at), jnp.asarray(rows.counts)), num_keys=1)  # type: ignore[return-value]


def ranked_groups(sample: Sample) -> Groups:
    """A caller's sample, with the rows that `Ranks` needs."""
    groups = groups_of(sample)
    if not is_concrete(sample.counts, sample.events):
        return groups
    failed = np.asarray(sample.counts) * np.asarray(sample.events)
    if np.any(failed % 1):
        raise ValueError(f"ranks are of whole failures, but a count is {failed[failed % 1 != 0][0]:g}; use jl.mle.")
    if (failures := int(failed.sum())) > _MOST_FAILURES:
        raise ValueError(f"at most {_MOST_FAILURES:,} failures can be ranked, but there are {failures:,}; use jl.mle.")
    if not is_concrete(groups):
        return groups.with_rows(failures)
    if sample.removed is not None and groups.censored is not None and sample.times.size == 2 * failures:
        table = cast(table_of(sample), groups.dtype)
        times, one_each = table.times[:failures], np.all((table.events * table.counts)[:failures] == 1)
        if one_each and np.all(np.diff(times) >= 0) and np.array_equal(times, table.times[failures:]):
            groups = cast(split_traced(table, failures, ordered=True, paired=True), groups.dtype)
    return groups.with_rows(padded_size(failures))
