"""Bootstrap intervals.

A parameter, or a target with a link, gets the studentised interval: Wald's, with simulated quantiles in place of the
normal ones. It is exact, up to simulation error, wherever the studentised estimate is a pivot, as it is for the
parameters and quantiles of a log-location-scale family under progressive Type-II censoring. A plain function has no
known scale on which that interval would stay in range, and gets the bias-corrected percentile interval. So does every
other target of a family whose support moves with a free parameter.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlife.data.sample import Sample
from jaxlife.distributions.calls import edges_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.fitting.resampling import refits, report_failures, under_scheme, with_replacement
from jaxlife.inference.intervals.wald import Ends, Linearisation, NormalApproximation
from jaxlife.numerics.arrays import Scalar
from jaxlife.numerics.status import Answer, Status, nan_unless_ok, warn
from jaxlife.numerics.xla import quick_jit
from jaxlife.targets import Target, parameter_name, value_of


def check_enough(replications: int, level: float) -> None:
    """Require a bootstrap sample beyond each end."""
    if replications < (needed := _fewest(level)):
        raise ValueError(f"replications={replications} cannot resolve level={level:g}; give at least {needed}.")


def _fewest(level: float) -> int:
    return math.ceil(round(2 / (1 - level), 6)) - 1


def bootstrap_fits(found: Estimate, sample: Sample, replications: int, seed: int) -> list[tuple[Estimate, int]]:
    """Batches of estimates, each with how many of it count: under the sample's scheme if that is known."""
    sampler = with_replacement(sample) if sample.scheme is None else under_scheme(sample.scheme, found.dist)
    return [(batch.estimates, batch.wanted) for batch in refits(found, sampler, replications, seed)]


def bootstrap_interval(
    found: Estimate, target: Target, level: float, batches: Callable[[], list[tuple[Estimate, int]]]
) -> tuple[Any, Any] | None:
    """The ends and their status; None, after a warning, if the bootstrap samples give no interval."""
    family, name = type(found.dist), parameter_name(target)
    dtype, tail = found.stderr.dtype, (1 - level) / 2
    # Before a threshold the reliability is 1 and the hazard 0, where their links are infinite.
    linked = target.link_scale(family) is not None and edges_of(family).moving.isdisjoint(found.free)
    studentised = linked or name in found.free
    centre, stderr = (np.asarray(value) for value in _centre(found, target, linked))
    if np.isnan(centre) or (studentised and not np.isfinite(centre + stderr)):
        return np.full(2, np.nan, dtype), Status.UNDEFINED
    if stderr == 0 and (studentised or name):  # it depends on fixed parameters only
        return _between(found, target, np.array([-1, 1], dtype))

    parts = [np.asarray(_measure(batch, target, centre, studentised))[:wanted] for batch, wanted in batches()]
    values = np.concatenate(parts)
    replications = values.size
    values = values[~np.isnan(values)]
    what, failed = f"the bootstrap interval for {target.name_in_messages()}", replications - values.size
    if values.size < max(replications / 2, _fewest(level)):
        warn(f"{what} is NaN: {failed:,} of {replications:,} bootstrap samples had no estimate; try method='profile'.")
        return None
    if values.min() == values.max() and stderr > 0:
        warn(f"{what} is NaN: the resamples do not differ from the sample; try method='profile'.")
        return None
    report_failures(what, failed, replications, tolerated=tail / 5)
    if studentised:
        return _between(found, target, _quantiles(values, [tail, 1 - tail]))
    normal = statistics.NormalDist()
    bias = normal.inv_cdf((np.sum(values < centre) + np.sum(values == centre) / 2 + 0.5) / (values.size + 1))
    return _quantiles(values, [normal.cdf(2 * bias + normal.inv_cdf(p)) for p in (tail, 1 - tail)]), Status.OK


def _quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """The k-th of B draws cuts off k / (B + 1), on average. Nothing is interpolated, since a draw may be infinite."""
    ranks = np.clip(np.rint(np.array(shares) * (values.size + 1)).astype(int), 1, values.size)
    return np.sort(values)[ranks - 1]


@functools.partial(quick_jit, static_argnums=2)
def _centre(found: Estimate, target: Target, linked: bool) -> tuple[Scalar, Scalar]:
    """The target's estimate, on a scale that all bootstrap fits share, and its standard error on its own."""
    line = Linearisation.of(NormalApproximation.of(found), target)
    return line.centre if linked else value_of(target, found.dist), line.stderr


@functools.partial(quick_jit, static_argnums=3)
def _measure(batch: Estimate, target: Target, truth: Scalar, studentised: bool) -> Array:
    """How many of its own standard errors each bootstrap estimate lies below the truth; or else, its plain value."""

    def measure(found: Estimate) -> Scalar:
        if not studentised:
            return nan_unless_ok(value_of(target, found.dist), found.status)
        line = Linearisation.of(NormalApproximation.of(found), target)
        linked = truth
        if line.linked.axis is not None:  # the coordinate of a threshold depends on the sample
            linked = line.normal.space.bounds_of(target.name_in_messages()).unconstrain(truth)
        return nan_unless_ok((linked - line.centre) / line.stderr, found.status)

    return jax.vmap(measure)(batch)


@quick_jit
def _between(found: Estimate, target: Target, scores: Ends) -> Answer:
    return Linearisation.of(NormalApproximation.of(found), target).between(scores)
