"""One harness that every family passes through, against formulas in mpmath."""

import math
import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxlife as jl
from tests.support import Chen, PlainWeibull


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(400):
        yield


class Frechet(jl.Distribution):
    location: float = jl.parameter(low=-math.inf)
    shape: float

    def logcdf(self, x):
        return -jnp.exp(-self.shape * (jnp.log(x) - self.location))


class Mixture(jl.Distribution):
    """A formula that is not plain arithmetic, and so is differentiated as it is written."""

    weight: float = jl.parameter(high=1)
    rate: float

    def logsf(self, x):
        return jnp.logaddexp(jnp.log(self.weight) - self.rate * x, jnp.log1p(-self.weight) - x)


def by_hazard(cumhazard):
    return lambda x: (mp.exp(-cumhazard(x)), -mp.expm1(-cumhazard(x)))


def by_log_cdf(log_cdf):
    return lambda x: (-mp.expm1(log_cdf(x)), mp.exp(log_cdf(x)))


def log1mexp(h):
    return mp.log(-mp.expm1(-h)) if h < 1 else mp.log1p(-mp.exp(-h))


def gamma_tails(x):
    return mp.gammainc(2.5, 3 * x, mp.inf, regularized=True), mp.gammainc(2.5, 0, 3 * x, regularized=True)


# A distribution, and its survival function and CDF.
FAMILIES = [
    (jl.Exponential(rate=2.0), by_hazard(lambda x: 2 * x)),
    (jl.Weibull(shape=2.5, scale=3.0), by_hazard(lambda x: (x / 3) ** 2.5)),
    (jl.Gamma(shape=2.5, rate=3.0), gamma_tails),
    (jl.LogNormal(mu=-0.5, sigma=0.75), lambda x: (mp.ncdf(-mp.log(x), 0.5, 0.75), mp.ncdf(mp.log(x), -0.5, 0.75))),
    (jl.LogLogistic(shape=2.5, scale=3.0), by_hazard(lambda x: mp.log1p((x / 3) ** 2.5))),
    (jl.InverseWeibull(shape=2.5, scale=3.0), by_log_cdf(lambda x: -((x / 3) ** -2.5))),
    (jl.Gompertz(shape=0.5, rate=0.0078125), by_hazard(lambda x: 0.5 * mp.expm1(0.0078125 * x))),
    (jl.BurrXII(shape=2.5, power=0.75, scale=3.0), by_hazard(lambda x: 0.75 * mp.log1p((x / 3) ** 2.5))),
    (jl.ExponentiatedExponential(power=2.5, rate=2.0), by_log_cdf(lambda x: 2.5 * log1mexp(2 * x))),
    (jl.ExponentiatedGamma(power=0.5, rate=2.0), by_log_cdf(lambda x: 0.5 * log1mexp(2 * x - mp.log1p(2 * x)))),
    (jl.ExponentiatedWeibull(shape=2.5, power=0.25, scale=3.0), by_log_cdf(lambda x: log1mexp((x / 3) ** 2.5) / 4)),
    (
        jl.exponentiated(jl.LogLogistic)(shape=2.5, scale=3.0, power=2.0),
        by_log_cdf(lambda x: -2 * mp.log1p((x / 3) ** -2.5)),
    ),
    (PlainWeibull(shape=2.5, scale=3.0), by_hazard(lambda x: (x / 3) ** 2.5)),
    (Chen(rate=0.5, shape=0.5), by_hazard(lambda x: 0.5 * mp.expm1(x**0.5))),
    (Frechet(location=-1.0, shape=2.5), by_log_cdf(lambda x: -mp.exp(-2.5 * (mp.log(x) + 1)))),
]
X = np.array([1e-100, 1e-12, 1e-3, 0.4, 1.0, 2.7, 9.0, 60.0, 2000.0])
Q = np.array([1e-60, 1e-9, 0.01, 0.5, 0.9])
METHODS = ("logsf", "logcdf", "logpdf", "sf", "cdf", "pdf", "hazard", "cumhazard")


@jax.jit
def everything(dist):
    return {name: getattr(dist, name)(X) for name in METHODS}, dist.ppf(Q), dist.isf(Q), dist.mean()


@pytest.mark.slow
@pytest.mark.parametrize(("dist", "tails"), FAMILIES, ids=[type(dist).__name__ for dist, _ in FAMILIES])
def test_family_in_both_far_tails(dist, tails):
    got, lower, upper, mean = jax.device_get(everything(dist))
    for i, x in enumerate(map(mp.mpf, X)):
        (sf, cdf), step = tails(x), x * mp.mpf(10) ** -270
        logsf, logcdf = (mp.log(p) if p < 0.5 else mp.log1p(-rest) for p, rest in ((sf, cdf), (cdf, sf)))
        smaller = int(cdf < sf)
        pdf = abs(tails(x + step)[smaller] - tails(x)[smaller]) / step
        exact = logsf, logcdf, mp.log(pdf), sf, cdf, pdf, pdf / sf, -logsf
        for name, value in zip(METHODS, exact, strict=True):
            np.testing.assert_allclose(got[name][i], float(value), rtol=2e-11, atol=1e-300, err_msg=f"{name}({X[i]})")
    np.testing.assert_allclose([float(tails(mp.mpf(x))[1]) for x in lower], Q, rtol=1e-10)
    np.testing.assert_allclose([float(tails(mp.mpf(x))[0]) for x in upper], Q, rtol=1e-10)
    with mp.workdps(20):
        ends = [*np.log([lower[1], *lower[2:], upper[2], upper[1], upper[0]])]
        exact_mean = lower[1] + mp.quad(
            lambda t: tails(mp.exp(t))[0] * mp.exp(t), np.union1d(ends, np.linspace(ends[-2], ends[-1], 9))
        )
    np.testing.assert_allclose(mean, float(exact_mean), rtol=1e-8)


