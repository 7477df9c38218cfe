"""Formulas whose leading terms cancel, or that cancel in a parameter, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxlife as jl
from tests.distributions.test_formulas import G, family
from tests.support import rows


def erlang(m, z):
    return (1 + z) * m.exp(-z)


def lindley(m, x, b):
    return (1 + b * x / (1 + b)) * m.exp(-b * x)


def tilted(S, a):
    return a * S / (1 - (1 - a) * S)


# The method, and its formula for a library of functions.
LEADING_TERMS = {
    "exponentiated gamma": ("cdf", lambda m, x, a, b: (1 - m.exp(-b * x) * (b * x + 1)) ** a),
    "term by term": ("cdf", lambda m, x, a, b: (1 - m.exp(-x / b) - x / b * m.exp(-x / b)) ** a),
    "third order": ("cdf", lambda m, x, a, b: (1 - (1 + x * b + b**2 * x**2 / 2) * m.exp(-b * x)) ** a),
    "third order, of a power": ("sf", lambda m, x, a, b: (1 + b * x**a + (b * x**a) ** 2 / 2) * m.exp(-b * x**a)),
    "of a power": ("sf", lambda m, x, a, b: erlang(m, (x / b) ** (1 + a))),
    "raised survival": ("sf", lambda m, x, a, b: erlang(m, b * x) ** a),
    "in logs": ("logsf", lambda m, x, a, b: a * (m.log1p(b * x) - b * x)),
    "log of one plus": ("logsf", lambda m, x, a, b: a * m.log(1 + b * x) - a * b * x),
    "inverted": ("cdf", lambda m, x, a, b: erlang(m, b / x) ** a),
    "two rates": ("cdf", lambda m, x, a, b: 1 - (b * m.exp(-a * x) - a * m.exp(-b * x)) / (b - a)),
    "Bilal": ("cdf", lambda m, x, a, b: (1 - m.exp(-2 * x / b) * (3 - 2 * m.exp(-x / b))) ** a),
    "rational": ("sf", lambda m, x, a, b: (1 + (1 + a) * b * x) / (1 + b * x) ** (1 + a)),
    "sine": ("logsf", lambda m, x, a, b: a * (m.sin(b * x) - b * x)),
}
IN_A_PARAMETER = {
    "survival": ("sf", lambda m, x, a, b: tilted(m.exp(-b * x), a)),
    "of a Weibull": ("sf", lambda m, x, a, b: tilted(m.exp(-(x**b)), a)),
    "of a Lindley": ("sf", lambda m, x, a, b: tilted(lindley(m, x, b), a)),
    "of a Lomax": ("cdf", lambda m, x, a, b: 1 - tilted((1 + x) ** -b, a)),
    "by the CDF": ("cdf", lambda m, x, a, b: G(b * x, m) / (a + (1 - a) * G(b * x, m))),
    "one less the CDF": ("cdf", lambda m, x, a, b: G(b * x, m) / (1 - (1 - a) * (1 - G(b * x, m)))),
    "growing": ("sf", lambda m, x, a, b: a / (m.exp(b * x) - (1 - a))),
    "plus": ("sf", lambda m, x, a, b: a * m.exp(-b * x) / (1 + (a - 1) * m.exp(-b * x))),
    "Harris": ("sf", lambda m, x, a, b: tilted(m.exp(-b * x), a) ** (1 / b)),
}


def exact_logs(method, formula, x, a, b):
    def tails(t):
        value = formula(mp, t, mp.mpf(a), mp.mpf(b))
        value = mp.exp(value) if method == "logsf" else value
        return (1 - value, value) if method == "cdf" else (value, 1 - value)

    with mp.workdps(500):
        t, step = mp.mpf(x), mp.mpf(x) * mp.mpf(10) ** -40
        (sf, cdf), (next_sf, next_cdf) = tails(t), tails(t + step)
        return [mp.log(sf), mp.log(cdf), mp.log((sf - next_sf if sf < cdf else next_cdf - cdf) / step)]


def assert_accurate(method, formula, x, a):
    written = family(**{method: lambda self, x: formula(jnp, x, self.a, self.b)})
    x, a = (one.ravel() for one in np.meshgrid(x, a))
    got = jax.jit(lambda d: jnp.stack([d.logsf(x), d.logcdf(x), d.logpdf(x)], axis=1))(written(a=a, b=0.625))
    want = np.array([exact_logs(method, formula, *point, 0.625) for point in zip(x, a, strict=True)], float)
    assert_allclose(got[:, :2], want[:, :2], rtol=1e-10)
    assert_allclose(got[:, 2], want[:, 2], rtol=1e-10, atol=1e-10)


def quick_first(cases):
    return [name if i == 0 else pytest.param(name, marks=pytest.mark.slow) for i, name in enumerate(cases)]


@pytest.mark.parametrize("name", quick_first(LEADING_TERMS))
def test_leading_terms_that_cancel(name):
    x = np.array([1e-40, 1e-18, 1e-9, *np.geomspace(1e-4, 8, 25)])
    assert_accurate(*LEADING_TERMS[name], 1 / x if name == "inverted" else x, [0.1, 2.5])


# The Taylor series of these has a late term with a parameter of its own, which can outweigh the leading ones.
LATE_TERMS = {
    "in a sum": ("logsf", lambda m, x, a, b: b * (m.log1p(x) - x) - (x / a) ** 6),
    "in a factor": ("sf", lambda m, x, a, b: erlang(m, b * x) * m.exp(-((x / a) ** 8))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LATE_TERMS)
def test_a_series_is_not_cut_before_a_term_that_matters(name):
    assert_accurate(*LATE_TERMS[name], [1e-30, 1e-9, 1e-6, 1e-5, 1e-4, 9e-4, 0.01], [0.02, 2.5])


@pytest.mark.parametrize("name", quick_first(IN_A_PARAMETER))
def test_a_difference_that_cancels_in_a_parameter(name):
    assert_accurate(*IN_A_PARAMETER[name], [1e-30, 1e-17, 1e-8, 0.3, 5.0, 70.0], [1e-17, 1e-8, 0.4, 3.0, 1e17])


@pytest.mark.slow
def test_a_study_of_the_printed_formula_is_that_of_the_built_in_family():
    printed = family(cdf=lambda self, x: LEADING_TERMS["exponentiated gamma"][1](jnp, x, self.a, self.b))
    got, want = (
        rows(jl.simulate(jl.Study(truth, jl.schemes.TypeII(30, 24), {"m": jl.estimators.MLE()}, {"p": power}), 2000))
        for truth, power in ((printed(a=0.1, b=1.0), "a"), (jl.ExponentiatedGamma(power=0.1, rate=1.0), "power"))
    )
    assert_allclose(got[["value", "failed"]].to_numpy(float), want[["value", "failed"]].to_numpy(float), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e5, 1e-5])
def test_a_rate_whose_variance_is_beyond_floats(unit):
    by_rate = family(sf=lambda self, x: jnp.exp(-self.b * x**self.a))
    lives, b10 = np.random.default_rng(1).weibull(40, 120) * unit, jl.targets.Quantile(0.1)
    mine, plain = jl.mle(by_rate, lives), jl.mle(jl.Weibull, lives)
    for method in ("wald", "profile"):
        assert_allclose(mine.interval(b10, method=method), plain.interval(b10, method=method), rtol=1e-6)


class RaisedHyperexponential(jl.Distribution):
    power: float
    rate: float

    def cdf(self, x):  # a sum over an array is called as written
        terms = jnp.array([0.3, 0.7]) * jnp.exp(-self.rate * jnp.array([1.0, 3.0]) * x[..., None])
        return (1 - jnp.sum(terms, axis=-1)) ** self.power


@pytest.mark.filterwarnings("ignore::jaxlife.NoAnswerWarning")
@pytest.mark.parametrize("first", [1e-6, 1e-11, 1e-13, 1e-15, 1e-18])
def test_a_fit_is_right_or_says_that_its_digits_are_lost(first):
    times = np.array([first, 1e-4, 0.003, 0.02, 0.2, 0.9])

    def minus_loglik(logs):
        power, z = np.exp(logs[0]), np.exp(logs[1]) * times
        base, slope = -0.3 * np.expm1(-z) - 0.7 * np.expm1(-3 * z), 0.3 * np.exp(-z) + 2.1 * np.exp(-3 * z)
        return -np.sum(logs.sum() + (power - 1) * np.log(base) + np.log(slope))

    fit = jl.mle(RaisedHyperexponential, times)
    if first < 1e-12:
        assert fit.status == jl.Status.CANCELLATION and "jnp.expm1" in fit.message
    else:
        exact = optimize.minimize(minus_loglik, [-2.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-9}).x
        assert_allclose(list(fit.params.values()), np.exp(exact), rtol=1e-5)


@pytest.mark.slow
def test_a_study_counts_the_replications_that_lose_their_digits():
    study = jl.Study(RaisedHyperexponential(power=0.15, rate=1.0), jl.schemes.Complete(10), {"m": jl.estimators.MLE()})
    failures = jl.simulate(study, 1000).failures().query("target == 'power' and reason == 'cancellation'")
    # A tenth of the samples hold a time below 1e-13, and a fifth one below 1e-11.
    assert 50 < failures["failed"].item() < 220


@pytest.mark.filterwarnings("ignore::jaxlife.NoAnswerWarning")
def test_a_rate_beyond_the_floats_is_met_with_a_change_of_unit():
    class ByRate(jl.Distribution):
        shape: float
        rate: float

        def sf(self, x):
            return jnp.exp(-self.rate * x**self.shape)

    fit = jl.mle(ByRate, np.random.default_rng(1).weibull(100, 20) * 1e5)  # the rate is near 1e-500
    assert not fit.converged and "the times divided by 100000 have a fit" in fit.message
