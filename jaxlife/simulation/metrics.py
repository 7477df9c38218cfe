"""What a study can measure besides the errors of point estimates."""

import jax.numpy as jnp
from jax import lax

from jaxlife.decision.targets import Target
from jaxlife.inference.integrator import Answer
from jaxlife.inference.ks import critical_distance, ks_distance
from jaxlife.numerics.checks import check_choice, check_scalar
from jaxlife.numerics.rows import Rows
from jaxlife.numerics.tree import Node, Real, static
from jaxlife.sampling.groups import Groups
from jaxlife.simulation.estimators import Bayesian, Estimator, RemovalProbability, Verdict


class Metric(Node):
    """A number computed in each replication, and averaged."""


class IntervalMetric(Metric):
    """A property of each estimator's interval for each target."""

    level: Real = 0.95
    method: str | None = static(default=None)

    def __post_init__(self) -> None:
        check_scalar("level", self.level, 0, 1)
        if self.method is not None:
            check_choice("method", self.method, ("wald", "profile", "equal", "hpd"))

    def _method_for(self, estimator: Estimator, target: Target) -> str | None:
        """The kind of interval to make, or None if this estimator has no such interval."""
        if isinstance(target, RemovalProbability) and not isinstance(estimator, Bayesian):
            return None
        return next((method for method in estimator._intervals if self.method in (None, method)), None)

    def _of(self, lower: Real, upper: Real, truth: Real) -> Real:
        raise NotImplementedError


class Coverage(IntervalMetric):
    """The share of replications in which an estimator's interval holds the true value.

    `method` is "wald" (for the MLE and MPS), "profile" (the MLE), or "equal" or "hpd" (Bayes estimators). By default
    each estimator uses its first. One that has no such interval has no such row.
    """

    def _of(self, lower: Real, upper: Real, truth: Real) -> Real:
        return ((lower <= truth) & (truth <= upper)).astype(lower.dtype)


class Width(IntervalMetric):
    """The mean length of an estimator's interval. The arguments are those of `Coverage`."""

    def _of(self, lower: Real, upper: Real, truth: Real) -> Real:
        return upper - lower


class KSAcceptance(Metric):
    """The share of complete samples that pass the exact Kolmogorov-Smirnov test against their own fitted distribution.

    `alpha` is the significance level. The share is well above 1 - alpha, because the fit follows the sample.
    Its rows have the target "distribution".
    """

    alpha: Real = 0.05

    def __post_init__(self) -> None:
        check_scalar("alpha", self.alpha, 0, 1)

    def _prepared(self, n: int) -> "WithinDistance":
        return WithinDistance(critical_distance(n, float(self.alpha)))


class WithinDistance(Metric):
    """`KSAcceptance` with its critical value, which SciPy finds before the kernel runs."""

    critical: Real

    def _measure(self, verdict: Verdict, groups: Groups) -> Answer:
        dist, status = verdict.dist()
        failures = groups.failures if groups.ordered else Rows(*lax.sort(tuple(groups.failures), num_keys=1))
        distance = ks_distance(dist, failures)
        return jnp.where(jnp.isnan(distance), distance, distance <= self.critical), status