def test_edges_of_the_support_follow_scipy():
    x, q = np.array([-1.0, 0.0, np.inf, np.nan]), np.array([0.0, 1.0, -0.1, 1.1])
    for shape in (0.5, 1.0, 2.0):
        mine, theirs = jl.Weibull(shape=shape, scale=2.0), stats.weibull_min(shape, scale=2.0)
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(mine.pdf(x), [0, theirs.pdf(0), 0, np.nan], rtol=1e-12)
            for name, at in (("cdf", x), ("logsf", x), ("ppf", q), ("isf", q)):
                np.testing.assert_array_equal(getattr(mine, name)(at), getattr(theirs, name)(at))


def test_shifted_family():
    mine = jl.shifted(jl.Weibull)(shape=1.5, scale=2.0, threshold=-1.0)
    theirs, x = stats.weibull_min(1.5, loc=-1.0, scale=2.0), np.array([-2.0, -0.5, 0.0, 3.0])
    for name, at in (("logpdf", x), ("logsf", x), ("ppf", np.array([0.0, 0.3]))):
        np.testing.assert_allclose(getattr(mine, name)(at), getattr(theirs, name)(at), rtol=1e-13)
    assert pickle.loads(pickle.dumps(mine)).params == mine.params


def test_constructions_give_one_class():
    assert jl.exponentiated(jl.Weibull) is jl.ExponentiatedWeibull
    assert jl.exponentiated(jl.shifted(jl.Gamma)) is jl.shifted(jl.exponentiated(jl.Gamma))
    with pytest.raises(ValueError, match="would be named 'power'"):
        jl.exponentiated(jl.BurrXII)


def test_formula_that_is_not_plain_arithmetic():
    x = np.array([0.1, 1.0, 5.0])
    np.testing.assert_allclose(Mixture(weight=0.3, rate=4.0).logpdf(x), np.log(1.2 * np.exp(-4 * x) + 0.7 * np.exp(-x)))


def test_subclass_that_changes_a_built_in_formula():
    class Doubled(jl.Weibull):
        def logsf(self, x):
            return 2 * super().logsf(x)

    np.testing.assert_allclose(Doubled(shape=2.0, scale=1.0).ppf(0.5), np.sqrt(np.log(2) / 2))


def test_mean_of_a_formula_with_a_kink():
    class Piecewise(jl.Distribution):
        early: float
        late: float

        def logsf(self, x):
            return -jnp.where(x < 5, self.early * x, 5 * self.early + self.late * (x - 5))

    exact = -np.expm1(-1.5) / 0.3 + np.exp(-1.5) / 0.001
    np.testing.assert_allclose(Piecewise(early=0.3, late=0.001).mean(), exact, rtol=1e-5)


@pytest.mark.slow
def test_infinite_means():
    assert jl.LogLogistic(shape=0.9, scale=1.0).mean() == np.inf
    assert Frechet(location=0.0, shape=0.9).mean() == np.inf


@pytest.mark.slow
def test_samples_follow_the_distribution_and_have_derivatives():
    key = jax.random.key(0)
    draws = jl.Gamma(shape=0.7, rate=2.0).sample(key, (20_000,))
    assert stats.kstest(np.asarray(draws), stats.gamma(0.7, scale=0.5).cdf).pvalue > 0.001
    # For a fixed key a Chen lifetime is log1p(h / rate) ** (1 / shape), so d log x / d shape = -log x / shape.
    value, slope = jax.jit(jax.value_and_grad(lambda s: jnp.log(Chen(rate=0.5, shape=s).sample(key, 5)).sum()))(2.0)
    np.testing.assert_allclose(slope, -value / 2, rtol=1e-10)


def test_float32_stays_float32():
    assert jl.Weibull(shape=2.0, scale=1.0).logsf(np.ones(2, np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.Weibull(shape=-1.0, scale=1.0), "shape must be positive and finite, but it is -1"),
        (lambda: jl.Weibull(shape=np.nan, scale=1.0), "shape must be positive"),
        (lambda: jl.Weibull(shap=1.0, scale=1.0), "Did you mean 'shape'"),
        (lambda: jl.Weibull(shape=1.0), "needs a value for scale"),
        (lambda: jl.Weibull(1.0, 2.0), "given by name"),
        (lambda: jl.Weibull(shape="2", scale=1.0), "must be a number"),
        (lambda: Mixture(weight=1.5, rate=1.0), "strictly between 0 and 1"),
        (lambda: type("Empty", (jl.Distribution,), {"__annotations__": {"a": float}})(a=1.0), "has no formula"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_distributions_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        jl.Exponential(rate=1.0).rate = 2.0
