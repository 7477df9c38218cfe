"""How far a batch of fitted distributions lies from the Kaplan-Meier estimates of their samples.

With u the fitted CDF, K the Kaplan-Meier CDF and n the number of units, over the range that the sample observed:

- Kolmogorov-Smirnov: sup |K - u|.
- Anderson-Darling: n ∫ (K - u)² / (u (1 - u)) du.
- Cramér-von Mises: n ∫ (K - u)² du.
- Moran: Σ (e - 1 - log e) over the m spacings, each as a ratio e to its expected size, less its mean 0.577 m and
  over its standard deviation √(0.645 m). In a complete sample the sum is -Σ log(spacing) - m log m.

Without censoring the first three are the textbook statistics. Left truncation makes both CDFs conditional on the
earliest entry.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlife.backend.jit import quick_jit
from jaxlife.data.groups import Groups
from jaxlife.distributions.distribution import Distribution
from jaxlife.numerics.rows import Points

NAMES = ("Kolmogorov-Smirnov", "Anderson-Darling", "Cramér-von Mises", "Moran")


class _Timeline(NamedTuple):
    """Each sample's failures, withdrawals and entries in order of time, and then its padding."""

    times: np.ndarray
    logsf: np.ndarray  # fitted
    failed: np.ndarray
    at_risk: np.ndarray
    units: np.ndarray


def distances(dists: Distribution, batch: Groups) -> np.ndarray:
    """The four statistics, in a row for each sample; NaN where the distribution's parameters are."""
    line = _timeline(dists, batch)
    with np.errstate(all="ignore"):
        shares = np.where(line.failed > 0, np.minimum(line.failed / line.at_risk, 1), 0)
        survival = np.cumprod(1 - shares, axis=1)
        return np.stack([*_from_steps(line, survival), _moran(line, survival[:, -1] == 0)], axis=1)


def grouped_distances(times: np.ndarray, dists: Distribution, batch: Groups) -> np.ndarray:
    """The first three, where all units were inspected at these times (Choulakian, Lockhart and Stephens, 1994).

    K and u are compared at each inspection that some unit reached. For du stands the mean of the chances on its sides.
    """

    def tally(ends: Any, counts: Any) -> np.ndarray:
        nearest = np.abs(np.asarray(ends)[..., None] - times).argmin(axis=-1)
        return np.sum(np.asarray(counts, float)[..., None] * (nearest[..., None] == np.arange(times.size)), axis=1)

    size = batch.failures.counts.shape[0]
    failed, left = np.zeros((2, size, times.size))
    if batch.intervals is not None:
        failed = tally(batch.intervals.at.upper, batch.intervals.counts)
    if batch.censored is not None:
        left = tally(batch.censored.at, batch.censored.counts)
    at_risk = np.cumsum((failed + left)[:, ::-1], axis=1)[:, ::-1]
    u = -np.expm1(np.asarray(_logsf(dists, np.tile(times.astype(batch.dtype), (size, 1))), np.float64))
    survival = np.cumprod(1 - failed / np.maximum(at_risk, 1), axis=1)
    gaps = np.where((at_risk > 0) | (survival == 0), 1 - survival - u, 0 * u)
    edges = np.hstack([np.zeros((size, 1)), u, np.ones((size, 1))])
    squares = at_risk[:, :1] * gaps**2 * (edges[:, 2:] - edges[:, :-2]) / 2
    with np.errstate(all="ignore"):
        weighted = np.where(squares == 0, 0, squares / (u * (1 - u)))
    return np.stack([np.abs(gaps).max(axis=1), weighted.sum(axis=1), squares.sum(axis=1)], axis=1)


@quick_jit
def _logsf(dists: Distribution, times: Array) -> Array:
    return jax.vmap(lambda dist, x: dist.log_tails(Points.of(x)).log_p)(dists, times)


