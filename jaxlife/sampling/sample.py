"""The outcome of one life test."""

import sys
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.numerics.checks import as_numbers, require, whole_number
from jaxlife.numerics.lazy import lazy
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, is_concrete, static
from jaxlife.sampling.groups import Groups, split_concrete, split_traced

if TYPE_CHECKING:
    import pandas as pd

    from jaxlife.sampling.schemes import Scheme


class Sample(Node):
    """Failure and censoring times, as rows of equal length.

    Args:
        times: when each unit failed, or was last seen working.
        events: 1 for a failure and 0 for right-censoring. By default every unit failed.
        counts: how many units each row stands for. By default, one.
        entry: when each unit came under observation (left truncation). By default, at time 0.

    The attributes of those names hold the rows. `upper` holds the upper ends in a sample of intervals, whose
    lower ends are `times`, and `removed` the removals of a progressive sample; both are otherwise None.
    A sample drawn under a time limit keeps its shape by giving unused rows a count of zero.

    >>> jl.Sample([12.0, 15.0, 20.0], events=[1, 0, 1], counts=[1, 4, 2])
    <Sample of 7 units: 3 failures, 4 right-censored>
    """

    times: Real
    events: Real
    counts: Real
    entry: Real
    upper: Real
    removed: Real
    _drawn_by: Any
    _n_exact: int | None = static()  # if known: so many rows of failures come first, and the rest are censored
    _ordered: bool = static()

    def __init__(self, times: Any, events: Any = None, counts: Any = None, entry: Any = None) -> None:
        columns = _columns(times=times, events=events, counts=counts, entry=entry)
        _check_times("times", columns["times"])
        if events is not None and is_concrete(values := columns["events"]):
            require("events", values, (values == 0) | (values == 1), "1 (failed) or 0 (censored)", "recode them")
        if entry is not None and is_concrete(columns["times"], columns["entry"]):
            before = (columns["entry"] >= 0) & (columns["entry"] < columns["times"])
            require("entry", columns["entry"], before, "at least 0 and before its time", "use 0 if seen from new")
        self._fill(**columns, n_exact=columns["times"].shape[0] if events is None else None)

    @classmethod
    def type_ii(cls, times: Any, n: int) -> Self:
        """A test of `n` units that stopped at the last of these failures.

        >>> jl.Sample.type_ii([3.0, 1.0, 2.0], n=10)
        <Sample of 10 units: 3 failures, 7 right-censored>
        """
        failures, n = _columns(times=times)["times"], whole_number("n", n)
        _check_times("times", failures)
        size = failures.shape[0]
        if n < size:
            raise ValueError(f"there are {size} failure times but n={n}; n counts all units put on test.")
        removed = np.zeros(size, failures.dtype)
        removed[-1] = n - size
        failures = _library(failures).sort(failures)
        return cls._withdrawn(failures, failures[-1:], removed[-1:], removed)._checked()

    @classmethod
    def progressive(cls, times: Any, removed: Any) -> Self:
        """Failure times in the order in which they occurred, with the units withdrawn at each.

        >>> jl.Sample.progressive([0.19, 0.78, 0.96], removed=[0, 2, 5])
        <Sample of 10 units: 3 failures, 7 right-censored>
        """
        failures, removals = _columns(times=times, removed=removed).values()
        _check_times("times", failures)
        _check_counts("removed", removals)
        if is_concrete(failures):
            rising = np.diff(failures, prepend=0) >= 0
            require("times", failures, rising, "in rising order", "sort them, and the removals with them")
        return (
            cls._withdrawn(failures, failures, removals, removals)._replace(_ordered=is_concrete(failures))._checked()
        )

    @classmethod
    def interval(cls, lower: Any, upper: Any, counts: Any = None, entry: Any = None) -> Self:
        """Failures known to lie between `lower` and `upper`.

        A lower end of 0 is left-censoring, an upper end of infinity right-censoring, and equal ends an exact failure.

        >>> jl.Sample.interval([0, 5, 8, 9], [5, 10, 8, np.inf])
        <Sample of 4 units: 1 failure, 1 right-censored, 1 left-censored, 1 interval-censored>
        """
        columns = _columns(lower=lower, upper=upper, counts=counts, entry=entry)
        low, high, start = columns.pop("lower"), columns.pop("upper"), columns.get("entry")
        if is_concrete(low, high, start):
            require("lower", low, (low >= 0) & np.isfinite(low), "finite and at least 0", "use 0 for left-censoring")
            require("upper", high, (high >= low) & (high > 0), "positive and not below lower", "use inf for survivors")
            if start is not None:
                before = (start >= 0) & (start < high) & ((start <= low) | (low == 0))
                require(
                    "entry", start, before, "at least 0 and not after its interval starts", "use 0 if seen from new"
                )
        if start is not None:  # a unit that entered alive cannot have failed before
            low = _library(low, start).where(start > low, start, low)
        sample = object.__new__(cls)
        sample._fill(times=low, events=(low == high).astype(low.dtype), upper=high, **columns)
        return sample

    @property
    def n(self) -> Real:
        """The number of units."""
        return _plain(self.counts.sum(axis=-1))

    @property
    def n_failures(self) -> Real:
        """The number of failures whose times are known exactly."""
        return _plain((self.counts * self.events).sum(axis=-1))

    @property
    def scheme(self) -> "Scheme | None":
        """The scheme that gives samples like this one, where that is known."""
        from jaxlife.sampling.schemes import scheme_of

        return scheme_of(self)

    def to_frame(self) -> "pd.DataFrame":
        """The rows that have a positive count, under the column names that `jl.read_sample` reads."""
        import pandas as pd

        where = {"time": self.times, "event": np.asarray(self.events, int)}
        where = where if self.upper is None else {"lower": self.times, "upper": self.upper}
        columns = {**where, "count": self.counts, **({} if self.entry is None else {"entry": self.entry})}
        frame = pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
        return frame[frame["count"] > 0].reset_index(drop=True)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.times) != 1:
            return f"<Sample with times of shape {np.shape(self.times)}>"
        times, events, counts = (np.asarray(column) for column in (self.times, self.events, self.counts))
        bounded = np.isfinite(np.inf if self.upper is None else np.asarray(self.upper)) & (events == 0)
        kinds = {
            "right-censored": (events == 0) & ~bounded,
            "left-censored": bounded & (times == 0),
            "interval-censored": bounded & (times > 0),
            "left-truncated": np.zeros_like(bounded) if self.entry is None else np.asarray(self.entry) > 0,
        }
        parts = [f"{self.n_failures:,} failure{'' if self.n_failures == 1 else 's'}"]
        parts += [f"{_plain(counts[rows].sum()):,} {kind}" for kind, rows in kinds.items() if counts[rows].sum()]
        return f"<Sample of {self.n:,} unit{'' if self.n == 1 else 's'}: {', '.join(parts)}>"

    def _fill(
        self,
        times: Real,
        events: Real = None,
        counts: Real = None,
        entry: Real = None,
        upper: Real = None,
        n_exact: int | None = None,
    ) -> None:
        # A traced sample may be too large to hold, and is then refused by its shape alone.
        shape, dtype = times.shape, times.dtype
        ones = np.ones(shape, dtype) if is_concrete(times) else np.broadcast_to(dtype.type(1), shape)
        if counts is not None:
            _check_counts("counts", counts)
            if is_concrete(counts) and not counts.any():
                raise ValueError("every count is 0, so the sample is empty; give at least one unit.")
        self._set(times=times, events=ones if events is None else events, counts=ones if counts is None else counts)
        self._set(entry=entry, upper=upper, removed=None, _drawn_by=None, _n_exact=n_exact, _ordered=False)
        self._set(times=self._checked().times)

    def _checked(self) -> Self:
        """Traced rows cannot raise. A bad one gets a NaN time, which makes every estimate NaN."""
        if is_concrete(self.times, self.events, self.counts, self.upper, self.entry):
            return self
        times, counts = self.times, self.counts
        if self.upper is None and not (is_concrete(counts) and np.all(counts > 0)):
            # A row that counts for nothing is moved inside the others, where it cannot overflow a derivative.
            low, high = jnp.min(jnp.where(counts > 0, times, np.inf)), jnp.max(jnp.where(counts > 0, times, 0))
            times = jnp.where((counts == 0) & ~((times >= low) & (times <= high)), high, times)
        valid = (counts >= 0) & ((self.events == 0) | (self.events == 1)) & (times < np.inf)
        valid &= times > 0 if self.upper is None else (times >= 0) & (self.upper >= times)
        if self.entry is not None:
            valid &= (self.entry >= 0) & (self.entry <= times)
        return self._replace(times=times * jnp.where(jnp.all(valid), 1, np.asarray(np.nan, times.dtype)))

    @classmethod
    def _withdrawn(cls, failures: Real, times: Real, counts: Real, removed: Real = None, seen: Real = None) -> Self:
        """Sorted failures, of which `seen` are real, and `counts` survivors withdrawn at `times`."""
        xp, ones = _library(failures, times, counts, seen), np.ones(failures.shape, failures.dtype)
        return cls._build(
            times=xp.concatenate([failures, times]),
            events=np.concatenate([ones, np.zeros(times.shape, failures.dtype)]),
            counts=xp.concatenate([ones if seen is None else seen.astype(failures.dtype), counts]),
            entry=None,
            upper=None,
            removed=removed,
            _drawn_by=None,
            _n_exact=failures.shape[0],
            _ordered=True,
        )

    def _groups(self) -> Groups:
        """The rows by kind: merged and padded on the host if they are concrete, else in their present shapes."""
        columns = self.times, self.events, self.counts, self.upper, self.entry
        if is_concrete(*columns):
            return self._padded
        return split_traced(*columns, self._n_exact)._replace(ordered=self._ordered)

    @lazy
    def _padded(self) -> Groups:
        columns, dtype = (self.times, self.events, self.counts, self.upper, self.entry), float_dtype(self.times)
        return split_concrete(*(column if column is None else cast(column, dtype) for column in columns))


