"""A hypothesis that puts a parameter on the end of its range."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the MLE fit")]


class ModifiedWeibull(jl.Distribution):
    rate: float
    shape: float
    growth: float

    def cumhazard(self, x):
        return self.rate * x**self.shape * jnp.exp(self.growth * x)


def highest(lives, shape=(1e-3, None), growth=(0, None)):
    def minus_loglik(values):
        shape, growth = values
        cumhazards = lives**shape * np.exp(growth * lives)
        cumhazards /= cumhazards.mean()
        return -np.sum(np.log(cumhazards * (shape / lives + growth)) - cumhazards)

    return -optimize.minimize(minus_loglik, [1, 0], bounds=[shape, growth], tol=1e-14).fun


GROWING = np.log1p(5 * np.random.default_rng(0).exponential(size=60))
FADING = np.random.default_rng(0).lognormal(size=60)


@pytest.mark.parametrize("lives", [GROWING, FADING], ids=["interior", "on the end"])
@pytest.mark.parametrize("by_name", [True, False])
def test_one_parameter_on_its_end_has_half_the_p_value(lives, by_name):
    smaller = jl.mle(ModifiedWeibull, lives, {"growth": 0.0}) if by_name else jl.mle(jl.Weibull, lives)
    statistic = 2 * (highest(lives) - highest(lives, growth=(0, 0)))
    expected = [0, 1, 1] if lives is FADING else [statistic, 1, stats.chi2.sf(statistic, 1) / 2]
    assert (statistic < 1e-8) == (lives is FADING)
    assert_allclose(jl.likelihood_ratio(smaller, jl.mle(ModifiedWeibull, lives)), expected, rtol=1e-6)


@pytest.mark.parametrize("lives", [GROWING, FADING], ids=["interior", "on the end"])
def test_a_further_parameter_is_inside_its_range(lives):
    smaller = jl.mle(ModifiedWeibull, lives, {"growth": 0.0, "shape": 1.0})
    statistic = 2 * (highest(lives) - stats.expon.logpdf(lives, scale=lives.mean()).sum())
    expected = [statistic, 2, stats.chi2.sf(statistic, [1, 2]).mean()]
    assert_allclose(jl.likelihood_ratio(smaller, jl.mle(ModifiedWeibull, lives)), expected, rtol=1e-6)


def test_a_parameter_without_effect_or_two_on_their_ends_give_no_p_value():
    class Additive(jl.Distribution):
        rate: float
        wear: float
        power: float

        def cumhazard(self, x):
            return self.rate * x + self.wear * x ** (1 + self.power)

    class Cubic(jl.Distribution):
        rate: float
        wear: float
        late: float

        def cumhazard(self, x):
            return self.rate * x + self.wear * x**2 + self.late * x**6

    rng = np.random.default_rng(0)
    lives = np.min([rng.exponential(3, 400), 1.5 * rng.weibull(2, 400), 1.5 * rng.weibull(6, 400)], axis=0)
    for family, null, reason in [
        (Additive, {"wear": 0.0, "power": 1.0}, "do not determine"),
        (Cubic, {"wear": 0.0, "late": 0.0}, "wear and late together"),
    ]:
        with pytest.warns(jl.NoAnswerWarning, match=reason):
            test = jl.likelihood_ratio(jl.mle(family, lives, null), jl.mle(family, lives))
        assert test.statistic > 0 and np.isnan(test.pvalue)
