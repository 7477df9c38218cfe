"""A sample split by the kind of each observation: the form in which estimators read it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.pilot import Pilot
from jaxlife.numerics.rows import Points, Rows, join
from jaxlife.numerics.tree import Node, Real

_LEAST_ROWS = 128


class Groups(Node):
    """Rows of times and counts. A kind that cannot occur is None, and a row with a count of zero is padding."""

    failures: Rows
    censored: Rows | None
    intervals: Rows | None  # the times are (lower, upper), and a lower end of 0 is left-censoring
    entries: Rows | None
    ordered: bool  # the failures are sorted, and any padding comes last
    typical: bool = False  # the rows were drawn from the family being fitted, so none lies in a far tail

    @property
    def n_failed(self) -> Real:
        """The number of units known to have failed, at a known time or within an interval."""
        return sum(jnp.sum(rows.counts) for rows in (self.failures, self.intervals) if rows is not None)

    @property
    def earliest(self) -> Array:
        """The first time by which a unit had surely failed."""
        rows = join(self.failures, self.intervals and Rows(self.intervals.at[1], self.intervals.counts))
        return jnp.min(jnp.where(rows.counts > 0, rows.at, np.inf))

    def vectorised(self) -> "Groups":
        """The same rows, padded to a whole number of CPU vectors. A short loop of any other length runs as scalars."""

        def pad(rows: Rows) -> Rows:
            size = rows.counts.shape[0]
            extra = -size % (8 if size > 4 else 4) if 1 < size < 256 else 0
            repeat = lambda column: jnp.concatenate([column, jnp.broadcast_to(column[-1:], (extra,))])  # noqa: E731
            return Rows(jax.tree.map(repeat, rows.at), jnp.pad(rows.counts, (0, extra))) if extra else rows

        return jax.tree.map(pad, self, is_leaf=lambda node: isinstance(node, Rows))

    def pilot(self) -> Pilot:
        """The rough fit that gives starting values. It takes an interval for a failure at its middle."""
        middles = self.intervals and Rows(sum(self.intervals.at) / 2, self.intervals.counts)
        return Pilot.of(with_logs(join(self.failures, middles)), self.censored and with_logs(self.censored))


def with_logs(rows: Rows) -> Rows:
    return Rows(Points.of(rows.at), rows.counts)


def split_traced(times: Real, events: Real, counts: Real, upper: Real, entry: Real, n_exact: int | None) -> Groups:
    """Split rows by their weights, without changing any shape. `n_exact` says that the failures come first."""
    if n_exact is not None:
        failures = Rows(times[:n_exact], counts[:n_exact])
        censored = Rows(times[n_exact:], counts[n_exact:]) if n_exact < times.shape[0] else None
    else:
        failures, censored = Rows(times, counts * events), Rows(times, counts * (1 - events))
    intervals = None
    if upper is not None:
        bounded = jnp.isfinite(upper) & (events == 0)
        inside = jnp.where(times > 0, times, jnp.where(bounded, upper, 1))
        failures = Rows(inside, counts * events)
        censored = Rows(inside, jnp.where(bounded | (times == 0), 0, counts * (1 - events)))
        intervals = Rows((times, jnp.where(bounded, upper, 2 * inside)), jnp.where(bounded, counts, 0))
    entries = None
    if entry is not None:
        entries = Rows(jnp.where(entry > 0, entry, jnp.min(failures.at)), jnp.where(entry > 0, counts, 0))
    return Groups(failures, censored, intervals, entries, ordered=False)


def split_concrete(times: Any, events: Any, counts: Any, upper: Any, entry: Any) -> Groups:
    """Sort each kind of row, merge equal ones, and pad all kinds to one length, a power of two.

    The result is the same for any order of the rows and for counts in place of repeats. Samples of most lengths
    share a shape, and so a compilation.
    """
    failed, present = events > 0, counts > 0
    censored, bounded = present & ~failed, None
    if upper is not None:
        bounded = censored & np.isfinite(upper)
        censored &= ~bounded & (times > 0)
    kinds = [
        _merge(times, counts, present & failed),
        _merge(times, counts, censored),
        None if bounded is None else _merge(times + 1j * np.where(bounded, upper, 0), counts, bounded),
        None if entry is None else _merge(entry, counts, present & (entry > 0)),
    ]
    longest = max((kind[0].size for kind in kinds if kind is not None), default=1)
    size = max(_LEAST_ROWS, 1 << (longest - 1).bit_length())
    if kinds[0] is None:  # no exact failure: a row of padding at some time inside the data
        some = kinds[2][0].imag[:1] if kinds[2] else kinds[1][0][:1] if kinds[1] else np.ones(1)
        kinds[0] = some.astype(times.dtype), np.zeros(1)

    def pad(values: np.ndarray, weights: np.ndarray) -> Rows:
        column, padded = np.empty(size, values.dtype), np.zeros(size, times.dtype)
        column[: values.size], column[values.size :], padded[: values.size] = values, values[-1], weights
        return Rows((column.real.copy(), column.imag.copy()) if column.dtype.kind == "c" else column, padded)

    failures, censored, intervals, entries = (kind and pad(*kind) for kind in kinds)
    return Groups._build(
        failures=failures, censored=censored, intervals=intervals, entries=entries, ordered=True, typical=False
    )


def _merge(values: np.ndarray, counts: np.ndarray, chosen: np.ndarray) -> Any:
    if not (size := np.count_nonzero(chosen)):
        return None
    if size < values.size:
        values, counts = values[chosen], counts[chosen]
    order = values.argsort()
    values, counts = values[order], counts[order]
    fresh = values[1:] != values[:-1]
    if np.count_nonzero(fresh) == fresh.size:
        return values, counts
    first = np.flatnonzero(np.concatenate([[True], fresh]))
    return values[first], np.add.reduceat(counts, first)
