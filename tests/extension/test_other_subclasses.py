"""Subclasses of built-in priors, losses, targets, schemes and estimators are honoured like any others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxlife as jl
from jaxlife import estimators, losses, priors, schemes, targets
from tests.support import assert_within_error, rows

FIVE = [1.0, 2.0, 3.0, 4.0, 5.0]
TRUTH = jl.Exponential(rate=2.0)


def posterior(prior):
    return jl.posterior(jl.Exponential, FIVE, {"rate": prior})


def test_a_prior_with_a_new_density():
    class Tilted(priors.Gamma):
        tilt: float

        def logpdf(self, x):
            return super().logpdf(x) - self.tilt * x

    post = posterior(Tilted(2.0, 1.0, 100.0))
    assert_allclose(post.estimate("rate"), 7 / 116, rtol=1e-7)
    assert_allclose(post.log_evidence, np.log(720 / 116**7), rtol=1e-7)


def test_a_new_density_does_not_inherit_the_promise_of_a_finite_integral():
    class Rising(priors.Gamma):
        def logpdf(self, x):
            return super().logpdf(x) + 20 * x  # which outweighs the prior's rate and the total time on test

    with pytest.warns(jl.NoAnswerWarning, match="improper"):
        assert posterior(Rising(2.0, 1.0)).status == jl.Status.IMPROPER


def test_a_constant_beside_a_whole_density_counts_once():
    class Falling(priors.Prior):
        def log_density_constant(self):
            return np.log(5)

        def logpdf(self, x):
            return self.log_density_constant() - 5 * x

    assert_allclose(posterior(Falling()).log_evidence, np.log(5 * 120 / 20**6), rtol=1e-7)


def test_a_prior_with_a_new_support():
    class Truncated(priors.Gamma):
        support = (0.0, 0.3)

    exact = stats.gamma(7, scale=1 / 16).expect(ub=0.3, conditional=True)
    assert_allclose(posterior(Truncated(2.0, 1.0)).estimate("rate"), exact, rtol=1e-7)


def test_a_beta_prior_with_a_new_density():
    class Mirrored(priors.Beta):
        def logpdf(self, x):
            return super().logpdf(1 - x)

    sample = jl.Sample.progressive([1.0, 2.0, 3.0], removed=[1, 2, 1])  # three left, and four stayed
    assert_allclose(jl.removal_posterior(sample, Mirrored(2.0, 1.0)).estimate("p"), 0.4, rtol=1e-7)


def test_a_loss_with_a_new_formula_loses_the_old_rule():
    class Weighted(losses.Squared):
        def __call__(self, estimate, truth):
            return truth * super().__call__(estimate, truth)

    assert_allclose(posterior(priors.Gamma(2.0, 1.0)).estimate("rate", Weighted()), 8 / 16, rtol=1e-7)


def test_a_loss_may_give_its_own_rule():
    class Cautious(losses.Absolute):
        def posterior_rule(self, posterior):
            return posterior.quantile(0.9)

    exact = stats.gamma(7, scale=1 / 16).ppf(0.9)
    assert_allclose(posterior(priors.Gamma(2.0, 1.0)).estimate("rate", Cautious()), exact, rtol=1e-6)


class Unreliability(targets.Reliability):
    def __call__(self, dist):
        return 1 - super().__call__(dist)


@pytest.mark.slow
def test_a_target_with_a_new_formula():
    fit, post = jl.mle(jl.Exponential, FIVE), posterior(priors.Gamma(2.0, 1.0))
    rates = np.exp(stats.norm.ppf([0.025, 0.975]) / np.sqrt(5)) / 3
    assert_allclose(fit.interval(Unreliability(0.3)), -np.expm1(-0.3 * rates), rtol=1e-9)
    ends = np.array(fit.interval("rate", method="profile"))
    assert_allclose(fit.interval(Unreliability(0.3), method="profile"), -np.expm1(-0.3 * ends), rtol=1e-7)
    density = stats.gamma(7, scale=1 / 16)
    assert_allclose(post.quantile(Unreliability(0.3), 0.2), -np.expm1(-0.3 * density.ppf(0.2)), rtol=1e-6)
    log_mean = integrate.quad(lambda rate: np.log(-np.expm1(-0.3 * rate)) * density.pdf(rate), 0, 9)[0]
    assert_allclose(post.estimate(Unreliability(0.3), losses.SquaredLog()), np.exp(log_mean), rtol=1e-7)


def test_a_scheme_with_a_new_draw():
    class Longer(schemes.TypeII):
        def draw(self, key, distribution):
            return schemes.TypeII(self.n, self.r + 2).draw(key, distribution)

    study = jl.Study(TRUTH, Longer(10, 4), {"mle": estimators.MLE()})
    assert_within_error(rows(jl.simulate(study, 4000)).loc["mle", "rate", "mean"], 2 * 6 / 5)
    assert_allclose(jl.design.fisher_information(TRUTH, Longer(10, 4), replications=250), [[6 / 4]])


class Refitted(estimators.Estimator):
    def fit(self, family, sample, fixed):
        return jl.mle(family, sample, fixed)


class FirstFour(estimators.MLE):
    def fit(self, family, sample, fixed):
        return super().fit(family, jl.Sample.type_ii(sample.times[:4], 8), fixed)


@pytest.mark.slow
def test_an_estimator_has_the_intervals_of_the_fit_that_it_returns():
    metrics = {
        "wald": jl.metrics.Width(),
        "profile": jl.metrics.Width(method="profile"),
        "covers": jl.metrics.Coverage(),
    }
    chosen = {"mle": estimators.MLE(), "mine": Refitted(), "four": FirstFour()}
    table = rows(jl.simulate(jl.Study(TRUTH, schemes.Complete(8), chosen, metrics=metrics), 4000))
    assert_allclose(table.loc["mine"]["value"], table.loc["mle"]["value"], rtol=1e-5)
    z = stats.norm.ppf(0.975) / 2
    assert_within_error(table.loc["four", "rate", "covers"], np.diff(stats.gamma(4).cdf(4 * np.exp([-z, z])))[0])


def test_an_estimator_that_returns_no_fit_has_no_intervals():
    class Plain(estimators.MLE):
        def fit(self, family, sample, fixed):
            return super().fit(family, sample, fixed).params

    with pytest.raises(ValueError, match="no estimator has the intervals"):
        jl.Study(TRUTH, schemes.Complete(8), {"plain": Plain()}, metrics={"covers": jl.metrics.Coverage()})


@pytest.mark.slow
def test_a_bayes_subclass_does_not_share_what_it_has_changed():
    class Halved(estimators.Bayes):
        def fit(self, family, sample, fixed):
            return {name: value / 2 for name, value in super().fit(family, sample, fixed).items()}

    prior = {"rate": priors.Gamma(2.0, 1.0)}
    chosen = {"half": Halved(prior, losses.Squared()), "whole": estimators.Bayes(prior, losses.Squared())}
    table = rows(jl.simulate(jl.Study(TRUTH, schemes.Complete(8), chosen), 100))["value"]
    assert_allclose(2 * table["half", "rate", "mean"], table["whole", "rate", "mean"], rtol=1e-5)


def test_a_randomised_estimator_gets_a_key_of_its_own():
    class Noisy(estimators.Estimator):
        def fit_random(self, family, sample, fixed, key):
            other = schemes.Complete(1).draw(key, family(rate=2.0))  # it would be the sample, were the key the same
            return {"rate": 2 + sample.times[0] - other.times[0]}

    study = jl.Study(TRUTH, schemes.Complete(1), {"noisy": Noisy()})
    table = rows(jl.simulate(study, 20_000, seed=2))
    assert_within_error(table.loc["noisy", "rate", "mse"], 2 / 4)
    same = jl.risk(study, jax.random.key(2), 20_000, chunk=100)["noisy"]["rate"]["mse"]
    assert_allclose(same, table.loc["noisy", "rate", "mse"]["value"], rtol=1e-10)


def test_a_familys_own_p_is_not_the_removal_probability():
    class WithP(jl.Distribution):
        p: float

        def logsf(self, x):
            return -self.p * x

    study = jl.Study(WithP(p=2.0), schemes.BinomialRemovals(12, 8, 0.4), {"mle": estimators.MLE()})
    assert_within_error(rows(jl.simulate(study, 4000)).loc["mle", "p", "mean"], 2 * 8 / 7)


def test_an_estimator_of_yours_can_estimate_the_removal_probability():
    class Both(estimators.Estimator):
        def fit(self, family, sample, fixed):
            return {"rate": jnp.ones(()), "p": sample.removed[0] / 4}

    study = jl.Study(TRUTH, schemes.BinomialRemovals(12, 8, 0.4), {"both": Both()}, {"rate": "rate", "p": "p"})
    assert_within_error(rows(jl.simulate(study, 4000)).loc["both", "p", "mse"], 0.4 * 0.6 / 4)


@pytest.mark.parametrize(
    ("base", "method"),
    [(estimators.Estimator, "fit"), (losses.Loss, "__call__"), (targets.Target, "__call__"), (schemes.Scheme, "draw")],
)
def test_a_promise_of_smoothness_ends_where_the_code_changes(base, method):
    def code(self):
        raise AssertionError

    parent = type("Parent", (base,), {"smooth": True, method: code, "helper": code})
    bodies = (
        {},
        {"__doc__": "The same.", "another": code},
        {method: code, "smooth": True},
        {method: code},
        {"helper": code},
    )
    assert [type("Child", (parent,), body).smooth for body in bodies] == [True, True, True, False, False]
