"""What a loss's rule may read of a posterior."""

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxlife as jl
from tests.support import assert_within_error, expect_over_exposure, rows

FIVE = [1.0, 2.0, 3.0, 4.0, 5.0]
PRIOR = {"rate": jl.priors.Gamma(2.0, 1.0)}  # the posterior is Gamma(7, 16), and the MLE is 1 / 3


class Halfway(jl.losses.Squared):
    def posterior_rule(self, posterior):
        return (posterior.mean(posterior.values) + posterior.mle) / 2


class Mean(jl.losses.Squared):
    def posterior_rule(self, posterior):
        return posterior.mean(posterior.values)


def test_a_rule_that_declares_nothing_may_read_anything():
    assert_allclose(jl.posterior(jl.Exponential, FIVE, PRIOR).estimate("rate", Halfway()), (7 / 16 + 1 / 3) / 2)


def test_a_rule_may_average_what_overflows_at_the_far_nodes():
    class Weighted(jl.losses.Squared):
        def posterior_rule(self, posterior):
            return posterior.mean(posterior.values**3) / posterior.mean(posterior.values**2)

    assert_allclose(jl.posterior(jl.Exponential, FIVE, PRIOR).estimate("rate", Weighted()), 9 / 16)


@pytest.mark.slow
def test_only_what_a_rule_reads_can_fail():
    survivors = jl.Sample([4.0, 5.0], [0, 0])  # they have no MLE
    post = jl.posterior(jl.Exponential, survivors, PRIOR)
    assert_allclose(post.estimate("rate", Mean()), 2 / 10)
    assert_allclose(post.estimate(lambda dist: -dist.rate, Mean()), -2 / 10)  # which has no logarithm
    assert post.diagnose("rate", Halfway()) != jl.Status.OK
    assert_allclose(post.predict().estimate(Mean()), 10, rtol=1e-4)
    with pytest.raises(ValueError, match="reads the MLE, which a future failure lacks"):
        post.predict().estimate(Halfway())


@pytest.mark.slow
def test_a_rule_that_declares_nothing_under_an_approximation_and_in_a_study():
    class Median(jl.losses.Absolute):
        def posterior_rule(self, posterior):
            return posterior.quantile(0.5)

    post = jl.posterior(jl.Exponential, FIVE, PRIOR, rule=jl.rules.Lindley())
    assert_allclose(post.estimate("rate", Mean()), 1 / 3 + (2 - 1 / 3) / 15)
    with pytest.raises(ValueError, match="approximates expectations only"):
        post.estimate("rate", Median())
    study = jl.Study(jl.Exponential(rate=2.0), jl.schemes.TypeII(12, 8), {"b": jl.estimators.Bayes(PRIOR, Halfway())})
    exact = expect_over_exposure(lambda t: (10 / (1 + t) + 8 / t) / 2, 2.0)
    assert_within_error(rows(jl.simulate(study, 4000)).loc["b", "rate", "mean"], exact)


@pytest.mark.parametrize(
    ("declared", "message"),
    [(("values",), "reads the log_values; add 'log_values' to its `needs`"), ("log_values", "must be a tuple of some")],
)
def test_a_wrong_declaration_is_named(declared, message):
    class Geometric(jl.losses.SquaredLog):
        needs = declared

        def posterior_rule(self, posterior):
            return jnp.exp(posterior.mean(posterior.log_values))

    with pytest.raises(ValueError, match=message):
        jl.posterior(jl.Exponential, FIVE, PRIOR).estimate("rate", Geometric())
