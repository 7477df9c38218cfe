"""Formulas whose leading terms cancel, or that cancel in a parameter, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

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
