"""Wald intervals of functions, against the delta method done by hand on the scale that each range calls for."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl
from tests.support import BEARINGS, FAILED, Chen, rows

Z = stats.norm.ppf([0.025, 0.975])


@pytest.fixture(scope="module")
def fit():
    return jl.mle(jl.Weibull, jl.Sample(BEARINGS, FAILED))


def delta(fit, function):
    """The ends for a function of the parameters, by central differences."""
    at = np.array(list(fit.params.values()))
    slopes = np.array([function(*(at + step)) - function(*(at - step)) for step in np.diag(1e-6 * at)]) / (2e-6 * at)
    return function(*at) + Z * np.sqrt(slopes @ fit.cov @ slopes)


def log_cumhazard(start, end):
    return lambda shape, scale: np.log((end / scale) ** shape - (start / scale) ** shape)


def log_hazard(shape, scale):
    return np.log(shape / scale * (30 / scale) ** (shape - 1))


def log_b10(shape, scale):
    return np.log(scale * (-np.log(0.9)) ** (1 / shape))


class PercentFailed(jl.targets.Target):
    t: float

    def __call__(self, dist):
        return -100 * jnp.expm1(-((self.t / dist.scale) ** dist.shape))


@pytest.mark.parametrize(
    ("target", "linked", "back"),
    [
        (lambda d: d.sf(150.0) / d.sf(40.0), log_cumhazard(40, 150), lambda v: np.exp(-np.exp(v[::-1]))),
        (PercentFailed(5.0), log_cumhazard(0, 5), lambda v: -100 * np.expm1(-np.exp(v))),
        (lambda d: d.pdf(30.0) / d.sf(30.0), log_hazard, np.exp),  # far below 1, and yet no probability
        (lambda d: 20 - d.ppf(0.1), log_b10, lambda v: 20 - np.exp(v[::-1])),
        (lambda d: jnp.log(d.ppf(0.1)), log_b10, lambda v: v),
    ],
    ids=["conditional reliability", "percentage", "hazard", "margin", "logarithm"],
)
def test_a_function_gets_the_scale_of_its_range(fit, target, linked, back):
    assert_allclose(fit.interval(target), back(delta(fit, linked)), rtol=1e-7)


def test_a_reliability_that_rounds_to_one_keeps_its_lower_end(fit):
    assert fit.estimate(lambda d: d.sf(1e-8)) == 1
    lower, upper = fit.interval(lambda d: d.sf(1e-8))
    assert upper == 1
    assert_allclose(np.log(1 - lower), delta(fit, log_cumhazard(0, 1e-8))[1], rtol=0.03)


def test_a_variance_that_cancels_far_out_is_still_positive():
    fit = jl.mle(jl.LogNormal, BEARINGS)
    ends = fit.interval(lambda d: jnp.exp(2 * d.mu + 2 * d.sigma**2) - d.mean() ** 2)
    assert_allclose(ends, np.exp(delta(fit, lambda mu, s: np.log(stats.lognorm(s, scale=np.exp(mu)).var()))), rtol=1e-7)


def test_an_unreliability_of_a_users_family():
    fit = jl.mle(Chen, BEARINGS / 100)
    cumhazards = np.exp(delta(fit, lambda rate, shape: np.log(rate * np.expm1(1.5**shape))))
    assert_allclose(fit.interval(lambda d: d.cdf(1.5)), -np.expm1(-cumhazards), rtol=1e-7)


@pytest.mark.slow
def test_functions_cover_in_a_heavily_censored_study():
    targets = {"R": jl.targets.Reliability(100.0), "F": lambda d: d.cdf(100.0), "C": lambda d: d.sf(100.0) / d.sf(40.0)}
    truth, scheme = jl.Weibull(shape=1.34, scale=842.0), jl.schemes.TypeI(975, 34.0)
    metrics = {"coverage": jl.metrics.Coverage(), "width": jl.metrics.Width()}
    found = rows(jl.simulate(jl.Study(truth, scheme, {"mle": jl.estimators.MLE()}, targets, metrics=metrics), 2000))
    assert not found["failed"].any()
    values = found["value"]["mle"]
    assert_allclose(values["F"][["coverage", "width"]], values["R"][["coverage", "width"]], rtol=1e-9)
    assert 0.935 < values["C", "coverage"] < 0.975
