"""Every representation of a posterior, for models beyond a family of scalar parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxlife as jl
from jaxlife import priors, rules

pytestmark = pytest.mark.slow


class Counts(jl.Model):
    """Poisson counts of failures over known exposures."""

    rate: float

    def log_likelihood(self, data):
        return data["counts"] * jnp.log(self.rate) - self.rate * data["hours"]


class Watched(jl.schemes.Scheme):
    hours: float

    def draw(self, key, model):
        return {"counts": jax.random.poisson(key, model.rate * self.hours, (2,)), "hours": jnp.full(2, self.hours)}


COUNTS = {"counts": [30, 0, 12], "hours": [10.0, 1.0, 4.0]}
RATE, EXACT = {"rate": priors.Gamma(2.0, 1.0)}, stats.gamma(44, scale=1 / 16)


def test_a_likelihood_of_one_s_own():
    post = jl.posterior(Counts, COUNTS, RATE)
    assert_allclose(post.estimate("rate"), EXACT.mean(), rtol=1e-7)
    assert_allclose(post.estimate(lambda model: 1 / model.rate), 16 / 43, rtol=1e-7)
    assert_allclose(post.interval("rate"), EXACT.interval(0.95), rtol=1e-6)
    balanced = jl.losses.Balanced(jl.losses.Squared(), 0.5)
    assert_allclose(post.estimate("rate", balanced), (42 / 15 + 44 / 16) / 2, rtol=1e-7)
    with pytest.raises(ValueError, match="Counts has none"):
        post.predict()


def test_a_likelihood_of_one_s_own_under_the_other_rules():
    lindley = jl.posterior(Counts, COUNTS, RATE, rule=rules.Lindley())
    assert_allclose(lindley.estimate("rate"), 42 / 15 + (2 - 42 / 15) / 15, rtol=1e-7)
    tierney = jl.posterior(Counts, COUNTS, RATE, rule=rules.TierneyKadane())
    assert_allclose(tierney.estimate("rate"), 44**44.5 / 43**43.5 / np.e / 16, rtol=1e-7)
    sampled = jl.posterior(Counts, COUNTS, RATE, rule=rules.NUTS(300, warmup=150))
    assert abs(sampled.estimate("rate") - EXACT.mean()) < 4 * sampled.mcse("rate")


def test_the_design_of_a_likelihood_of_one_s_own():
    truth = Counts(rate=2.0)
    assert_allclose(jl.design.fisher_information(truth, Watched(5.0)), [[10 / 2]], rtol=0.01)
    with pytest.raises(ValueError, match="no known duration"):
        jl.design.expected_duration(truth, Watched(5.0))
    with pytest.raises(ValueError, match="Counts has its own"):
        jl.design.best_plan(truth, 10, 5)


STARTS, WIDTHS = np.array([0.0, 1.0]), np.array([1.0, 1e3])
SIX = np.array([0.19, 0.78, 0.96, 1.31, 2.78, 4.85])
EXPOSURES = np.clip(SIX[:, None] - STARTS, 0, WIDTHS).sum(axis=0)  # each piece has three failures


class Piecewise(jl.Distribution):
    rates: jax.Array = jl.parameter(shape=(2,))

    def cumhazard(self, x):
        return jnp.sum(self.rates * jnp.clip(jnp.asarray(x)[..., None] - STARTS, 0, WIDTHS), -1)


def test_one_prior_applies_to_each_element_of_an_array():
    with jax.numpy_rank_promotion("allow"):
        post, exact = (
            jl.posterior(Piecewise, SIX, {"rates": priors.Gamma(2.0, 1.0)}),
            stats.gamma(5, scale=1 / (1 + EXPOSURES)),
        )
        assert_allclose(post.estimate("rates"), exact.mean(), rtol=1e-7)
        assert_allclose(post.interval("rates"), exact.interval(0.95), rtol=1e-6)
        assert_allclose(post.estimate("rates[1]"), exact.mean()[1], rtol=1e-7)
        assert "rates[0]" in repr(post)
        own = jl.posterior(Piecewise, SIX, {"rates[0]": priors.Gamma(4.0, 1.0), "rates": priors.Gamma(2.0, 1.0)})
        assert_allclose(own.estimate("rates"), [7, 5] / (1 + EXPOSURES), rtol=1e-7)


def test_a_joint_prior_and_draws_of_an_array_with_a_known_element():
    def prior(rates):
        return -rates[0] * rates[1]

    with jax.numpy_rank_promotion("allow"):
        post = jl.posterior(Piecewise, SIX, {("rates",): prior}, {"rates[0]": 2.0}, rules.NUTS(300, warmup=150))
        draws = post.draws()["rates"]
        assert draws.shape == (4, 300, 2)
        assert np.all(draws[..., 0] == 2)
        assert abs(draws[..., 1].mean() - 4 / (2 + EXPOSURES[1])) < 4 * post.mcse("rates[1]")
        with pytest.raises(ValueError, match=r"rates\[1\] has two priors"):
            jl.posterior(Piecewise, SIX, {("rates",): prior, "rates[1]": priors.Gamma(1.0, 1.0)})


class Polynomial(jl.Distribution):
    """With a hazard that is a sum of powers of time."""

    terms: jax.Array = jl.parameter(shape=(2,))

    def hazard(self, x):
        return self.terms[0] + self.terms[1] * x


def test_plans_and_integrals_of_an_array_parameter():
    dist = Polynomial(terms=[1.0, 2.0])

    def expect(function):
        return integrate.quad(lambda x: function(x) * (1 + 2 * x) * np.exp(-x - x**2), 0, np.inf)[0]

    exact = [[expect(lambda x, k=i + j: x**k / (1 + 2 * x) ** 2) for i in range(2)] for j in range(2)]
    assert_allclose(jl.design.fisher_information(dist, jl.schemes.Complete(1)), exact, rtol=1e-7)
    assert_allclose(jl.stress_strength(dist, jl.Exponential(rate=1.0)), expect(lambda x: np.exp(-x)), rtol=1e-7)
