"""What a study can measure besides the errors of point estimates."""

import jax.numpy as jnp
from jax import lax

from jaxlife.core.arrays import Scalar, ScalarLike, is_concrete
from jaxlife.core.checks import check_choice, check_scalar, whole_number
from jaxlife.core.tree import Node, assign, static
from jaxlife.data.sample import Sample, groups_of
from jaxlife.distributions.distribution import Distribution
from jaxlife.inference.diagnostics.ks import critical_distance, ks_distance
from jaxlife.inference.fitting.objectives import RESAMPLED
from jaxlife.inference.intervals.percentiles import check_enough
from jaxlife.numerics.rows import Rows
from jaxlife.schemes.progressive import Complete
from jaxlife.schemes.scheme import Scheme


class Metric(Node):
    """A number computed in each replication, and averaged."""


class FitMetric(Metric):
    """A property of the fitted distribution and the replication's sample. It has no target."""

    def __call__(self, dist: Distribution, sample: Sample) -> Scalar:
        raise NotImplementedError


class IntervalMetric(Metric):
    """A property of each estimator's interval for each target."""

    level: ScalarLike = 0.95
    method: str | None = static(default=None)
    replications: int = static(default=1000, kw_only=True)

    def __post_init__(self) -> None:
        check_scalar("level", self.level, 0, 1)
        if self.method is not None:
            check_choice("method", self.method, ("wald", "normal", "profile", *RESAMPLED, "equal", "hpd"))
        assign(self, replications=whole_number("replications", self.replications))
        if self.method in RESAMPLED and is_concrete(self.level):
            check_enough(self.replications, float(self.level))

    def __call__(self, lower: Scalar, upper: Scalar, truth: Scalar) -> Scalar:
        raise NotImplementedError


def interval_method(metric: Metric, available: tuple[str, ...] | None) -> str | None:
    """Which of an estimator's kinds of interval the metric measures, if any. A bootstrap is never the default."""
    if not isinstance(metric, IntervalMetric):
        return None
    if metric.method is None:
        return next((method for method in available or () if method not in RESAMPLED), None)
    return metric.method if metric.method in (available or ()) else None


class Coverage(IntervalMetric):
    """The share of replications in which an estimator's interval holds the true value.

    `method` is one of `Fit.interval`, or for Bayes estimators and for predictions "equal" or "hpd". By default each
    estimator uses its first that is no bootstrap. One that has no such interval has no such row. For "percentile" and
    "bootstrap", each replication draws so many `replications` from its own fit, under the study's scheme.
    """

    def __call__(self, lower: Scalar, upper: Scalar, truth: Scalar) -> Scalar:
        return ((lower <= truth) & (truth <= upper)).astype(lower.dtype)


class Width(IntervalMetric):
    """The mean length of an estimator's interval. The arguments are those of `Coverage`."""

    def __call__(self, lower: Scalar, upper: Scalar, truth: Scalar) -> Scalar:
        return upper - lower


class KSAcceptance(Metric):
    """The share of complete samples that pass the exact Kolmogorov-Smirnov test against their own fitted distribution.

    `alpha` is the significance level. The share is well above 1 - alpha, because the fit follows the sample.
    Its rows have the target "distribution".
    """

    alpha: ScalarLike = 0.05

    def __post_init__(self) -> None:
        check_scalar("alpha", self.alpha, 0, 1)


class WithinDistance(FitMetric):
    """`KSAcceptance` with its critical value, which SciPy finds before the kernel runs."""

    critical: ScalarLike

    def __call__(self, dist: Distribution, sample: Sample) -> Scalar:
        groups = groups_of(sample)
        times, counts = groups.failures.at, jnp.asarray(groups.failures.counts)
        if not groups.ordered:
            times, counts = lax.sort((times, counts), num_keys=1)
        distance = ks_distance(dist, Rows(times, counts))
        return jnp.where(jnp.isnan(distance), distance, (distance <= self.critical).astype(distance.dtype))


class FailedResamples(Metric):
    """How many of a replication's bootstrap samples had no estimate. A study with a bootstrap adds it itself."""


class DrawnTruth(Metric):
    """The true value of each random target in a replication. A study with such a target adds it itself."""


def for_scheme(metric: Metric, scheme: Scheme) -> Metric:
    """The metric in the form in which the kernel calls it."""
    if not isinstance(metric, KSAcceptance):
        return metric
    plan = scheme.standard_plan()
    if not (isinstance(scheme, Complete) or (plan is not None and plan.is_complete)):
        raise ValueError(f"the exact Kolmogorov-Smirnov test needs jl.schemes.Complete, got {scheme}.")
    return WithinDistance(critical_distance(scheme.n, float(metric.alpha)))  # type: ignore[attr-defined]