def as_sample(data: Any) -> Sample:
    """A `Sample` from one, from failure times in any sequence, or from `scipy.stats.CensoredData`."""
    if isinstance(data, Sample):
        if data.times.ndim != 1:
            raise ValueError(f"this Sample is a batch of shape {np.shape(data.times)}; map over it with jax.vmap.")
        return data
    if "scipy.stats" in sys.modules and type(data) is sys.modules["scipy.stats"].CensoredData:
        # SciPy gives no public access to the four kinds of row.
        exact, left, right, between = data._uncensored, data._left, data._right, data._interval
        if not (left.size or between.size):
            return Sample(np.concatenate([exact, right]), np.arange(exact.size + right.size) < exact.size)
        lower = np.concatenate([exact, np.zeros_like(left), right, between[:, 0]])
        return Sample.interval(lower, np.concatenate([exact, left, np.full_like(right, np.inf), between[:, 1]]))
    if isinstance(data, str) or hasattr(data, "__fspath__") or hasattr(data, "columns"):
        raise ValueError(f"a sample cannot be a {type(data).__name__}; read it first with jl.read_sample(...).")
    return Sample(data)


def _columns(**given: Any) -> dict[str, Real]:
    """Vectors of one length, in the float type of the first."""
    columns = {
        name: as_numbers(name, value) for i, (name, value) in enumerate(given.items()) if value is not None or not i
    }
    lead, first = next(iter(columns.items()))
    for name, column in columns.items():
        if column.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, got shape {column.shape}; batches go through jax.vmap.")
        if column.shape != first.shape:
            raise ValueError(f"{lead} has {first.size} entries but {name} has {column.size}; give one of each a row.")
    if not first.size:
        raise ValueError(f"{lead} is empty; a sample needs at least one unit.")
    dtype = float_dtype(first)
    return {name: cast(column, dtype) for name, column in columns.items()}


def _check_times(name: str, times: Real) -> None:
    if is_concrete(times):
        mend = "correct or remove that row (a unit that failed before its first inspection is Sample.interval(0, t))"
        require(name, times, (times > 0) & (times < np.inf), "positive and finite", mend)


def _check_counts(name: str, counts: Real) -> None:
    if is_concrete(counts):
        require(name, counts, (counts >= 0) & (counts < np.inf), "finite and not negative", "use 0 for none")


def _library(*arrays: Real) -> Any:
    return np if all(array is None or not isinstance(array, jax.Array) for array in arrays) else jnp


def _plain(total: Real) -> Real:
    """An int for one concrete whole number."""
    if not is_concrete(total) or np.ndim(total):
        return total
    return int(total) if total == int(total) else float(total)
