"""Lindley, Tierney and Kadane, balanced losses and joint priors, against formulas worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxlife as jl
from jaxlife import losses
from tests.support import BEARINGS, FAILED, PlainWeibull, rows

TEST = jl.Sample.type_ii([0.3, 0.5, 0.9, 1.4, 1.6, 2.2], n=8)
R, T, A, B = 6, 11.3, 3.0, 2.0  # failures, time on test, and the gamma prior
PRIOR, MLE, EXACT = {"rate": jl.priors.Gamma(A, B)}, R / T, stats.gamma(A + R, scale=1 / (B + T))


def posterior(rule=None):
    return jl.posterior(jl.Exponential, TEST, PRIOR, rule=rule)


def test_lindley_for_an_exponential_rate():
    def mean(value, slope, curvature):  # the variance is MLE² / R, and the third derivative 2 R / MLE³
        return value + MLE**2 / R * (curvature / 2 + slope * ((A - 1) / MLE - B) + slope / MLE)

    post, decay = posterior(jl.rules.Lindley()), np.exp(-0.5 * MLE)
    assert_allclose(post.estimate("rate"), mean(MLE, 1, 0), rtol=1e-9)
    assert_allclose(post.estimate("rate", losses.Linex(0.5)), -2 * np.log(decay * mean(1, -0.5, 0.25)), rtol=1e-9)
    assert_allclose(post.estimate("rate", losses.Entropy()), 1 / mean(1 / MLE, -(MLE**-2), 2 * MLE**-3), rtol=1e-9)
    assert_allclose(post.estimate(jl.targets.Reliability([0.5])), [decay * mean(1, -0.5, 0.25)], rtol=1e-9)
    assert_allclose(post.estimate("rate", losses.Balanced(losses.Squared(), 0.3)), 0.3 * MLE + 0.7 * mean(MLE, 1, 0))
    assert "mean by Lindley()" in repr(post)


def test_tierney_kadane_for_an_exponential_rate():
    def log_integral(power):  # of rate ** (a + power) exp(-(B + T) rate), by Laplace's method
        a = A + R - 1 + power
        return (a + 0.5) * np.log(a) - a - (a + 1) * np.log(B + T)

    def moment(power):
        return np.exp(log_integral(power) - log_integral(0))

    post, a = posterior(jl.rules.TierneyKadane()), A + R - 1
    assert_allclose(post.estimate("rate"), moment(1), rtol=1e-9)
    assert_allclose(post.estimate("rate", losses.RelativeSquared()), moment(-1) / moment(-2), rtol=1e-9)
    # The mean of a logarithm is the slope of the log moment at 0, and that of rate - 5 the series about the mode.
    assert_allclose(post.estimate("rate", losses.SquaredLog()), a / (B + T) * np.exp(0.5 / a), rtol=1e-9)
    assert_allclose(post.estimate(lambda dist: dist.rate - 5), (a + 1) / (B + T) - 5, rtol=1e-9)
    assert_allclose(post.log_evidence, posterior().log_evidence, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [jl.rules.Lindley(), jl.rules.TierneyKadane()], ids=repr)
def test_a_users_family_in_a_study_and_under_grad(rule):
    def make_study(shape):
        prior = {"shape": jl.priors.Gamma(shape, 2.0), "scale": jl.priors.Gamma(2.0, 2.0)}
        bayes = {label: jl.estimators.Bayes(prior, losses.Linex(a), rule) for label, a in (("up", 0.5), ("down", -0.5))}
        return jl.Study(PlainWeibull(shape=1.5, scale=1.0), jl.schemes.TypeII(30, 25), bayes)

    result = jl.simulate(study := make_study(3.0), 1)
    mean = rows(result).loc[("down", "shape", "mean"), "value"]
    single, exact = (
        jl.posterior(PlainWeibull, result.sample(0), study.estimators["up"].prior, rule=one) for one in (rule, None)
    )
    assert_allclose(mean, single.estimate("shape", losses.Linex(-0.5)), rtol=1e-7)
    assert_allclose(mean, exact.estimate("shape", losses.Linex(-0.5)), rtol=0.01)

    def risk(shape):
        return jl.risk(make_study(shape), jax.random.key(0), 8)["up"]["shape"]["mse"]

    both = jax.jit(jax.value_and_grad(risk))
    assert_allclose(both(3.0)[1], (both(3.001)[0] - both(2.999)[0]) / 0.002, rtol=1e-5)


class Quartic(losses.Loss):
    def __call__(self, estimate, truth):
        return (estimate - truth) ** 4


@pytest.mark.parametrize("weight", [0.1, 0.6])
@pytest.mark.parametrize(
    "loss", [losses.Linex(2.0), losses.GeneralEntropy(1.5), losses.Absolute(), Quartic()], ids=repr
)
def test_a_balanced_estimate_has_the_least_expected_loss(loss, weight):
    rates = EXACT.ppf((np.arange(200_000) + 0.5) / 200_000)

    def expected(d):
        return float(weight * loss(d, MLE) + (1 - weight) * np.mean(loss(d, rates)))

    best = optimize.minimize_scalar(expected, bounds=(0.3, 1), options={"xatol": 1e-8}).x
    assert_allclose(posterior().estimate("rate", losses.Balanced(loss, weight)), best, rtol=2e-4)


@pytest.mark.slow
def test_a_balanced_loss_in_a_study():
    loss = losses.Balanced(losses.Squared(), 0.3)
    estimators = {"bayes": jl.estimators.Bayes(PRIOR, loss), "mle": jl.estimators.MLE()}
    result = jl.simulate(jl.Study(jl.Exponential(rate=1.0), jl.schemes.TypeII(8, R), estimators, losses={"b": loss}), 1)
    total = np.sum(result.sample(0).times * result.sample(0).counts)
    estimate = 0.3 * R / total + 0.7 * (A + R) / (B + total)
    risk = 0.3 * (estimate - R / total) ** 2 + 0.7 * (estimate - 1) ** 2
    assert_allclose(rows(result).loc["bayes", "rate"].loc[["mean", "b"], "value"], [estimate, risk], rtol=1e-4)


def normal_gamma(sigma, mu, centre=4.0):
    """1 / sigma² is Gamma(3, 1), and given that, mu is normal with the variance sigma² / 2."""
    return -8 * jnp.log(sigma) - (1 + (mu - centre) ** 2) / sigma**2


@pytest.mark.slow
def test_a_conjugate_joint_prior_and_the_gradient_in_a_number_that_it_closes_over():
    def mean(centre):
        prior = {("mu", "sigma"): lambda sigma, mu: normal_gamma(sigma, mu, centre)}
        return jl.posterior(jl.LogNormal, BEARINGS, prior).estimate("mu")

    logs = np.log(BEARINGS)
    assert_allclose(jax.value_and_grad(mean)(4.0), [(8 + logs.sum()) / 18, 2 / 18], rtol=1e-7)
    rate = 1 + 8 * logs.var() + 16 / 18 * (logs.mean() - 4) ** 2
    post = jl.posterior(jl.LogNormal, BEARINGS, {("mu", "sigma"): normal_gamma})
    assert_allclose(post.estimate("sigma"), rate**0.5 * np.exp(special.gammaln(10.5) - special.gammaln(11)), rtol=1e-7)
    assert "joint in mu, sigma" in repr(post)


@pytest.mark.slow
@pytest.mark.parametrize("unimodal", [False, True])
def test_a_joint_prior_in_a_study_beside_a_single_one(unimodal):
    def prior(mu, sigma):
        return normal_gamma(sigma, mu)

    prior.unimodal = unimodal
    bayes = jl.estimators.Bayes({("mu", "sigma"): prior, "p": jl.priors.Beta(1.0, 1.0)}, losses.Squared())
    study = jl.Study(
        jl.LogNormal(mu=4.2, sigma=0.5), jl.schemes.BinomialRemovals(12, 12, 0.5), {"b": bayes}, {"mu": "mu", "p": "p"}
    )
    sample = (result := jl.simulate(study, 1)).sample(0)
    exact = (8 + np.sum(np.log(sample.times) * sample.counts)) / 14
    assert_allclose(rows(result).xs("mean", level="metric")["value"], [exact, 0.5], rtol=1e-5)


def joint(prior):
    return jl.posterior(jl.Weibull, jl.Sample(BEARINGS, FAILED), prior)


def study_with(**parts):
    return jl.Study(jl.Exponential(rate=1.0), jl.schemes.Complete(5), **parts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: posterior(jl.rules.Lindley()).interval("rate"), "point estimates only"),
        (lambda: posterior(jl.rules.Lindley()).predict(), "point estimates only"),
        (lambda: posterior(jl.rules.TierneyKadane()).estimate("rate", losses.Absolute()), "expectations only"),
        (
            lambda: study_with(estimators={"b": jl.estimators.Bayes(PRIOR, Quartic(), jl.rules.Lindley())}),
            "expectations",
        ),
        (lambda: losses.Balanced(losses.Squared(), 1.5), "weight must be between 0 and 1"),
        (lambda: losses.Balanced(losses.Squared(), 0.5)(1.0, 2.0), "depends on the MLE"),
        (
            lambda: study_with(estimators={"m": jl.estimators.MPS()}, losses={"b": losses.Balanced(Quartic(), 0.5)}),
            "add jl",
        ),
        (lambda: joint({("shape", "scale"): jl.priors.Gamma(1, 1)}), "must be a function"),
        (lambda: joint({("shape", "scale"): lambda x: x}), "must take those parameters"),
        (lambda: joint({("shape", "scale"): jnp.add, "shape": jl.priors.Gamma(1, 1)}), "shape has two priors"),
        (lambda: joint({("shape", "rate"): jnp.add}), "'rate'|spans?"),
    ],
)
def test_what_has_no_definition(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_lindley_has_no_answer_where_the_prior_excludes_the_mle():
    with pytest.warns(jl.NoAnswerWarning, match="an MLE inside the prior's support"):
        post = jl.posterior(jl.Exponential, TEST, {"rate": jl.priors.Uniform(1.0, 2.0)}, rule=jl.rules.Lindley())
    assert post.status == jl.Status.UNDEFINED


@pytest.mark.parametrize(
    "target",
    [
        "rate",
        pytest.param(jl.targets.Reliability(0.1), marks=pytest.mark.slow),
        pytest.param(lambda dist: dist.cdf(0.1), marks=pytest.mark.slow),
    ],
)
def test_an_expansion_outside_the_range_is_no_estimate(target):
    """The mean rate is MLE + MLE² / R · (A / MLE - 40), or -1.08."""
    post = jl.posterior(jl.Exponential, TEST, {"rate": jl.priors.Gamma(A, 40.0)}, rule=jl.rules.Lindley())
    with pytest.warns(jl.NoAnswerWarning, match="has broken down"):
        assert np.isnan(post.estimate(target))
    assert post.diagnose(target) == jl.Status.UNDEFINED
