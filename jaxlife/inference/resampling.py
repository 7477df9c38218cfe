"""Batches of samples like a given one, and their fits: what bootstrap intervals and tests share.

Every batch is a `Groups` with one more axis, padded as a single sample is. Samples of most lengths, and most ways of
drawing them, therefore share one compilation of the fit.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution
from jaxlife.inference.fit import Fit
from jaxlife.inference.optimum import summarise
from jaxlife.inference.wald import Estimate
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.rows import Rows
from jaxlife.numerics.status import warn
from jaxlife.numerics.tree import Real, cast, float_dtype, is_concrete
from jaxlife.sampling.groups import Groups
from jaxlife.sampling.sample import Sample
from jaxlife.sampling.schemes import Complete, Progressive, Scheme, TypeII, times_at

Draw = Callable[[np.random.Generator, int], Groups]  # so many samples at once

_MOST_SAMPLES = 128  # a batch runs until its slowest fit ends
_MOST_ROWS = 1 << 20

compiled_times_at = quick_jit(times_at)


def padded_size(rows: int) -> int:
    """The power of two to which so many rows are padded."""
    return max(128, 1 << (int(rows) - 1).bit_length())


def repeated(tree: Any, size: int) -> Any:
    """The same arrays for every sample of a batch."""
    return jax.tree.map(lambda column: np.broadcast_to(column, (size, *column.shape)), tree)


def under_scheme(scheme: Scheme, dist: Distribution) -> tuple[Draw, int]:
    """Life tests of the distribution under the scheme, and how many rows each has."""
    dtype = float_dtype(dist)
    removals = _fixed_removals(scheme)
    if removals is None:
        scheme, dist = cast((scheme, dist), dtype)

        def draw_any(rng: np.random.Generator, size: int) -> Groups:
            return jax.device_get(_draw_batch(scheme, dist, rng.integers(1 << 32, size=(size, 2), dtype=np.uint32)))

        return draw_any, jax.eval_shape(_draw_batch, scheme, dist, np.zeros((1, 2), np.uint32)).failures.counts.size

    # These schemes' own sizes are static. Drawn here and padded, they do not compile anew for every length.
    failures, rows = removals.size, padded_size(removals.size)
    at_risk = np.cumsum((removals + 1)[::-1])[::-1]
    seen, removed = (np.pad(column, (0, rows - failures)).astype(dtype) for column in (np.ones(failures), removals))

    def draw(rng: np.random.Generator, size: int) -> Groups:
        cumhazards = np.cumsum(rng.standard_exponential((size, failures)) / at_risk, axis=1)
        cumhazards = np.pad(cumhazards, ((0, 0), (0, rows - failures)), mode="edge").astype(dtype)
        times = np.asarray(compiled_times_at(cast(dist, dtype), cumhazards))
        censored = Rows(times, repeated(removed, size)) if removed.any() else None
        return Groups(Rows(times, repeated(seen, size)), censored, None, None, ordered=False)

    return draw, rows


def _fixed_removals(scheme: Any) -> np.ndarray | None:
    if type(scheme) is Complete:
        return np.zeros(scheme.n)
    if type(scheme) is TypeII:
        return np.append(np.zeros(scheme.r - 1), scheme.n - scheme.r)
    return np.asarray(scheme.removals, float) if type(scheme) is Progressive else None


@quick_jit
def _draw_batch(scheme: Scheme, dist: Distribution, words: Array) -> Groups:
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda key: scheme._draw_weighted(key, dist)[0]._groups())(keys)


def distinct_units(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The lower end, upper end, entry and count of each distinct kind of unit, in an order of their own."""
    lower, events, counts = (np.asarray(column) for column in (sample.times, sample.events, sample.counts))
    if np.any(counts % 1):
        raise ValueError(
            f"the bootstrap draws whole units, but a count is {counts[counts % 1 != 0][0]:g}; give whole counts."
        )
    upper = np.where(events > 0, lower, np.inf) if sample.upper is None else np.asarray(sample.upper)
    entry = np.zeros_like(lower) if sample.entry is None else np.asarray(sample.entry)
    table = np.stack([lower, upper, entry])[:, counts > 0]
    order = np.lexsort(table)
    table = table[:, order]
    first = np.flatnonzero(np.append(True, np.any(table[:, 1:] != table[:, :-1], axis=0)))
    lower, upper, entry = table[:, first]
    return lower, upper, entry, np.add.reduceat(counts[counts > 0][order].astype(np.int64), first)


