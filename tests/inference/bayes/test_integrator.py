"""Posteriors with two modes, with tails over many decades, and without a moment."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxlife as jl
from tests.support import rows


def lognormal_mean_of_mu(x, spread):
    """Under mu ~ Normal(0, spread) and the reciprocal prior for sigma, which integrates out in closed form."""
    y = np.log(x)
    mu = np.linspace(-1, y.mean() + 1, 400_001)
    log_density = stats.norm.logpdf(mu, 0, spread) - y.size / 2 * np.log(y.var() + (mu - y.mean()) ** 2)
    return np.average(mu, weights=special.softmax(log_density))


@pytest.mark.parametrize("spread", [0.1, 0.17, 0.186, 0.19, 0.2, 0.3])
def test_either_mode_or_both(spread):
    x = np.exp(np.random.default_rng(1).normal(3, 0.05, 30))
    post = jl.posterior(jl.LogNormal, x, {"mu": jl.priors.Normal(0.0, spread), "sigma": jl.priors.Reciprocal()})
    assert_allclose(post.estimate("mu"), lognormal_mean_of_mu(x, spread), rtol=1e-5)


class Bell(jl.priors.Prior):
    spread: float

    def logpdf(self, x):
        return -((x / self.spread) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("prior", [jl.priors.Normal(0.0, 0.15), Bell(0.15)])
def test_a_study_finds_the_mode_that_the_prior_makes(prior):
    bayes = jl.estimators.Bayes({"mu": prior, "sigma": jl.priors.Reciprocal()}, jl.losses.Squared())
    study = jl.Study(jl.LogNormal(mu=3.0, sigma=0.05), jl.schemes.Complete(30), {"bayes": bayes}, {"mu": "mu"})
    result = jl.simulate(study, 4)
    exact = np.mean([lognormal_mean_of_mu(np.asarray(result.sample(i).times), 0.15) for i in range(4)])
    assert_allclose(rows(result)["value"]["bayes", "mu", "mean"], exact, rtol=1e-4)


def shortest(dist):
    def ends(log_tail):
        return dist.ppf(np.exp(log_tail)), dist.isf(0.05 - np.exp(log_tail))

    def gap(log_tail):
        return np.subtract(*dist.logpdf(ends(log_tail)))

    return ends(optimize.brentq(gap, -200, np.log(0.0499)))


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "failures"), [(0.05, 1), (0.15, 1), (0.05, 0), (0.3, 0)])
def test_an_end_of_an_hpd_interval_beyond_all_the_mass(shape, failures):
    def interval(rate, target):
        post = jl.posterior(jl.Exponential, jl.Sample([2.0], [failures]), {"rate": jl.priors.Gamma(shape, rate)})
        return post.interval(target, method="hpd")

    life = shortest(stats.invgamma(shape + failures, scale=3))
    assert_allclose(interval(1.0, jl.targets.MeanLife()), life, rtol=1e-4)
    rates = stats.gamma(shape + failures, scale=1 / 3)
    assert_allclose(interval(1.0, "rate"), shortest(rates) if failures else (0, rates.ppf(0.95)), rtol=1e-5)
    if shape == 0.3:
        assert_allclose(jax.grad(lambda rate: interval(rate, jl.targets.MeanLife())[0])(1.0), life[0] / 3, rtol=1e-4)


@pytest.mark.slow
def test_a_missing_moment_names_the_prior_and_what_exists():
    prior = {"rate": jl.priors.Gamma(0.5, 1.0)}
    post = jl.posterior(jl.Exponential, jl.Sample([2.0], [0]), prior)
    blame = (
        r"prior of rate, Gamma\(shape=0.5, rate=1.0\), leaves too much weight on small values\. .*median.*SquaredLog"
    )
    with pytest.warns(jl.NoAnswerWarning, match=blame):
        assert np.isnan(post.estimate(jl.targets.MeanLife()))

    with pytest.warns(jl.NoAnswerWarning, match=r"prior of rate, Gamma.*, leaves too much weight on large values"):
        assert np.isnan(post.estimate("rate", jl.losses.Linex(-5.0)))  # the posterior's rate is 3

    prior = {"shape": jl.priors.Gamma(2.0, 1.0), "scale": jl.priors.Reciprocal()}
    with pytest.warns(jl.NoAnswerWarning, match=r"prior of scale, Reciprocal\(\), leaves too much weight on large"):
        assert np.isnan(jl.posterior(jl.Weibull, [3.0, 7.0, 8.0], prior).estimate("scale"))
