"""The public log-likelihood, against SciPy and against the fits that maximise it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl

# A failure, then left-, interval- and right-censoring, an interval far in the tail, and a survivor at time 0.
LOWER, UPPER = np.array([2.0, 0.0, 1.0, 3.0, 40.0, 0.0]), np.array([2.0, 1.0, 2.5, np.inf, 41.0, np.inf])
COUNTS, ENTRY = np.array([1, 2, 3, 4, 1, 5]), np.array([0.5, 0.0, 0.0, 1.0, 0.0, 0.0])
EVERY_KIND = jl.Sample.interval(LOWER, UPPER, counts=COUNTS, entry=ENTRY)


class Burr(jl.Distribution):
    c: float
    d: float
    scale: float

    def cdf(self, x):
        return 1 - (1 + (x / self.scale) ** self.c) ** -self.d


LAWS = {
    jl.Weibull: ({"shape": 2.0, "scale": 1.5}, lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    jl.LogNormal: ({"mu": 0.2, "sigma": 0.3}, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    Burr: ({"c": 3.0, "d": 8.0, "scale": 2.0}, lambda c, d, scale: stats.burr12(c, d, scale=scale)),
}


def by_scipy(law):
    with np.errstate(all="ignore"):
        between = law.logsf(LOWER) + np.log(-np.expm1(law.logsf(UPPER) - law.logsf(LOWER)))
        return COUNTS * (np.where(LOWER == UPPER, law.logpdf(LOWER), between) - law.logsf(ENTRY))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", LAWS)
def test_every_kind_of_row_and_its_gradient(family, dtype):
    params, law = LAWS[family]
    dist, sample = jax.tree.map(lambda x: jnp.asarray(x, dtype), (family(**params), EVERY_KIND))
    terms, gradient = jax.jit(
        lambda *both: (jl.log_likelihood(*both, pointwise=True), jax.grad(jl.log_likelihood)(*both))
    )(dist, sample)
    assert terms.dtype == dtype
    assert_allclose(terms, by_scipy(law(**params)), rtol=1e-10 if dtype == np.float64 else 2e-5)
    for name, value in params.items():
        above, below = (by_scipy(law(**params | {name: value + step})).sum() for step in (1e-6, -1e-6))
        assert_allclose(gradient.params[name], (above - below) / 2e-6, rtol=1e-6 if dtype == np.float64 else 1e-3)


def test_a_parameter_for_each_row():
    times, events, rates = np.array([0.0, 1.0, 2.0, 4.0]), np.array([0, 1, 0, 1]), np.array([0.5, 1.0, 2.0, 3.0])
    sample = jl.Sample(times, events, entry=[0, 0, 0.5, 1])
    gradient = jax.grad(lambda rates: jl.log_likelihood(jl.Exponential(rate=rates), sample))(rates)
    assert_allclose(gradient, events / rates - [0, 1, 1.5, 3])
    with pytest.raises(ValueError, match="has 4 rows; give one value for each row"):
        jl.log_likelihood(jl.Exponential(rate=rates[:3]), sample)


def test_a_survivor_before_the_support_has_no_density_to_spoil_the_gradient():
    dist = jl.shifted(jl.Weibull)(shape=0.5, scale=1.0, threshold=1.0)
    gradient = jax.grad(jl.log_likelihood)(dist, jl.Sample([0.5, 1.0, 5.0], [0, 0, 1]))
    assert_allclose(gradient.base.scale, 0.5 * (2 - 1))  # shape · (H - 1) / scale, from the failure alone


def test_a_row_without_units_has_its_term_as_the_derivative_in_its_count():
    gradient = jax.grad(jl.log_likelihood, 1)(jl.Exponential(rate=2.0), jl.Sample([1.0, 3.0], [1, 0], [1, 0]))
    assert_allclose(gradient.counts, [np.log(2) - 2, -6])


def test_it_is_what_a_fit_maximises_with_covariates_and_causes():
    rng = np.random.default_rng(0)
    x, lives = rng.normal(size=40), rng.exponential(size=(2, 40))
    causes = np.where(lives.min(0) > 1, None, np.array(["a", "b"], object)[lives.argmin(0)])
    sample = jl.Sample(lives.min(0).clip(0, 1), lives.min(0) <= 1, covariates={"x": x}, causes=causes)
    model = jl.competing({"a": jl.regression(jl.Exponential, rate="x"), "b": jl.Exponential})
    fit = jl.mle(model, sample)
    value, gradient = jax.value_and_grad(jl.log_likelihood)(fit.dist, sample)
    assert_allclose(value, fit.loglik, rtol=1e-12)
    assert_allclose(gradient.coefficients["a_rate"], 0, atol=1e-8)
    assert_allclose(fit.params["b_rate"], np.sum(causes == "b") / sample.times.sum())


def test_a_row_without_units_may_have_a_level_of_its_own():
    sample = jl.Sample([1.0, 2.0, 3.0], counts=[1, 1, 0], covariates={"g": list("abc")})
    model = jl.regression(jl.Exponential, rate="g").for_covariates(g=["a", "b"])
    dist = model(**{"rate.Intercept": 0.0, "rate.g[T.b]": np.log(2)})
    assert_allclose(jl.log_likelihood(dist, sample, pointwise=True), [-1, np.log(2) - 4, 0])
