"""Confidence intervals for any target of a fit: Wald, profile and bootstrap.

`wald_interval` and `profile_interval` are the pure forms, for an `Optimum`. `fit_interval` is `Fit.interval`.
"""

import functools

import jax
import numpy as np
from jax import Array

from jaxlife.decision.targets import Parameter, Target
from jaxlife.distributions.base import Distribution
from jaxlife.inference.bootstrap import bootstrap_ends, check_enough
from jaxlife.inference.fit import Fit
from jaxlife.inference.optimum import resume
from jaxlife.inference.profile import profile_interval
from jaxlife.inference.resampling import check_single
from jaxlife.inference.wald import Estimate, parameter_ends, wald_ends, wald_interval
from jaxlife.numerics.checks import check_choice, check_scalar, whole_number
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.status import Status, answer, first_fault, warn_if_failed
from jaxlife.numerics.tree import Real, cast, float_dtype, is_concrete
from jaxlife.sampling.groups import Groups

__all__ = ["estimate_of", "fit_interval", "profile_interval", "wald_interval"]


def fit_interval(fit: Fit, target: Target, level: Real, method: str, replications: int, seed: int) -> tuple[Real, Real]:
    """The interval as (lower, upper); NaN, with a warning outside `jit`, where there is none.

    >>> fit = jl.mle(jl.Exponential, jl.Sample.type_ii([1.0, 2.0, 3.0], n=5))
    >>> [round(float(end), 4) for end in fit.interval("rate", method="profile")]
    [0.0622, 0.6483]
    """
    check_choice("method", method, ("wald", "profile", "bootstrap"))
    check_scalar("level", level, 0, 1)
    if np.ndim(fit.loglik):
        raise ValueError("this Fit is a batch; ask for its intervals inside the function given to jax.vmap.")
    if method == "bootstrap":
        check_single(fit, "a bootstrap interval", target, level)
        replications, seed = whole_number("replications", replications), whole_number("seed", seed, least=0)
        check_enough(replications, float(level))

    dtype, what = float_dtype(fit.dist), f"the {method} interval for {target._label()}"
    nothing = dtype.type(np.nan), dtype.type(np.nan)
    if is_concrete(fit._code) and not fit.converged:
        warn_if_failed(what, fit._code)
        return nothing

    target = cast(target, dtype)
    if method == "profile":
        ends, status = _profile(fit.method, fit.free, cast(fit.dist, dtype), fit.sample._groups(), target, level)
    elif method == "bootstrap":
        found = bootstrap_ends(fit, estimate_of(fit), target, float(level), replications, seed)
        if found is None:
            return nothing
        ends, status = found
    elif isinstance(target, Parameter) and target.name in fit.free and is_concrete(fit, level):
        lower, upper = parameter_ends(estimate_of(fit), target.name, float(level))
        return lower, upper
    else:
        _, ends, status = jax.tree.map(_only, wald_ends(estimate_of(fit), (target,), level))

    if not is_concrete(ends, status, fit._code):
        ends = answer(ends, first_fault(fit._code, status))
        return ends[0], ends[1]
    warn_if_failed(what, status, _advice(fit, method, Status(int(status))))
    lower, upper = np.asarray(ends) if int(status) == Status.OK else nothing
    return lower, upper


def estimate_of(fit: Fit) -> Estimate:
    """The part of a fit that its Wald intervals need."""
    earliest = fit.sample._groups().earliest if fit.dist._has_threshold else 0.0
    return cast(Estimate(fit.dist, fit._stderr, fit.cov, earliest, fit.free), float_dtype(fit.dist))


def _only(stacked: Array) -> Real:
    return (np.asarray(stacked) if is_concrete(stacked) else stacked)[0]


@functools.partial(quick_jit, static_argnums=(0, 1))
def _profile(
    method: str, free: tuple[str, ...], dist: Distribution, groups: Groups, target: Target, level: Real
) -> tuple[Array, Array]:
    return profile_interval(resume(method, dist, groups, free), target, level)


def _advice(fit: Fit, method: str, status: Status) -> str:
    if status == Status.UNDEFINED and method != "bootstrap":
        return "; the target must be finite, and rise or fall steadily across the interval. Try method='bootstrap'"
    if status == Status.UNBOUNDED and fit.dist._has_threshold and fit.method == "mle":
        return "; the profile of a fit by mps does not suffer from this"
    return ""