def _timeline(dists: Distribution, batch: Groups) -> _Timeline:
    # The order of the kinds settles ties: a failure comes before a withdrawal, and both before an entry.
    kinds = [(rows, sign) for rows, sign in ((batch.failures, 1), (batch.censored, 1), (batch.entries, -1)) if rows]
    times = np.concatenate([rows.at for rows, _ in kinds], axis=1)
    leaving = np.concatenate([sign * np.asarray(rows.counts, float) for rows, sign in kinds], axis=1)
    failed = np.where(np.arange(times.shape[1]) < batch.failures.counts.shape[1], leaving, 0)
    logsf: np.ndarray = np.asarray(_logsf(dists, times), np.float64)

    logsf = np.where(leaving != 0, logsf, np.min(np.where(leaving != 0, logsf, 0), axis=1, keepdims=True))
    times = np.where(leaving != 0, times, np.inf)
    order = np.argsort(times, axis=1, kind="stable")[:, : np.count_nonzero(leaving, axis=1).max()]
    times, logsf, failed, leaving = (np.take_along_axis(a, order, axis=1) for a in (times, logsf, failed, leaving))
    at_risk = np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
    logsf = np.minimum(logsf - np.where(at_risk[:, :1] > 1e-9, 0, logsf[:, :1]), 0)
    return _Timeline(times, logsf, failed, at_risk, np.maximum(leaving, 0).sum(axis=1))


def _from_steps(line: _Timeline, survival: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three statistics, exactly: K is level between rows, and 1 after them if no unit is left."""
    zeros = np.zeros_like(survival[:, :1])
    logsf = np.hstack([zeros, line.logsf, np.where(survival[:, -1:] == 0, -np.inf, line.logsf[:, -1:])])
    u, level = -np.expm1(logsf), np.hstack([zeros, 1 - survival])
    before, after = u[:, :-1] - level, u[:, 1:] - level
    early = np.where(level > 0, level**2 * np.diff(np.log(u), axis=1), 0)
    late = np.where(level < 1, (1 - level) ** 2 * np.diff(logsf, axis=1), 0)
    weighted = np.where(logsf[:, 1:] == logsf[:, :-1], 0, early - late - (after - before))
    largest = np.maximum(np.abs(before), np.abs(after)).max(axis=1)
    return largest, line.units * weighted.sum(axis=1), line.units * (after**3 - before**3).sum(axis=1) / 3


def _moran(line: _Timeline, exhausted: np.ndarray) -> np.ndarray:
    """Tied failures share one spacing. The last one, out to infinity, counts only if no unit is left."""
    size, rows = line.times.shape
    expected = np.cumprod(1 - np.where(line.failed > 0, line.failed / (line.at_risk + 1), 0), axis=1)
    tied = (line.times[:, 1:] == line.times[:, :-1]) & (line.failed[:, 1:] > 0)
    closes = (line.failed > 0) & ~np.hstack([tied, np.zeros((size, 1), bool)])
    latest = np.maximum.accumulate(np.where(closes, np.arange(1, rows + 1), 0), axis=1)
    previous = np.hstack([np.zeros((size, 1), int), latest])

    def steps(values: np.ndarray, first: float, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.hstack([np.full((size, 1), first), values, last[:, None]])
        return np.take_along_axis(padded, previous, axis=1), padded[:, 1:]

    start, end = steps(line.logsf, 0, np.full(size, -np.inf))
    log_ratio = start + np.log(-np.expm1(end - start)) - np.log(np.subtract(*steps(expected, 1, np.zeros(size))))
    weight = -np.subtract(*steps(np.cumsum(line.failed, axis=1), 0, line.failed.sum(axis=1) + 1))
    counted = np.hstack([closes, exhausted[:, None]])
    terms = np.where(start == -np.inf, np.inf, weight * (np.expm1(log_ratio) - log_ratio))
    spacings = counted.sum(axis=1)
    total = np.where(counted, terms, 0).sum(axis=1)
    return (total - np.euler_gamma * spacings) / np.sqrt((np.pi**2 / 6 - 1) * spacings)
