"""The Kolmogorov-Smirnov test of a given distribution, with exact critical values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.backend.vectors import cumsum
from jaxlife.core.arrays import cast, float_dtype, is_concrete
from jaxlife.core.checks import check_instance, check_scalar
from jaxlife.core.status import warn
from jaxlife.data.sample import SampleLike, as_sample, groups_of
from jaxlife.distributions.distribution import Distribution
from jaxlife.numerics.rows import Points, Rows


class KSTest(NamedTuple):
    """What `jl.ks_test` returns. The distribution is `accepted` unless `statistic` exceeds `critical_value`."""

    statistic: float
    pvalue: float
    critical_value: float
    accepted: bool


def ks_distance(dist: Distribution, failures: Rows) -> Array:
    """The largest gap between the CDF and the empirical CDF of sorted failures."""
    cdf = jnp.exp(dist.log_tails(Points.of(failures.at)).other.log_p)
    total = jnp.sum(failures.counts)
    after = cumsum(failures.counts) / total
    return jnp.max(jnp.maximum(after - cdf, cdf - (after - failures.counts / total)))


def critical_distance(n: int, alpha: float) -> float:
    """The distance that a sample of size n exceeds with probability alpha, from the exact distribution."""
    from scipy.stats import kstwo

    return float(kstwo.isf(alpha, n))


def ks_test(dist: Distribution, sample: SampleLike, alpha: float = 0.05) -> KSTest:
    """Test, on both sides and at the significance level `alpha`, whether a complete sample comes from `dist`.

    The p-value is exact for a distribution that was chosen before the data were seen. For one fitted to the same
    sample it is far too large, and `jl.goodness_of_fit` is the test to use, as it is for censored samples.

    >>> test = jl.ks_test(jl.Exponential(rate=1.0), [0.2, 0.7, 1.1, 2.5])
    >>> round(test.statistic, 4), round(test.critical_value, 4), test.accepted
    (0.2534, 0.6239, True)
    """
    from scipy.stats import kstwo

    check_instance("dist", dist, Distribution, "jl.Weibull(shape=2.0, scale=1.0) or fit.dist")
    check_scalar("alpha", alpha, 0, 1)
    data = as_sample(sample)
    if not is_concrete(dist, data):
        raise ValueError("ks_test cannot be traced; in a study, use the metric jl.metrics.KSAcceptance.")
    groups = groups_of(data)
    if groups.censored or groups.intervals or groups.entries or data.n % 1:
        raise ValueError(f"the exact test needs a complete sample of whole units, got {data}; use jl.goodness_of_fit.")
    statistic = float(ks_distance(cast(dist, float_dtype(groups)), groups.failures))
    if np.isnan(statistic):
        warn("the Kolmogorov-Smirnov test is NaN: the distribution has NaN parameters.")
    critical = critical_distance(data.n, alpha)
    return KSTest(statistic, float(kstwo.sf(statistic, data.n)), critical, statistic <= critical)
