"""Array parameters, their flat names, and known values on the ends of their ranges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl
from jaxlife.distributions.parameters import as_vector, fixed_in, flat_params, free_in, from_vector, template_of

SIX = np.array([0.19, 0.78, 0.96, 1.31, 2.78, 4.85])
STARTS, WIDTHS = np.array([0.0, 1.0, 2.0]), np.array([1.0, 1.0, np.inf])


class Piecewise(jl.Distribution):
    rates: jax.Array = jl.parameter(shape=3)

    def cumhazard(self, x):
        return jnp.sum(self.rates * jnp.clip(x - STARTS, 0, WIDTHS))


class ModifiedWeibull(jl.Distribution):
    rate: float
    shape: float
    growth: float

    def cdf(self, x):
        return 1 - jnp.exp(-self.rate * x**self.shape * jnp.exp(self.growth * x))


def test_an_array_parameter_has_its_batch_axes_first():
    rates = np.array([[1.0, 2.0, 3.0], [0.5, 0.5, 0.5]])
    dist = Piecewise(rates=rates)
    assert_allclose(dist.cumhazard(2.5), [4.5, 1.25])
    assert_allclose(dist.hazard(SIX[2:5, None]), rates.T)
    assert_allclose(dist.median(), [np.log(2), 2 * np.log(2)])
    assert_allclose(Piecewise(rates=[0.5, 0.5, 0.5]).mean(), 2, rtol=1e-6)


def test_the_flat_view_of_arrays_inside_a_composed_family():
    family = jl.mixture({"a": Piecewise, "b": jl.Exponential})
    dist = family(a_rates=[1.0, 2.0, 3.0], b_rate=4.0, a_weight=0.5)
    assert list(dist.params) == ["a_rates", "b_rate", "a_weight"]
    assert list(flat_params(dist)) == ["a_rates[0]", "a_rates[1]", "a_rates[2]", "b_rate", "a_weight"]
    assert flat_params(from_vector(family, 2 * as_vector(dist))) == {k: 2 * x for k, x in flat_params(dist).items()}
    template = template_of(family, {"a_rates[1]": 7.0, "b_rate": 1.0})
    assert free_in(template) == ("a_rates[0]", "a_rates[2]", "a_weight")
    assert fixed_in(template) == {"a_rates[1]": 7.0, "b_rate": 1.0}


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda: Piecewise(rates=[1.0, 2.0]), r"must have the shape \(3,\)"),
        (lambda: Piecewise(rates=[1.0, -2.0, 1.0]), r"rates\[1\] is -2"),
        (lambda: jl.parameter(shape=(0,)), "whole number"),
        (lambda: jl.mle(jl.shifted(Piecewise), SIX, {"rates": [1.0, 2.0]}), r"has the shape \(3,\)"),
        (lambda: jl.regression(Piecewise, rates="x"), "is an array"),
        (lambda: jl.mle(ModifiedWeibull, SIX, {"shape": 0.0, "growth": 0.0}), "must be positive"),
        (lambda: jl.mle(ModifiedWeibull, SIX, {"growth": -1e-9}), "must be positive"),
        (lambda: jl.Weibull(shape=0.0, scale=1.0), "must be positive"),
    ],
)
def test_a_slip_is_named(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_a_parameter_on_the_end_of_its_range_gives_the_nested_family():
    dist, law = ModifiedWeibull(rate=0.25, shape=2.0, growth=0.0), stats.weibull_min(2.0, scale=2.0)
    assert_allclose(dist.logpdf(SIX), law.logpdf(SIX), rtol=1e-12)
    assert_allclose(dist.ppf(0.3), law.ppf(0.3), rtol=1e-10)
    fit, (shape, _, scale) = jl.mle(ModifiedWeibull, SIX, {"growth": 0.0}), stats.weibull_min.fit(SIX, floc=0)
    assert_allclose(fit.loglik, stats.weibull_min.logpdf(SIX, shape, scale=scale).sum(), rtol=1e-8)
    assert np.isfinite(fit.stderr["shape"])