def tally(places: np.ndarray, counts: np.ndarray, like: np.ndarray) -> np.ndarray:
    """For each sample of a batch, add its counts into the rows of `like` that `places` names."""
    size, rows = counts.shape[0], like.shape[0]
    flat = (np.arange(size)[:, None] * rows + places).ravel()
    return np.bincount(flat, counts.ravel(), size * rows).reshape(size, rows).astype(like.dtype)


def with_replacement(sample: Sample) -> tuple[Draw, int]:
    """Resamples of the units, each of which keeps its own entry time, and how many rows each has."""
    groups = sample._groups()
    lower, upper, entry, counts = distinct_units(sample)
    bounded = np.isfinite(upper) & (lower < upper)
    members = [
        (groups.failures, lower == upper, lower),
        (groups.censored, np.isinf(upper) & (lower > 0), lower),
        (groups.intervals, bounded, lower + 1j * np.where(bounded, upper, 0)),
        (groups.entries, entry > 0, entry),
    ]

    def places(rows: Rows, keys: np.ndarray) -> np.ndarray:
        return np.searchsorted(rows.at[0] + 1j * rows.at[1] if isinstance(rows.at, tuple) else rows.at, keys)

    kinds = [rows and (rows, chosen, places(rows, keys[chosen])) for rows, chosen, keys in members]

    def draw(rng: np.random.Generator, size: int) -> Groups:
        drawn = rng.multinomial(counts.sum(), counts / counts.sum(), size)

        def recount(rows: Rows, chosen: np.ndarray, where: np.ndarray) -> Rows:
            return Rows(repeated(rows.at, size), tally(where, drawn[:, chosen], rows.counts))

        failures, censored, intervals, entries = (kind and recount(*kind) for kind in kinds)
        assert failures is not None  # there is always a row of them, if only of padding
        return Groups(failures, censored, intervals, entries, ordered=False)

    return draw, max(groups.failures.counts.size, counts.size)


def refits(fit: Fit, draw: Draw, rows: int, replications: int, seed: int) -> Iterator[tuple[Groups, Estimate, int]]:
    """Batches of samples, their estimates (NaN where there is none), and how many of the batch are wanted."""
    size, rng = max(1, min(_MOST_SAMPLES, _MOST_ROWS // padded_size(rows))), np.random.default_rng(seed)
    fixed = cast(fit.fixed, float_dtype(fit.dist))
    for done in range(0, replications, size):
        groups = draw(rng, size)
        estimates = _refit(fit.method, type(fit.dist), groups, fixed)
        yield groups, jax.device_get(estimates), min(size, replications - done)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _refit(method: str, family: type[Distribution], batch: Groups, fixed: dict[str, Real]) -> Estimate:
    free = tuple(name for name in family._leaves if name not in fixed)

    def one(groups: Groups) -> Estimate:
        found = summarise(method, family, groups, fixed)
        dist = family._build(**fixed, **{name: found.estimates[i] for i, name in enumerate(free)})
        return Estimate(dist, found.stderr, found.cov, groups.earliest, free)

    return jax.vmap(one)(batch)


def check_single(fit: Fit, what: str, *others: Any) -> None:
    """Require one concrete fit."""
    if not is_concrete(fit, others) or np.ndim(fit.loglik):
        raise ValueError(f"{what} needs one concrete fit; call it outside jit, vmap and grad.")


def report_failures(what: str, failed: int, replications: int, tolerated: float) -> None:
    """Warn if more than the `tolerated` share of the bootstrap samples had no answer."""
    if failed > tolerated * replications:
        message = (
            f"{failed:,} of {replications:,} bootstrap samples had no estimate and were left out, so {what} may be "
            "inaccurate; this happens with few failures, or with a parameter that the data hardly determine."
        )
        warn(message, RuntimeWarning)
