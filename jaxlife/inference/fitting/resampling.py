"""Batches of samples like a given one, and their fits: what bootstrap intervals and tests share.

Every batch is a `Groups` with one more axis, padded as a single sample is. Samples of most lengths, and most ways of
drawing them, therefore share one compilation of the fit.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlife.data.groups import Groups, Table, padded_size, split_concrete
from jaxlife.data.sample import Sample, distinct_units, groups_of
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.methods import refresh_family
from jaxlife.inference.fitting.estimate import Estimate, estimate
from jaxlife.inference.fitting.objectives import Objective
from jaxlife.models.problem import LifetimeProblem
from jaxlife.numerics.arrays import cast, float_dtype, is_concrete
from jaxlife.numerics.rows import Rows
from jaxlife.numerics.status import warn
from jaxlife.numerics.tree import replace
from jaxlife.numerics.xla import quick_jit
from jaxlife.schemes.base import Scheme, refresh_scheme
from jaxlife.schemes.plan import at_risk, failure_times

_MOST_SAMPLES = 128  # a batch runs until its slowest fit ends
_MOST_ROWS = 1 << 20


class Sampler(NamedTuple):
    draw: Callable[[np.random.Generator, int], Groups]  # so many samples at once
    rows: int  # of each


class Refits(NamedTuple):
    """A batch of samples and their estimates, of which the first `wanted` count."""

    samples: Groups
    estimates: Estimate
    wanted: int


def repeated(tree: Any, size: int) -> Any:
    """The same arrays for every sample of a batch."""
    return jax.tree.map(lambda column: np.broadcast_to(column, (size, *column.shape)), tree)


def under_scheme(scheme: Scheme, dist: Distribution) -> Sampler:
    """Life tests of the distribution under the scheme."""
    dtype, plan = float_dtype(dist), scheme.standard_plan()
    scheme, dist = cast((scheme, dist), dtype)
    refresh_scheme(scheme, dist)
    if plan is None or (removals := plan.fixed_removals()) is None:

        def draw_any(rng: np.random.Generator, size: int) -> Groups:
            return jax.device_get(_draw_batch(scheme, dist, rng.integers(1 << 32, size=(size, 2), dtype=np.uint32)))

        shapes = jax.eval_shape(_draw_batch, scheme, dist, np.zeros((1, 2), np.uint32))
        return Sampler(draw_any, shapes.failures.counts.size)

    # A scheme's own sizes are static. Padded with failures of no weight, it does not compile anew for every length.
    failures, extra = removals.size, padded_size(removals.size) - removals.size
    seen, removed = (np.pad(column, (0, extra)).astype(dtype) for column in (np.ones(failures), removals))

    def draw(rng: np.random.Generator, size: int) -> Groups:
        variates = np.pad(rng.standard_exponential((size, failures)), ((0, 0), (0, extra))).astype(dtype)
        times = np.asarray(_padded_failure_times(dist, variates, seen, removed))
        censored = Rows(times, repeated(removed, size)) if removed.any() else None
        return Groups(Rows(times, repeated(seen, size)), censored, None, None, ordered=False)

    return Sampler(draw, failures + extra)


@quick_jit
def _padded_failure_times(dist: Distribution, variates: Array, seen: Array, removed: Array) -> Array:
    risk = at_risk(removed + seen - 1) + (1 - seen)
    return jax.vmap(failure_times, (None, 0, None))(dist, variates, risk)


@quick_jit
def _draw_batch(scheme: Scheme, dist: Distribution, words: Array) -> Groups:
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda key: groups_of(scheme.weighted_draw(key, dist).sample))(keys)


def whole_units(sample: Sample) -> Table:
    """`distinct_units`, with integer counts."""
    counts = np.asarray(sample.counts)
    if np.any(counts % 1):
        raise ValueError(
            f"the bootstrap draws whole units, but a count is {counts[counts % 1 != 0][0]:g}; give whole counts."
        )
    units = distinct_units(sample)
    return units._replace(counts=units.counts.astype(np.int64))


def with_replacement(sample: Sample) -> Sampler:
    """Resamples of the units, each of which keeps its own entry time and further columns."""
    units, dtype = whole_units(sample), float_dtype(sample.times)
    numbered = cast(units, dtype)._replace(columns=(np.arange(units.counts.size), cast(units.columns, dtype)))
    groups, total = split_concrete(numbered), units.counts.sum()

    def draw(rng: np.random.Generator, size: int) -> Groups:
        drawn = rng.multinomial(total, units.counts / total, size).astype(dtype)

        def recount(rows: Any) -> Rows:
            unit, columns = rows.columns
            return Rows(repeated(rows.at, size), drawn[:, unit] * (rows.counts > 0), repeated(columns, size))

        return replace(groups.map(recount), ordered=False)

    return Sampler(draw, max(groups.failures.counts.size, units.counts.size))


def refits(original: Estimate, sampler: Sampler, replications: int, seed: int) -> Iterator[Refits]:
    """Draw samples, and fit each as the original was fitted."""
    size, rng = max(1, min(_MOST_SAMPLES, _MOST_ROWS // padded_size(sampler.rows))), np.random.default_rng(seed)
    dtype = float_dtype(original.dist)
    refresh_family(type(original.dist), dtype)
    for done in range(0, replications, size):
        samples = sampler.draw(rng, size)
        estimates = _refit(original.objective, cast(original.template, dtype), samples)
        yield Refits(samples, jax.device_get(estimates), min(size, replications - done))


@jax.jit
def _refit(objective: Objective, template: Any, batch: Groups) -> Estimate:
    return jax.vmap(lambda groups: estimate(objective, LifetimeProblem(template, groups)))(batch)


def check_single(found: Estimate, what: str, *others: Any) -> None:
    """Require one concrete fit."""
    if not is_concrete(found, others) or np.ndim(found.loglik):
        raise ValueError(f"{what} needs one concrete fit; call it outside jit, vmap and grad.")


def report_failures(what: str, failed: int, replications: int, tolerated: float) -> None:
    """Warn if more than the `tolerated` share of the bootstrap samples had no answer."""
    if failed > tolerated * replications:
        message = (
            f"{failed:,} of {replications:,} bootstrap samples had no estimate and were left out, so {what} may be "
            "inaccurate; this happens with few failures, or with a parameter that the data hardly determine."
        )
        warn(message, RuntimeWarning)
