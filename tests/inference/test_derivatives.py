"""Derivatives of one sample's estimates, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxlife as jl
from tests.support import PlainWeibull

TIMES = np.array([0.3, 0.9, 1.2, 2.6])


def orders(function, x):
    return jax.jit(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)))(x)


def assert_same_orders(mine, exact, x, rtol=1e-7):
    for got, want in zip(orders(mine, x), orders(exact, x), strict=True):
        np.testing.assert_allclose(got, want, rtol=rtol, atol=1e-10)


@pytest.mark.slow
def test_mle_of_a_users_family_in_the_data_and_a_fixed_parameter():
    def scale(x):
        return jl.mle(PlainWeibull, x[1:], fixed={"shape": x[0]}).params["scale"]

    assert_same_orders(scale, lambda x: jnp.mean(x[1:] ** x[0]) ** (1 / x[0]), np.array([1.7, *TIMES]))


@pytest.mark.slow
def test_two_estimates_their_standard_errors_and_the_likelihood():
    def mine(times):
        fit = jl.mle(jl.LogNormal, times)
        return fit.params["mu"] * fit.params["sigma"] + fit.stderr["mu"] + fit.loglik

    def exact(times):
        logs = jnp.log(times)
        return (
            logs.mean() * logs.std() + logs.std() / 2 - logs.sum() - 4 * jnp.log(logs.std() * np.sqrt(2 * np.pi * np.e))
        )

    assert_same_orders(mine, exact, TIMES)


@pytest.mark.slow
def test_mps_to_second_order():
    # With two failures the three spacings of a two-parameter family are all 1/3.
    rise = np.log(np.log(3) / np.log(1.5))
    assert_same_orders(
        lambda t: jl.mps(jl.Weibull, t).params["shape"], lambda t: rise / jnp.log(t[0] / t[1]), np.array([2.0, 0.7])
    )


def test_a_zero_count_cancels_an_infinite_term_and_a_failed_fit_has_no_slope():
    def scale(times, counts):
        return jl.mle(jl.Weibull, jl.Sample(times, counts=counts), fixed={"shape": 2.0}).params["scale"]

    slope = jax.jit(jax.grad(scale))
    np.testing.assert_allclose(
        slope(np.array([3.0, 4.0, 1e300]), np.array([1.0, 1.0, 0.0])), np.array([3, 4, 0]) / 2 / np.sqrt(12.5)
    )
    assert np.isnan(slope(np.array([3.0, -4.0, 1.0]), np.ones(3))).all()


@pytest.mark.slow
def test_posterior_summaries_in_the_prior_the_loss_and_the_data():
    def mine(x):
        post = jl.posterior(jl.Exponential, x[3:], {"rate": jl.priors.Gamma(x[0], x[1])})
        entropy = post.estimate("rate", jl.losses.GeneralEntropy(x[2]))
        return entropy + 2 * post.mode("rate") + post.estimate("rate", jl.losses.Linex(x[2])) + post.log_evidence

    def exact(x):
        a, b, c, lgamma = x[0] + 4, x[1] + x[3:].sum(), x[2], jax.scipy.special.gammaln
        evidence = x[0] * jnp.log(x[1]) - lgamma(x[0]) + lgamma(a) - a * jnp.log(b)
        return jnp.exp((lgamma(a) - lgamma(a - c)) / c) / b + 2 * (a - 1) / b + a * jnp.log1p(c / b) / c + evidence

    assert_same_orders(mine, exact, np.array([3.0, 2.0, 1.5, *TIMES]), rtol=1e-6)


@pytest.mark.slow
def test_posterior_quantile_in_the_priors_bound():
    def median(high):
        return jl.posterior(jl.Exponential, TIMES, {"rate": jl.priors.Uniform(0.0, high)}).quantile("rate", 0.5)

    whole = stats.gamma(5, scale=0.2)
    value, slope = jax.jit(jax.value_and_grad(median))(1.2)
    exact = whole.ppf(whole.cdf(1.2) / 2)
    np.testing.assert_allclose([value, slope], [exact, whole.pdf(1.2) / 2 / whole.pdf(exact)], rtol=1e-6)


@pytest.mark.slow
def test_two_parameter_posterior_in_the_data():
    # Under these priors E[shape] has one integral left, which finite differences of a fine rule differentiate.
    prior = {"shape": jl.priors.Gamma(4.0, 2.0), "scale": jl.priors.Reciprocal()}

    def exact(times):
        k = np.linspace(1e-3, 20, 20_000)[:, None]
        density = stats.gamma.logpdf(k[:, 0], 4, scale=0.5) + 3 * np.log(k[:, 0]) + (k * np.log(times)).sum(1)
        return special.softmax(density - 4 * special.logsumexp(k * np.log(times), axis=1)) @ k[:, 0]

    slope = jax.jit(jax.grad(lambda times: jl.posterior(jl.Weibull, times, prior).estimate("shape")))(TIMES)
    np.testing.assert_allclose(
        slope, [(exact(TIMES + h) - exact(TIMES - h)) / 2e-5 for h in 1e-5 * np.eye(4)], rtol=1e-5
    )
