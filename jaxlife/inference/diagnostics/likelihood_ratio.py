"""The likelihood-ratio test between two nested fits."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.core.arrays import epsilon
from jaxlife.core.checks import check_instance
from jaxlife.core.status import warn
from jaxlife.data.sample import groups_of
from jaxlife.distributions.conditions import family_within
from jaxlife.distributions.parameters import base_family, part_families
from jaxlife.inference.diagnostics.nesting import contains
from jaxlife.inference.fit import Fit, estimate_of
from jaxlife.inference.fitting.objectives import Likelihood
from jaxlife.inference.fitting.resampling import check_single
from jaxlife.models.columns import reads_causes
from jaxlife.models.cure import Cured
from jaxlife.models.mixture import Mixture


class LikelihoodRatio(NamedTuple):
    """What `jl.likelihood_ratio` returns: twice the gain in log-likelihood, its degrees of freedom, and the p-value."""

    statistic: float
    df: int
    pvalue: float


def likelihood_ratio(smaller_fit: Fit, larger_fit: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, both fitted by `jl.mle` to one sample.

    The p-value is from the χ² distribution. A cure fraction of 0 lies on a boundary, and gets the equal mixture of two
    of them (Maller and Zhou, 1996). The number of parts of a mixture has no such test, and gets NaN. A larger
    model that cannot reproduce the smaller fit is refused.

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
    if failed := next((fit for fit in fits if not fit.converged), None):
        warn(f"the likelihood ratio is NaN: for {type(failed.dist).__name__}, {failed.message}.")
        return LikelihoodRatio(math.nan, df, math.nan)
    statistic = 2 * float(larger_fit.loglik - smaller_fit.loglik)
    if statistic < -(epsilon(larger_fit.loglik) ** 0.6) * (1 + abs(larger_fit.loglik)):
        raise ValueError(
            f"the larger model fits worse, by {-statistic / 2:.4g} in log-likelihood, so it does not contain the "
            "smaller; compare them with jl.compare."
        )
    statistic, (small, large) = max(statistic, 0.0), (_irregular_parts(type(fit.dist)) for fit in fits)
    if large[0] > small[0]:
        warn("the p-value is NaN: the statistic for a further part of a mixture is not χ²; use the BIC of jl.compare.")
        return LikelihoodRatio(statistic, df, math.nan)
    if not contains(larger_fit, smaller_fit):
        raise ValueError(
            f"no {type(larger_fit.dist).__name__} was found that equals the fitted {type(smaller_fit.dist).__name__}, "
            "so the models are not nested and the statistic is not χ²; compare them with jl.compare."
        )
    on_boundary = large[1] > small[1]
    fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    return LikelihoodRatio(
        statistic, df, float((chdtrc(df, statistic) + fewer) / 2 if on_boundary else chdtrc(df, statistic))
    )


def check_same_data(fits: Any) -> None:
    first, second = (jax.tree.leaves(groups_of(fit.sample)) for fit in fits)
    if len(first) != len(second) or not all(map(np.array_equal, first, second)):
        raise ValueError("the fits are of different samples; fit both models to one.")
    if len({reads_causes(type(fit.dist), fit.sample) for fit in fits}) > 1:
        raise ValueError(
            "one likelihood is of the times and their causes, and the other of the times alone; make both models "
            "competing risks, or fit both to a sample without causes."
        )


def _irregular_parts(family: Any) -> np.ndarray:
    """How many further parts its mixtures have, and how many cure fractions it has."""
    family = family_within(family)
    own = [len(part_families(family)) - 1 if issubclass(family, Mixture) else 0, int(issubclass(family, Cured))]
    return sum(
        map(_irregular_parts, filter(None, (base_family(family), *part_families(family).values()))), np.array(own)
    )
