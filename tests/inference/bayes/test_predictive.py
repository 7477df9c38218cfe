"""Predictions against the exponential's closed forms, and what must hold for any family."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxlife as jl
from jaxlife.targets import FutureFailure
from tests.support import BEARINGS, FAILED, Chen, PlainWeibull, assert_within_error, rows

TEST, PRIOR = jl.Sample.type_ii([0.3, 0.5, 0.9, 1.4, 1.6, 2.2], n=11), {"rate": jl.priors.Gamma(3.0, 2.0)}
TOTAL = 17.9
A, B = 3 + 6, 2 + TOTAL  # of the posterior


def survival(wait, k, n):
    """A binomial sum of the gamma's Laplace transform."""
    return sum(
        math.comb(n, j) * math.comb(j, i) * (-1) ** i * (1 + (n - j + i) * wait / B) ** -A
        for j in range(k)
        for i in range(j + 1)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("k", "n", "after"), [(1, 1, 0.0), (3, 5, "end"), (5, 5, 4.0)])
def test_the_posterior_predictive_of_an_exponential(k, n, after):
    future, start = jl.posterior(jl.Exponential, TEST, PRIOR).predict(k, n, after), 2.2 if after == "end" else after
    waits, levels = np.array([0.5, 3.0, 30.0]), np.array([1e-3, 0.5, 0.999])
    assert_allclose(future.sf(start + waits), survival(waits, k, n), rtol=1e-7)
    assert_allclose(future.cdf([-1, start, start + 3, np.inf]), [0, 0, 1 - survival(3, k, n), 1], atol=1e-9)
    assert_allclose(future.pdf(start + 3), (survival(3 - 1e-4, k, n) - survival(3 + 1e-4, k, n)) / 2e-4, rtol=1e-6)
    assert_allclose(1 - survival(np.asarray(future.ppf(levels)) - start, k, n), levels, rtol=1e-7)
    assert_allclose(future.ppf([0, 1]), [start, np.inf])
    assert_allclose(future.mean(), start + B / (A - 1) * sum(1 / (n - j) for j in range(k)), rtol=1e-7)
    decay = 1 - integrate.quad(lambda w: np.exp(-w) * survival(w, k, n), 0, np.inf)[0]
    assert_allclose(future.estimate(jl.losses.Linex(1.0)), start - np.log(decay), rtol=1e-7)
    lower, upper = np.asarray(future.interval(0.9, "hpd"))
    assert_allclose(survival(lower - start, k, n) - survival(upper - start, k, n), 0.9, rtol=1e-6)
    assert_allclose(*((lower, start) if k == 1 else future.pdf([lower, upper])), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_at_the_estimates_of_a_users_family_and_under_jit_and_grad():
    fit = jl.mle(PlainWeibull, jl.Sample(BEARINGS, FAILED))
    life, future = stats.weibull_min(fit.params["shape"], scale=fit.params["scale"]), fit.predict(40, 100, 30.0)
    shares = stats.beta(40, 61)
    assert_allclose(future.interval(), life.isf(life.sf(30) * (1 - shares.ppf([0.025, 0.975]))), rtol=1e-8)
    assert_allclose(future.mean(), shares.expect(lambda p: life.isf(life.sf(30) * (1 - p))), rtol=1e-7)
    assert repr(future).startswith("Failure 40 of 100 units that survived to 30: median")

    def both(times):  # each is proportional to the times
        future = jl.mle(jl.Exponential, jl.Sample.type_ii(times, 5)).predict(2, 2, "end")
        return jnp.stack([future.mean(), future.median()])

    times = jnp.array([1.0, 2.0, 3.0])
    exact = [9, 3 - 4 * np.log(1 - 0.5**0.5)]
    assert_allclose([jax.jit(both)(times), jax.jit(jax.jacrev(both))(times) @ times], [exact, exact], rtol=1e-7)


@pytest.mark.slow
def test_two_parameters_against_a_dense_grid_and_a_mean_that_does_not_exist():
    x, prior = BEARINGS / 100, {"shape": jl.priors.Gamma(2.0, 1.0), "scale": jl.priors.Gamma(2.0, 2.0)}
    shape, scale = np.exp(np.meshgrid(np.linspace(-2, 2.5, 300), np.linspace(-2, 2, 300)))
    logs = stats.weibull_min.logpdf(x[:, None, None], shape, scale=scale).sum(axis=0)
    weights = special.softmax(logs + 2 * np.log(shape * scale) - shape - 2 * scale)
    future = jl.posterior(PlainWeibull, x, prior).predict(2, 4, 0.5)

    def cdf(y):
        return np.sum(weights * stats.beta.cdf(-np.expm1((0.5 / scale) ** shape - (y / scale) ** shape), 2, 3))

    assert_allclose(future.median(), optimize.brentq(lambda y: cdf(y) - 0.5, 0.5, 2), rtol=1e-7)
    with pytest.warns(
        jl.NoAnswerWarning, match="does not exist.*The median"
    ):  # small shapes make Γ(1 + 1 / shape) huge
        assert np.isnan(future.mean())


class Cured(jl.Distribution):
    rate: float
    cure: float = jl.parameter(high=1)

    def sf(self, x):
        return self.cure + (1 - self.cure) * jnp.exp(-self.rate * x)


@pytest.mark.slow
def test_a_failure_that_may_never_come():
    future = (fit := jl.mle(Cured, TEST, fixed={"cure": 0.4})).predict()
    assert_allclose(future.ppf([0.3, 0.7]), [np.log(2) / fit.params["rate"], np.inf], rtol=1e-8)
    with pytest.warns(jl.NoAnswerWarning, match="does not exist"):
        assert np.isnan(future.mean())


def exponential_study(rate=2.0):
    return jl.Study(
        jl.Exponential(rate=rate),
        jl.schemes.TypeII(11, 6),
        {
            "mle": jl.estimators.MLE(),
            "bayes": jl.estimators.Bayes({"rate": jl.priors.Reciprocal()}, jl.losses.Squared()),
        },
        {"next": FutureFailure(1, 5, "end"), "rate": "rate", "new": FutureFailure(3, 4)},
        metrics={"coverage": jl.metrics.Coverage(0.9), "width": jl.metrics.Width(0.9)},
    )


@pytest.mark.slow
def test_a_study_of_predictions_against_closed_forms():
    table, r = rows(jl.simulate(exponential_study(), 20_000)), 6
    for target, gaps in (("next", np.array([1 / 5]) / 2), ("new", 1 / np.array([4, 3, 2]) / 2)):
        wait, noise, end = gaps.sum(), np.sum(gaps**2), np.sum(1 / np.arange(6, 12)) / 2 * (target == "next")
        assert_within_error(table.loc["mle", target, "mean"], end + wait)
        assert_within_error(table.loc["mle", target, "mse"], noise + wait**2 / r)
        assert_within_error(table.loc["bayes", target, "mean"], end + wait * r / (r - 1))
        assert_within_error(table.loc["bayes", target, "coverage"], 0.9)  # under this prior it is exact
    assert_within_error(table.loc["bayes", "next", "bias"], 0.1 / (r - 1))
    assert_within_error(table.loc["bayes", "next", "width"], 0.1 * r * (0.05 ** (-1 / r) - 0.95 ** (-1 / r)))
    assert_within_error(table.loc["mle", "next", "coverage"], -np.diff((1 - np.log([0.95, 0.05]) / r) ** -r)[0])
    assert_within_error(table.loc["mle", "rate", "mean"], 2 * r / (r - 1))


@pytest.mark.slow
def test_gradient_of_the_risk_of_a_prediction():
    def mse(rate):
        risks = jl.risk(exponential_study(rate), jax.random.key(0), 64)
        return risks["mle"]["next"]["mse"] + risks["bayes"]["new"]["mse"]

    value, slope = jax.value_and_grad(mse)(2.0)
    assert_allclose(slope, -value, rtol=1e-5)  # it is proportional to 1 / rate²


@pytest.mark.slow
def test_a_replication_is_the_single_prediction():
    prior = {"rate": jl.priors.Gamma(2.0, 4.0), "shape": jl.priors.Gamma(3.0, 3.0)}
    future, loss = FutureFailure(2, 4, "end", jl.losses.Absolute()), jl.losses.Linex(0.5)
    estimators = {"mps": jl.estimators.MPS(), "bayes": jl.estimators.Bayes(prior, loss)}
    scheme, metrics = jl.schemes.ImprovedAdaptive([2] + [0] * 12 + [4], 0.5, 1.5), {"w": jl.metrics.Width(0.9, "hpd")}
    result = jl.simulate(jl.Study(Chen(rate=0.5, shape=1.0), scheme, estimators, {"y": future}, metrics=metrics), 1)
    table, fit, post = (
        rows(result)["value"],
        jl.mps(Chen, result.sample(0)),
        jl.posterior(Chen, result.sample(0), prior),
    )
    assert_allclose(table[:, "y", "mean"], [post.estimate(future, loss), fit.estimate(future)], rtol=1e-5)
    assert_allclose(
        table[:, "y", "w"], [np.diff(one.interval(future, 0.9, "hpd"))[0] for one in (post, fit)], rtol=1e-4
    )


def study_of(target, truth=None, estimator=None):
    truth, estimator = truth or jl.Exponential(rate=1.0), estimator or jl.estimators.MLE()
    return jl.Study(truth, jl.schemes.TypeI(9, 1.0), {"e": estimator}, {"y": target})


BALANCED = jl.losses.Balanced(jl.losses.Squared(), 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FutureFailure(3, 2), "k=3 cannot occur among n=2"),
        (lambda: FutureFailure(after="last"), "after must be a time or 'end', got 'last'"),
        (lambda: FutureFailure(after=-1.0), "not negative"),
        (lambda: jl.mle(jl.Exponential, TEST).predict().interval(method="profile"), "'equal', 'hpd'"),
        (lambda: jl.mle(jl.Exponential, TEST).predict().estimate(BALANCED), "has no MLE"),
        (lambda: study_of(FutureFailure(), estimator=jl.estimators.Bayes(PRIOR, BALANCED)), "has no MLE"),
        (lambda: jl.simulate(study_of(FutureFailure(), Cured(rate=1.0, cure=0.2)), 9), "never fail"),
    ],
)
def test_what_has_no_definition(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_end_of_the_test_prints_as_it_is_written():
    assert repr(FutureFailure(2, 4, "end")) == "FutureFailure(k=2, n=4, after='end', loss=None)"
