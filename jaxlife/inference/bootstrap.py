"""Bootstrap intervals.

A parameter or a built-in target gets the studentised interval: Wald's, with simulated quantiles in place of the
normal ones. It is exact, up to simulation error, wherever the studentised estimate is a pivot, as it is for the
parameters and quantiles of a log-location-scale family under progressive Type-II censoring. A plain function has no
known scale on which that interval would stay in range, and gets the bias-corrected percentile interval. So do the
built-in targets of a family with a free threshold.
"""

import functools
import math
import statistics

import jax
import numpy as np
from jax import Array

from jaxlife.decision.targets import Parameter, Target
from jaxlife.inference.fit import Fit
from jaxlife.inference.resampling import refits, report_failures, under_scheme, with_replacement
from jaxlife.inference.wald import Estimate
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.status import Status, warn
from jaxlife.numerics.tree import Real


def check_enough(replications: int, level: float) -> None:
    """Require a bootstrap sample beyond each end."""
    if replications < (needed := _fewest(level)):
        raise ValueError(f"replications={replications} cannot resolve level={level:g}; give at least {needed}.")


def _fewest(level: float) -> int:
    return math.ceil(round(2 / (1 - level), 6)) - 1


def bootstrap_ends(
    fit: Fit, estimate: Estimate, target: Target, level: float, replications: int, seed: int
) -> tuple[Real, Real] | None:
    """The ends and their status; None, after a warning, if the bootstrap samples give no interval."""
    dtype, tail = estimate.stderr.dtype, (1 - level) / 2
    # Before a threshold the reliability is 1 and the hazard 0, where their links are infinite.
    linked = target._is_linked(fit.dist) and not (fit.dist._has_threshold and "threshold" in fit.free)
    studentised = linked or (isinstance(target, Parameter) and target.name in fit.free)
    centre, stderr = (np.asarray(value) for value in _centre(estimate, target, linked))
    if np.isnan(centre) or (studentised and not np.isfinite(centre + stderr)):
        return np.full(2, np.nan, dtype), Status.UNDEFINED
    if stderr == 0 and (studentised or isinstance(target, Parameter)):  # it depends on fixed parameters only
        return _between(estimate, target, np.array([-1, 1], dtype))

    batches = _replicates(fit, replications, seed)
    parts = [np.asarray(_measure(batch, target, centre, studentised))[:wanted] for batch, wanted in batches]
    values = np.concatenate(parts)
    values = values[~np.isnan(values)]
    what, failed = f"the bootstrap interval for {target._label()}", replications - values.size
    if values.size < max(replications / 2, _fewest(level)):
        warn(f"{what} is NaN: {failed:,} of {replications:,} bootstrap samples had no estimate; try method='profile'.")
        return None
    if values.min() == values.max() and stderr > 0:
        warn(f"{what} is NaN: the resamples do not differ from the sample; try method='profile'.")
        return None
    report_failures(what, failed, replications, tolerated=tail / 5)
    if studentised:
        return _between(estimate, target, _quantiles(values, [tail, 1 - tail]))
    normal = statistics.NormalDist()
    bias = normal.inv_cdf((np.sum(values < centre) + np.sum(values == centre) / 2 + 0.5) / (values.size + 1))
    return _quantiles(values, [normal.cdf(2 * bias + normal.inv_cdf(p)) for p in (tail, 1 - tail)]), Status.OK


def _quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """The k-th of B draws cuts off k / (B + 1), on average. Nothing is interpolated, since a draw may be infinite."""
    ranks = np.clip(np.rint(np.array(shares) * (values.size + 1)).astype(int), 1, values.size)
    return np.sort(values)[ranks - 1]


def _replicates(fit: Fit, replications: int, seed: int) -> list[tuple[Estimate, int]]:
    """The bootstrap fits. The latest are kept with the fit, so that further targets cost no more of them."""
    key, batches = fit.__dict__.get("_replicates", (None, []))
    if key != (replications, seed):
        scheme = fit.sample.scheme
        draw, rows = with_replacement(fit.sample) if scheme is None else under_scheme(scheme, fit.dist)
        batches = [(estimates, wanted) for _, estimates, wanted in refits(fit, draw, rows, replications, seed)]
        fit._set(_replicates=((replications, seed), batches))
    return batches


@functools.partial(quick_jit, static_argnums=2)
def _centre(estimate: Estimate, target: Target, linked: bool) -> tuple[Array, Array]:
    """The target's estimate, on a scale that all bootstrap fits share, and its standard error on its own."""
    line = estimate.line(target)
    return line.centre if linked else target._value(estimate.dist), line.stderr


@functools.partial(quick_jit, static_argnums=3)
def _measure(batch: Estimate, target: Target, truth: Array, studentised: bool) -> Array:
    """How many of its own standard errors each bootstrap estimate lies below the truth; or else, its plain value."""

    def measure(estimate: Estimate) -> Array:
        if not studentised:  # NaN if the fit failed, whatever the function makes of that
            return target._value(estimate.dist) + 0 * estimate.stderr[0]
        line = estimate.line(target)
        axis = line.linked.axis  # the coordinate of a threshold depends on the sample
        linked = truth if axis is None else line.linked.model.bounds[axis].unconstrain(truth)
        return (linked - line.centre) / line.stderr

    return jax.vmap(measure)(batch)


@quick_jit
def _between(estimate: Estimate, target: Target, scores: Array) -> tuple[Array, Array]:
    return estimate.line(target).between(scores)
