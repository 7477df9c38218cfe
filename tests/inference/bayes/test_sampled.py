"""What a posterior by quadrature answers from draws, and under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxlife as jl

# Under Gamma(1, 1) priors the rates are independent gammas of one rate, so a / (a + b) is Beta(7, 4).
TIMES, CAUSES = np.array([0.1, 0.3, 0.4, 0.7, 0.8, 1.1, 1.5, 1.9, 2.6]), list("aabaababa")
FAMILY, UNIT = jl.competing({"a": jl.Exponential, "b": jl.Exponential}), jl.priors.Gamma(1.0, 1.0)
SHARE, RATE_OF_A = stats.beta(7, 4), stats.gamma(7, scale=1 / (1 + TIMES.sum()))
INDEPENDENT, ORDERED = (
    {"a_rate": UNIT, "b_rate": UNIT},
    {("a_rate", "b_rate"): lambda a, b: jnp.where(b < a, -a - b, -jnp.inf)},
)


def posterior(prior, times=TIMES):
    return jl.posterior(FAMILY, jl.Sample(times, causes=CAUSES), prior)


def a_is_higher(dist):
    return jnp.where(dist.b_rate < dist.a_rate, 1.0, 0.0)


@pytest.fixture(scope="module")
def post():
    return posterior(INDEPENDENT)


def test_the_probability_of_an_event_comes_with_its_error(post):
    assert abs(post.estimate(a_is_higher) - SHARE.sf(0.5)) < 3 * post.mcse(a_is_higher) < 3e-3
    assert post.mcse("a_rate") == 0


def test_the_draws_follow_the_posterior(post):
    draws = post.draws()
    assert draws["a_rate"].shape == (4, 1000)
    assert stats.kstest(np.ravel(draws["a_rate"]), RATE_OF_A.cdf).pvalue > 0.01
    assert stats.kstest(np.ravel(draws["a_rate"] / (draws["a_rate"] + draws["b_rate"])), SHARE.cdf).pvalue > 0.01


@pytest.mark.parametrize("rule", [jl.rules.Lindley(), jl.rules.GaussLaguerre(10)], ids=repr)
def test_a_rule_that_is_applied_as_given_has_draws_of_the_true_posterior(rule):
    draws = jl.posterior(jl.Exponential, TIMES, {"rate": UNIT}, rule=rule).draws()["rate"]
    assert stats.kstest(np.ravel(draws), stats.gamma(10, scale=1 / (1 + TIMES.sum())).cdf).pvalue > 0.01


@pytest.mark.parametrize(("loss", "power"), [(jl.losses.Squared(), 1), (jl.losses.Entropy(), -1)])
def test_a_trimmed_estimate_is_that_of_the_middle_of_the_posterior(post, loss, power):
    low, high = RATE_OF_A.interval(0.8)
    wanted = RATE_OF_A.expect(lambda x: x**power, lb=low, ub=high, conditional=True) ** power
    np.testing.assert_allclose(post.estimate("a_rate", loss, trim=0.1), wanted, rtol=5e-4)


def test_an_estimate_from_draws_has_no_derivative():
    with pytest.raises(ValueError, match="no derivatives"):
        jax.grad(
            lambda rate: jl.posterior(jl.Exponential, TIMES, {"rate": jl.priors.Gamma(1.0, rate)}).estimate(
                "rate", trim=0.1
            )
        )(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["concrete", "jit"])
def test_a_prior_may_order_the_parameters(transform):
    def answers(times):
        post = posterior(ORDERED, times)
        return post.estimate("a_rate"), post.interval(lambda dist: dist.a_rate / (dist.a_rate + dist.b_rate))

    mean, ends = transform(answers)(TIMES)
    np.testing.assert_allclose(mean, 11 / (1 + TIMES.sum()) * SHARE.expect(lb=0.5, conditional=True), rtol=1e-3)
    np.testing.assert_allclose(ends, SHARE.isf(SHARE.sf(0.5) * np.array([0.975, 0.025])), atol=2e-3)


@pytest.mark.slow
def test_a_traced_target_takes_draws_only_if_it_does_jump():
    def estimate(target, times):
        return posterior(INDEPENDENT, times).estimate(target)

    np.testing.assert_allclose(jax.jit(lambda x: estimate(a_is_higher, x))(TIMES), SHARE.sf(0.5), atol=1e-3)
    assert np.isnan(jax.grad(lambda x: estimate(a_is_higher, x))(TIMES)).all()
    gradient = jax.grad(lambda x: estimate(lambda dist: jnp.where(dist.a_rate > 0, dist.a_rate, 0.0), x))(TIMES)
    np.testing.assert_allclose(gradient, -7 / (1 + TIMES.sum()) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_the_interval_of_a_low_quantile_answers_under_jit():
    """Given the shape, scale ** -shape is a gamma variable under a reciprocal prior."""
    prior, samples = (
        {"shape": jl.priors.Gamma(6.0, 4.0), "scale": jl.priors.Reciprocal()},
        np.random.default_rng(0).weibull(1.5, (4, 8)),
    )
    ends = jax.jit(jax.vmap(lambda x: jl.posterior(jl.Weibull, x, prior).interval(jl.targets.Quantile(0.1))))(samples)

    def mass_below(x, end):
        def density(k):
            below = stats.gamma.sf(-np.log(0.9) * np.sum((x / end) ** k), x.size)
            return k ** (4 + x.size) * np.exp(-4 * k) * np.prod(x**k / np.sum(x**k)) * below

        return integrate.quad(density, 0, 20, epsabs=0, points=[1, 2, 4])[0]

    for x, lower, upper in zip(samples, *np.asarray(ends), strict=True):
        shares = np.array([mass_below(x, lower), mass_below(x, upper)]) / mass_below(x, np.inf)
        np.testing.assert_allclose(shares, [0.025, 0.975], atol=1e-5)
