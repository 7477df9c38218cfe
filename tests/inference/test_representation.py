"""Every representation of a posterior, for models beyond a family of scalar parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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
