"""The likelihood-ratio test between two nested fits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxlife.core.arrays import cast, epsilon
from jaxlife.core.checks import check_instance
from jaxlife.core.status import Status, warn
from jaxlife.core.tree import replace
from jaxlife.data.sample import Sample, groups_of
from jaxlife.distributions.combinators.cure import Cured
from jaxlife.distributions.combinators.mixture import Mixture
from jaxlife.distributions.conditions import families_in, family_within, has_lifetimes
from jaxlife.distributions.distribution import Family
from jaxlife.distributions.parameters import held_families
from jaxlife.inference.diagnostics.nesting import highest, null_on_boundary
from jaxlife.inference.fit import Fit, estimate_of
from jaxlife.inference.fitting.estimate import Estimate, estimate
from jaxlife.inference.fitting.objectives import Likelihood
from jaxlife.inference.fitting.resampling import check_single
from jaxlife.inference.intervals.traceable import problem_of
from jaxlife.models.model_columns import reads_causes


class LikelihoodRatio(NamedTuple):
    """What `jl.likelihood_ratio` returns: twice the gain in log-likelihood, its degrees of freedom, and the p-value."""

    statistic: float
    df: int
    pvalue: float


def likelihood_ratio(smaller_fit: Fit, larger_fit: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, both fitted by `jl.mle` to one sample.

    The p-value is from the χ² distribution. If the smaller model has one parameter on the end of its range, such as a
    cure fraction of 0, it is from the equal mixture of two of them (Self and Liang, 1987; Maller and Zhou, 1996). It
    is NaN if several are there, if one leaves another without effect, or for the number of parts of a mixture. A
    larger model that cannot reproduce the smaller fit is refused.

    >>> times = [9.1, 9.6, 9.9, 10.0, 10.2, 10.3, 10.7, 11.4]
    >>> test = jl.likelihood_ratio(jl.mle(jl.Exponential, times), jl.mle(jl.Weibull, times))
    >>> test.df, test.pvalue < 1e-6
    (1, True)
    """
    from scipy.special import chdtrc

    fits = smaller_fit, larger_fit
    for name, fit in zip(("smaller_fit", "larger_fit"), fits, strict=True):
        check_instance(name, fit, Fit, "jl.mle(jl.Weibull, sample)")
        check_single(estimate_of(fit), "likelihood_ratio")
        if fit.method != Likelihood.name:
            raise ValueError(f"{name} is by {fit.method}, and does not maximise the likelihood; fit it with jl.mle.")
    check_same_data(fits)
    if (df := len(larger_fit.free) - len(smaller_fit.free)) < 1:
        raise ValueError(
            f"the first fit has {len(smaller_fit.free)} free parameters and the second {len(larger_fit.free)}; give "
            "the smaller model first, and compare models that are not nested with jl.compare."
        )
    if not smaller_fit.converged or larger_fit.status not in (Status.OK, Status.NO_MAXIMUM):
        return _without_estimate(larger_fit if smaller_fit.converged else smaller_fit, df)
    rounding = float(epsilon(smaller_fit.loglik) ** 0.6 * (1 + abs(smaller_fit.loglik)))
    if (gain := float(larger_fit.loglik - smaller_fit.loglik)) < -rounding / 2:
        raise ValueError(
            f"the larger model fits worse, by {-gain:.4g} in log-likelihood, so it does not contain the "
            "smaller; compare them with jl.compare."
        )
    further_parts, further_cures = _irregular_parts(type(larger_fit.dist)) - _irregular_parts(type(smaller_fit.dist))
    ends = {} if further_parts > 0 else null_on_boundary(larger_fit, smaller_fit)
    if not larger_fit.converged:
        gain = _gain_on_boundary(larger_fit, smaller_fit, ends) if ends else math.nan
        if math.isnan(gain):
            return _without_estimate(larger_fit, df)
    if ends is None:
        raise ValueError(
            f"no {type(larger_fit.dist).__name__} was found that equals the fitted {type(smaller_fit.dist).__name__}, "
            "so the models are not nested and the statistic is not χ²; compare them with jl.compare."
        )
    statistic = max(2 * gain, 0.0)
    if reason := "a further part of a mixture" if further_parts > 0 else _irregularity(larger_fit, smaller_fit, ends):
        warn(f"the p-value is NaN: the statistic for {reason} is not χ²; use the BIC of jl.compare.")
        return LikelihoodRatio(statistic, df, math.nan)
    pvalue = chdtrc(df, statistic)
    if ends or further_cures > 0:
        pvalue = (pvalue + (chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0))) / 2
    return LikelihoodRatio(statistic, df, float(pvalue))


def _without_estimate(fit: Fit, df: int) -> LikelihoodRatio:
    warn(f"the likelihood ratio is NaN: for {type(fit.dist).__name__}, {fit.message}.")
    return LikelihoodRatio(math.nan, df, math.nan)


def _gain_on_boundary(larger: Fit, smaller: Fit, ends: dict[str, float]) -> float:
    """For a larger model without an interior maximum: the gain if it is highest on those ends, and otherwise NaN."""
    frees_others = len(larger.free) - len(ends) > len(smaller.free)
    on_ends = (_fit_on_ends(larger, ends) if frees_others else smaller).loglik
    supremum = highest(problem_of(estimate_of(larger), larger.data)).value
    return (
        float(on_ends - smaller.loglik)
        if supremum - on_ends < epsilon(supremum) ** 0.4 * (1 + abs(supremum))
        else math.nan
    )


def _irregularity(larger: Fit, smaller: Fit, ends: dict[str, float]) -> str:
    """Why a hypothesis on the boundary has no mixture of two χ² distributions, if it has none."""
    if len(ends) > 1:
        return f"{' and '.join(ends)} together on the ends of their ranges"
    frees_others = len(larger.free) - len(ends) > len(smaller.free)
    if ends and frees_others and int(_fit_on_ends(larger, ends).status) == Status.NO_MAXIMUM:
        return f"{next(iter(ends))} on the end of its range, where the data do not determine the other parameters,"
    return ""


def _fit_on_ends(larger: Fit, ends: dict[str, float]) -> Estimate:
    problem = problem_of(estimate_of(larger), larger.data)
    template = replace(problem.template, **cast(ends, larger.cov.dtype))
    return estimate(Likelihood(), replace(problem, template=template))


def check_same_data(fits: Sequence[Fit]) -> None:
    first, second = (jax.tree.leaves(groups_of(fit.data) if isinstance(fit.data, Sample) else fit.data) for fit in fits)
    if len(first) != len(second) or not all(map(np.array_equal, first, second)):
        raise ValueError("the fits are of different samples; fit both models to one.")
    if len({reads_causes(type(fit.dist), fit.data) for fit in fits if isinstance(fit.data, Sample)}) > 1:
        raise ValueError(
            "one likelihood is of the times and their causes, and the other of the times alone; make both models "
            "competing risks, or fit both to a sample without causes."
        )


def _irregular_parts(family: Family) -> np.ndarray:
    """How many further parts its mixtures have, and how many cure fractions it has."""
    families = list(families_in(family_within(family))) if has_lifetimes(family) else []
    further_parts = sum(len(held_families(one)) - 1 for one in families if issubclass(one, Mixture))
    return np.array([further_parts, sum(issubclass(one, Cured) for one in families)])
