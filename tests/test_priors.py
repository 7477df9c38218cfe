"""A distribution as a prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxlife as jl
from jaxlife.priors import by_name, sharing_key
from tests.corpus.families import Dagum
from tests.support import assert_same_result, assert_within_error, expect_over_exposure, rows

FIVE = [1.0, 2.0, 3.0, 4.0, 5.0]  # the likelihood of a rate is rate ** 5 exp(-15 rate)


class Kumaraswamy(jl.Distribution):
    a: float
    b: float
    support = (0.0, 1.0)

    def cdf(self, x):
        return 1 - (1 - x**self.a) ** self.b


class GeneralizedPareto(jl.Distribution):
    scale: float
    shape: float = jl.parameter(low=-np.inf)

    @property
    def support(self):
        return 0.0, jnp.where(self.shape < 0, -self.scale / self.shape, jnp.inf)

    def sf(self, x):
        return (1 + self.shape * x / self.scale) ** (-1 / self.shape)


def posterior(prior):
    return jl.posterior(jl.Exponential, FIVE, {"rate": prior})


def assert_posterior(prior, density, low=0.0, high=np.inf):
    def integral(power):
        return integrate.quad(lambda x: x**power * np.exp(-15 * x) * density(x), low, high, epsabs=0, epsrel=1e-11)[0]

    post = posterior(prior)
    assert_allclose(post.estimate("rate"), integral(6) / integral(5), rtol=1e-7)
    assert_allclose(post.log_evidence, np.log(integral(5)), rtol=1e-7)


def test_a_family_of_three_parameters_as_printed():
    assert_posterior(Dagum(a=2.0, b=0.5, p=1.5), stats.burr(2.0, 1.5, scale=0.5).pdf)


@pytest.mark.slow
def test_composed_distributions():
    two = jl.mixture({"low": jl.Weibull, "high": jl.Weibull})
    humps = stats.weibull_min(8, scale=0.2), stats.weibull_min(8, scale=0.7)
    prior = two(low_shape=8.0, low_scale=0.2, high_shape=8.0, high_scale=0.7, low_weight=0.3)
    assert_posterior(prior, lambda x: 0.3 * humps[0].pdf(x) + 0.7 * humps[1].pdf(x), high=3)
    shifted = jl.shifted(jl.Exponential)(rate=2.0, threshold=0.4)
    assert_posterior(shifted, stats.expon(0.4, 0.5).pdf, low=0.4)
    # Mass at infinity lies outside the range of any parameter, and is left out as any other would be.
    assert_posterior(jl.cured(jl.Exponential)(rate=2.0, cure_fraction=0.3), stats.expon(scale=0.5).pdf)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [-0.4, 0.4])
def test_an_end_that_is_finite_for_some_parameters_only(shape):
    exact = stats.genpareto(shape, scale=0.2)
    assert_posterior(GeneralizedPareto(scale=0.2, shape=shape), exact.pdf, high=exact.support()[1])


@pytest.mark.slow
def test_a_pole_at_the_upper_end_keeps_its_mass():
    """Kumaraswamy(1, b) is Beta(1, b). At b = 0.05, a sixth of it lies within rounding of 1."""
    sample = jl.Sample.progressive([1.0, 2.0], removed=[3, 0])  # three left, and none stayed
    post = jl.removal_posterior(sample, Kumaraswamy(a=1.0, b=0.05))
    assert_allclose(post.estimate("p"), 4 / 4.05, rtol=1e-7)


@pytest.mark.slow
def test_a_distribution_is_cut_off_at_the_range_and_renormalised():
    sample = jl.Sample.progressive([1.0, 2.0, 3.0], removed=[1, 2, 1])  # three left, and four stayed
    mass = integrate.quad(lambda p: p**3 * (1 - p) ** 4 * 2 * np.exp(-2 * p), 0, 1)[0] / -np.expm1(-2)
    flat = jl.removal_posterior(sample, jl.priors.Beta(1.0, 1.0)).log_evidence - special.betaln(4, 5)
    assert_allclose(jl.removal_posterior(sample, jl.Exponential(rate=2.0)).log_evidence - flat, np.log(mass), rtol=1e-7)


@pytest.mark.slow
def test_derivatives_in_the_parameters_of_a_prior():
    class Falling(jl.Distribution):
        rate: float

        def sf(self, x):
            return jnp.exp(-self.rate * x)

    def summaries(rate):
        post = posterior(Falling(rate=rate))
        return jnp.stack([post.estimate("rate"), post.log_evidence])

    assert_allclose(jax.jacrev(summaries)(2.0), [-6 / 17**2, 1 / 2 - 6 / 17], rtol=1e-6)


def study(rate):
    bayes = jl.estimators.Bayes({"rate": jl.Gamma(shape=3.0, rate=rate)}, jl.losses.Squared())
    return jl.Study(jl.Exponential(rate=2.0), jl.schemes.TypeII(12, 8), {"bayes": bayes})


@pytest.mark.slow
def test_a_study_and_the_gradient_of_its_risk():
    found = rows(jl.simulate(study(2.0), 4000)).loc["bayes", "rate", "mean"]
    assert_within_error(found, expect_over_exposure(lambda t: 11 / (2 + t), 2.0))
    gradient = jax.grad(lambda rate: jl.risk(study(rate), jax.random.key(0), 4000)["bayes"]["rate"]["mean"])(2.0)
    assert_allclose(gradient, expect_over_exposure(lambda t: -11 / (2 + t) ** 2, 2.0), rtol=0.03)


@pytest.mark.slow
def test_the_parameters_of_a_distribution_can_be_tuned():
    tuned = jl.design.tune(study, {"rate": 3.0}, steps=90, replications=256, final_replications=1000)
    best = optimize.minimize_scalar(lambda b: expect_over_exposure(lambda t: (11 / (b + t) - 2) ** 2, 2.0), (1, 3)).x
    assert_allclose(tuned.values["rate"], best, rtol=0.05)


@pytest.mark.slow
def test_a_checkpoint_knows_its_prior(tmp_path):
    def run(rate, replications):
        return jl.simulate(study(rate), replications, checkpoint=tmp_path / "run.npz")

    run(2.0, 2000)
    assert_same_result(run(2.0, 4000), jl.simulate(study(2.0), 4000))
    with pytest.raises(ValueError, match="estimators"):
        run(2.5, 4000)


def test_estimators_with_one_distribution_share_a_posterior():
    one, other = jl.Gamma(shape=3.0, rate=2.0), jl.Gamma(shape=3.0, rate=2.0)
    keys = [sharing_key(by_name({"rate": prior})["rate"]) for prior in (one, one, other)]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (jl.Gamma, "the prior of rate must be"),
        (stats.gamma(2.0), "or a distribution such as"),
        (jl.Exponential(rate=[1.0, 2.0]), r"a batch of shape \(2,\)"),
    ],
)
def test_what_is_not_one_distribution_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        posterior(prior)
