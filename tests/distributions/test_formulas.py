"""Ways of writing a formula, beyond the corpus: each keeps its tails, or says why not."""

import math
import warnings

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.special
from jax.scipy import special
from jax.scipy import stats as jax_stats
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl
from tests.corpus import families as corpus
from tests.support import BEARINGS, FAILED

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SLOW = pytest.mark.slow


def family(**members):
    """A family with the positive parameters a and b."""
    return type("Written", (jl.Distribution,), {"__annotations__": {"a": float, "b": float}, **members})


def G(x, m=jnp):
    return 1 - m.exp(-x)


def truncated(Phi, x, a, b):
    return (Phi((x - a) / b) - Phi(-a / b)) / (1 - Phi(-a / b))


# A CDF in JAX, and in mpmath if that differs by more than the library.
CDFS = {
    "sine": lambda m, x, a, b: m.sin(m.pi / 2 * G(b * x, m) ** a),
    "cosine": lambda m, x, a, b: 1 - m.cos(m.pi / 2 * G(b * x, m)) ** a,
    "arctangent": lambda m, x, a, b: 2 / m.pi * m.atan((x / b) ** a),
    "arcsine": lambda m, x, a, b: 2 / m.pi * m.asin(G(b * x, m) ** a),
    "arcsine of a root": lambda m, x, a, b: 2 / m.pi * m.asin(m.sqrt(G(b * x**a, m))),
    "arccosine": lambda m, x, a, b: 1 - 2 / m.pi * m.acos(G(b * x, m) ** a),
    "arccosine of survival": lambda m, x, a, b: 2 / m.pi * m.acos(m.exp(-b * x**a)),
    "arsinh": lambda m, x, a, b: m.asinh(a * G(b * x, m)) / m.asinh(a),
    "arcosh": lambda m, x, a, b: m.acosh(1 + a * G(b * x, m)) / m.acosh(1 + a),
    "artanh": lambda m, x, a, b: m.atanh(G(b * x, m) / (1 + a)) / m.atanh(1 / (1 + a)),
    "tanh": lambda m, x, a, b: m.tanh(b * x) ** a,
    "log-logistic": lambda m, x, a, b: x**a / (b**a + x**a),
    "growing ratio": lambda m, x, a, b: (m.exp(b * x) - 1) / (m.exp(b * x) + a),
    "DUS": lambda m, x, a, b: (m.exp(G(b * x, m) ** a) - 1) / (m.e - 1),
    "logarithmic": lambda m, x, a, b: 1 - m.log(1 + a * m.exp(-b * x)) / m.log(1 + a),
    "mixture": lambda m, x, a, b: 0.25 * G(a * x, m) + 0.75 * G((b * x) ** 2, m),
    "Makeham": lambda m, x, a, b: 1 - m.exp(-a * x - a / b * (m.exp(b * x) - 1)),
    "truncated normal": (
        lambda x, a, b: truncated(jax_stats.norm.cdf, x, a, b),
        lambda x, a, b: truncated(mp.ncdf, x, a, b),
    ),
    "half-normal": (
        lambda x, a, b: (2 * special.ndtr(x / b) - 1) ** a,
        lambda x, a, b: (2 * mp.ncdf(x / b) - 1) ** a,
    ),
    "sinh-normal": (
        lambda x, a, b: special.ndtr(32 / a * jnp.sinh(jnp.log(x / b) / 64) + 8),
        lambda x, a, b: mp.ncdf(32 / a * mp.sinh(mp.log(x / b) / 64) + 8),
    ),
    "Johnson's SU of the log": (
        lambda x, a, b: special.ndtr(4 * a * jnp.arcsinh(jnp.log(x / b))),
        lambda x, a, b: mp.ncdf(4 * a * mp.asinh(mp.log(x / b))),
    ),
    "gamma.cdf": (
        lambda x, a, b: jax_stats.gamma.cdf(x, a, scale=b),
        lambda x, a, b: mp.gammainc(a, 0, x / b, regularized=True),
    ),
    "piecewise": (
        lambda x, a, b: jnp.where(x < 2, G(a * x), G(2 * a + b * (x - 2))),
        lambda x, a, b: G(a * x if x < 2 else 2 * a + b * (x - 2), mp),
    ),
    "cond": (
        lambda x, a, b: jax.lax.cond(x < 2, lambda: G(a * x), lambda: special.gammainc(1.0, 2 * a + b * (x - 2))),
        lambda x, a, b: G(a * x if x < 2 else 2 * a + b * (x - 2), mp),
    ),
    "of a built-in": (
        lambda x, a, b: 1 - (1 - jl.Weibull(shape=a, scale=1.0).cdf(x) ** 2) ** b,
        lambda x, a, b: 1 - (1 - G(x**a, mp) ** 2) ** b,
    ),
}
X = np.array([1e-30, 1e-9, 0.3, 2.5, 9.0, 24.0])


@pytest.mark.slow
@pytest.mark.parametrize("name", CDFS)
def test_both_tails_and_their_derivatives(name):
    given = CDFS[name]
    pair = given if isinstance(given, tuple) else (lambda *v: given(jnp, *v), lambda *v: given(mp, *v))
    written = family(cdf=lambda self, x: pair[0](x, self.a, self.b))
    x = X[:-1] if name in ("Makeham", "truncated normal", "half-normal") else X * [1, 1, 1, 1, 1, 3]

    def logs(a):
        dist = written(a=a, b=0.625)
        return jnp.stack([dist.logsf(x), dist.logcdf(x), dist.logpdf(x)])

    values, slopes = jax.jit(lambda a: jax.jvp(logs, (a,), (1.0,)))(1.25)

    def exact(t, a):
        cdf, step = pair[1](t, a, mp.mpf(0.625)), t * mp.mpf(10) ** -40
        return np.array([mp.log(1 - cdf), mp.log(cdf), mp.log((pair[1](t + step, a, mp.mpf(0.625)) - cdf) / step)])

    with mp.workdps(420 if name != "gamma.cdf" else 130):
        a, step = mp.mpf(1.25), mp.mpf(10) ** -20
        here, there = (np.transpose([exact(mp.mpf(t), at) for t in x]) for at in (a, a + step))
        assert_allclose(values, here.astype(float), rtol=1e-10)
        assert_allclose(slopes[:2], ((there - here) / step).astype(float)[:2], rtol=1e-8)
        assert_allclose(slopes[2], ((there - here) / step).astype(float)[2], rtol=1e-8, atol=1e-10)


def beta_prime_kernel(x, a, b, m=jnp):
    return m.exp((a - 1) * m.log(x) - (a + b) * m.log1p(x))


def half_t_kernel(x, a, b, m=jnp):
    return 2 / m.sqrt(b * m.pi) * m.exp(-(b + 1) / 2 * m.log1p(x**2 / b))


# A density, from a library, its gamma function and the log of that.
GAMMA_RATIOS = {
    "in front": lambda m, g, lg, x, a, b: g(a + b) / (g(a) * g(b)) * beta_prime_kernel(x, a, b, m),
    "apart": lambda m, g, lg, x, a, b: g(b + a) * beta_prime_kernel(x, a, b, m) / g(a) / g(b),
    "below": lambda m, g, lg, x, a, b: beta_prime_kernel(x, a, b, m) / (g(a) * g(b) / g(a + b)),
    "in logs": lambda m, g, lg, x, a, b: m.exp(lg(a + b) + m.log(beta_prime_kernel(x, a, b, m)) - lg(a) - lg(b)),
    "shifted": lambda m, g, lg, x, a, b: g(a + b + 1) / (g(a) * g(b + 1)) * beta_prime_kernel(x, a, b + 1, m),
    "halves": lambda m, g, lg, x, a, b: g((b + 1) / 2) / g(b / 2) * half_t_kernel(x, a, b, m),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GAMMA_RATIOS)
def test_a_ratio_of_gamma_functions_beside_a_huge_shape(name):
    density, b = GAMMA_RATIOS[name], np.array([0.75, 30.0, 1e9, 1e14])
    written = family(pdf=lambda self, x: density(jnp, special.gamma, special.gammaln, x, self.a, self.b))
    got = jax.jit(lambda b: written(a=2.5, b=b).logpdf(2 / b))(b)
    with mp.workdps(60):
        want = [mp.log(density(mp, mp.gamma, mp.loggamma, 2 / one, mp.mpf(2.5), one)) for one in map(mp.mpf, b)]
    assert_allclose(got, np.array(want, float), rtol=1e-12)


@pytest.mark.slow
def test_a_maximum_at_a_huge_shape():
    """For such small times, a beta prime is a gamma with the rate b."""
    times = np.random.default_rng(0).gamma(3, size=30) * 1e-12
    density = GAMMA_RATIOS["in logs"]
    fit = jl.mle(family(pdf=lambda self, x: density(jnp, None, special.gammaln, x, self.a, self.b)), times)
    shape, _, scale = stats.gamma.fit(times, floc=0)
    assert_allclose([fit.params["a"], fit.params["b"]], [shape, 1 / scale], rtol=1e-6)


def alpha_power(x, a, b, m=jnp):
    return (a ** G(b * x, m) - 1) / (a - 1)


# A CDF that a paper prints in cases, and the same for mpmath.
CASES = {
    "equal": (lambda x, a, b: jnp.where(a == 1, G(b * x), alpha_power(x, a, b)), alpha_power),
    "unequal": (lambda x, a, b: jnp.where(a != 1, alpha_power(x, a, b), G(b * x)), alpha_power),
    "close": (lambda x, a, b: jnp.where(jnp.isclose(a, 1), G(b * x), alpha_power(x, a, b)), alpha_power),
    "cond": (lambda x, a, b: jax.lax.cond(a == 1, lambda: G(b * x), lambda: alpha_power(x, a, b)), alpha_power),
    "either side": (
        lambda x, a, b: jnp.where(a > 1, alpha_power(x, a, b), G(b * x) ** a),
        lambda x, a, b, m: alpha_power(x, a, b, m) if a > 1 else G(b * x, m) ** a,
    ),
    "raised": (
        lambda x, a, b: 1 - (1 - jnp.where(a == 1, G(b * x), alpha_power(x, a, b))) ** b,
        lambda x, a, b, m: 1 - (1 - alpha_power(x, a, b, m)) ** b,
    ),
}


@pytest.mark.parametrize("name", [name if name == "equal" else pytest.param(name, marks=SLOW) for name in CASES])
def test_a_formula_in_cases_of_a_parameter(name):
    (cdf, exact), a, x = CASES[name], np.array([0.25, 1.0, 3.0]), np.c_[[1e-30, 0.5, 150.0]]
    dist = family(cdf=lambda self, x: cdf(x, self.a, self.b))(a=a, b=0.625)
    got = jax.jit(lambda d: (d.logsf(x), d.logcdf(x), d.logpdf(x)))(dist)

    def logs(t, a):
        t, a, b = mp.mpf(t), mp.mpf(a) - mp.mpf(10) ** -30, mp.mpf(0.625)  # beside the special value
        here, step = exact(t, a, b, mp), t * mp.mpf(10) ** -30
        return [mp.log(1 - here), mp.log(here), mp.log((exact(t + step, a, b, mp) - here) / step)]

    with mp.workdps(200):
        want = np.array([[logs(t, one) for one in a] for t in x.ravel()], float)
    assert_allclose(np.stack(got, axis=-1), want, rtol=1e-10)


@pytest.mark.parametrize("special", [lambda a: a == 1, lambda a: jnp.abs(a - 1) < 1e-9], ids=["equal", "near"])
def test_a_special_case_keeps_a_limit_of_its_own(special):
    written = family(cdf=lambda self, x: jnp.where(special(self.a), 0.5, 1.0) * G(self.b * x))
    assert_allclose(written(a=np.array([1.0, 2.0]), b=1.0).sf(3.0), [(1 + np.exp(-3)) / 2, np.exp(-3)])


def test_a_limit_that_is_only_nearly_one_is_not_taken_for_one():
    dist = family(cdf=lambda self, x: G(100 * self.a) * G(self.b * x))(a=0.01, b=1.0)
    assert_allclose(dist.sf(50.0), np.exp(-1))


@pytest.mark.slow
def test_a_formula_that_clips_itself_to_its_range():
    dist = family(cdf=lambda self, x: jnp.clip(x / self.a, 0, 1))(a=2.0, b=1.0)
    assert_allclose([*dist.sf([0.5, 3.0]), *dist.pdf([0.5, 3.0]), dist.mean()], [0.75, 0, 0.5, 0, 1])


def test_the_hazard_where_the_log_survival_is_huge():
    assert_allclose(corpus.Lindley(theta=0.75).hazard(1e20), 0.75, rtol=1e-12)
    assert_allclose(corpus.BirnbaumSaunders(alpha=0.5, beta=2.0).hazard(1e18), 1.0, rtol=1e-12)


def test_a_mean_that_needs_the_far_tail():
    assert_allclose(corpus.Lomax(shape=np.array([1.2, 1.001, 1.0]), scale=2.0).mean(), [10, 2000, np.inf], rtol=1e-8)


def test_every_written_method_is_used_without_cancellation():
    dist = family(
        cdf=lambda self, x: G(self.a * x),
        sf=lambda self, x: 1 - self.cdf(x),
        pdf=lambda self, x: self.a * jnp.exp(-self.a * x),
        ppf=lambda self, q: -jnp.log(1 - q) / self.a,
    )(a=2.0, b=1.0)
    got = dist.cdf(x=1e-30), dist.sf(50.0), dist.ppf(1e-30), dist.pdf(-1.0), dist.cdf(-1.0), dist.ppf(1.0)
    assert_allclose(got, [2e-30, np.exp(-100), 5e-31, 0, 0, np.inf], rtol=1e-12)


def test_a_written_method_with_further_arguments_is_called_as_it_stands():
    dist = family(logsf=lambda self, x, stress=1.0: -stress * self.a * x)(a=2.0, b=1.0)
    assert_allclose([dist.logsf(1.0, 3.0), dist.logsf(1.0, stress=3.0), dist.logsf(1.0)], [-6, -6, -2])


@pytest.mark.slow
def test_digits_that_are_still_lost_are_reported():
    # The second parameter hides that the two powers are the same, so there is no series in one of them.
    erlang = family(cdf=lambda self, x: 1 - (1 + x**self.b) * jnp.exp(-(x**self.a)))(a=1.0, b=1.0)
    assert_allclose(erlang.logcdf(1e-7), stats.gamma(2).logcdf(1e-7), rtol=1e-9)
    with pytest.warns(RuntimeWarning, match=r"logcdf\(1e-18\) is inaccurate.*Write the smaller tail"):
        erlang.logcdf(1e-18)

    def by_arrays(self, x):
        return jnp.mean(1 - (1 + x / jnp.stack([self.b, self.b])) ** -self.a)

    lomax = family(cdf=by_arrays)(a=1.2, b=2.0)
    assert_allclose(lomax.logsf(3.0), stats.lomax(1.2, scale=2).logsf(3.0))
    for use in (lambda: lomax.logsf(1e12), lambda: lomax.isf(1e-15), lomax.mean):
        with pytest.warns((RuntimeWarning, jl.NoAnswerWarning)):
            use()


@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("cdf", lambda self, x: 1 - (1 + self.a * x) * jnp.exp(-self.a * x)),
        ("logsf", lambda self, x: jnp.log1p(self.a * x) - self.a * x),
    ],
)
def test_a_sum_that_cancels_loses_no_more_than_the_rounding_of_its_terms(method, formula):
    x = np.geomspace(1e-7, 1e-1, 200)
    rounding = 8 * np.finfo(float).eps / x  # two terms of size x leave x² / 2
    found = family(**{method: formula})(a=1.0, b=1.0).logcdf(x)
    assert np.all(np.abs(found - stats.gamma(2).logcdf(x)) < rounding)


@pytest.mark.parametrize(
    ("formula", "mend"),
    [
        (lambda self, x: 1 - np.exp(-self.a * x), "use jax.numpy"),
        (lambda self, x: 1 - math.exp(-self.a * x), "use jax.numpy"),
        (lambda self, x: scipy.special.gammainc(self.a, x), "jax.scipy.special"),
        (lambda self, x: G(x) if self.a > 1 else G(2 * x), r"use jnp.where"),
    ],
)
def test_a_formula_outside_jax_names_the_mend(formula, mend):
    written = family(cdf=formula)
    assert written(a=2.0, b=1.0).cdf(1.0) == formula(written(a=2.0, b=1.0), 1.0)
    for use in (lambda: written(a=2.0, b=1.0).ppf(0.5), lambda: jl.mle(written, [1.0, 2.0])):
        with pytest.raises(ValueError, match=f"Written.cdf cannot be differentiated.*{mend}"):
            use()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "exact"),
    [
        (
            family(sf=lambda self, x: special.gammaincc(self.a, x / self.b)),
            lambda a, b: stats.gamma(a, scale=b),
        ),
        (
            family(cdf=lambda self, x: special.betainc(self.a, self.b, x / (1 + x))),
            stats.betaprime,
        ),
        (
            family(logsf=lambda self, x: jnp.log(1 - jax_stats.norm.cdf(jnp.log(x / self.b) / self.a))),
            lambda a, b: stats.lognorm(a, scale=b),
        ),
    ],
    ids=["gammaincc", "betainc", "norm.cdf"],
)
def test_a_special_function_gives_a_censored_fit_and_its_covariance(written, exact):
    times = BEARINGS / 40

    def cost(v):
        return -np.where(FAILED, exact(*v).logpdf(times), exact(*v).logsf(times)).sum()

    fit = jl.mle(written, jl.Sample(times, FAILED))
    best = np.exp(optimize.minimize(lambda u: cost(np.exp(u)), [0.5, 0.5], method="Nelder-Mead", tol=1e-11).x)
    assert_allclose([fit.params["a"], fit.params["b"]], best, rtol=1e-6)
    steps = 1e-4 * np.diag(best)
    hessian = [
        [cost(best + u + v) - cost(best + u - v) - cost(best - u + v) + cost(best - u - v) for u in steps]
        for v in steps
    ]
    assert_allclose(fit.cov, np.linalg.inv(hessian / (4e-8 * np.outer(best, best))), rtol=1e-4)


@pytest.mark.parametrize(
    ("use", "reason"),
    [
        (lambda: jl.Weibull(shape=2.0, scale=1.0).ppf(50.0), r"ppf\(50\) is NaN: a probability lies between 0 and 1"),
        (lambda: jl.Weibull(shape=2.0, scale=1.0).sf([1.0, np.nan]), "its argument is NaN"),
        (lambda: corpus.Kumaraswamy(a=2.0, b=2.0).hazard(1.5), "no unit survives to that time"),
        (lambda: corpus.AlphaPowerExponential(alpha=1.0, rate=1.0).sf(1.0), "where it is 0/0"),
        (lambda: family(cdf=lambda self, x: self.a * G(x))(a=2.0, b=1.0).sf(3.0), r"leaves \[0, 1\]"),
        (lambda: family(cdf=lambda self, x: jnp.exp(-x) / (1 + self.a))(a=2.0, b=1.0).pdf(3.0), "the wrong way"),
    ],
)
def test_a_nan_has_its_reason(use, reason):
    with pytest.warns(jl.NoAnswerWarning, match=reason):
        assert np.isnan(use()).any()


def test_the_distribution_of_a_failed_fit_points_to_the_fit():
    with warnings.catch_warnings(action="ignore"):
        dist = jl.mle(jl.Exponential, jl.Sample([1.0, 2.0], [0, 0])).dist
    with pytest.warns(jl.NoAnswerWarning, match="a parameter is NaN, as after a fit that failed"):
        assert np.isnan(dist.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"), [("InverseGaussian", np.float32), ("BetaExponential", np.float32), ("ToppLeone", np.float64)]
)
def test_strict_promotion_and_single_precision(name, dtype):
    case = next(case for case in corpus.CORPUS if case.name == name)
    dist, x = jax.tree.map(dtype, case.dist), dtype([0.2, 0.9])
    with jax.numpy_dtype_promotion("strict"):
        sf, pdf = jax.jit(lambda d: (d.sf(x), d.pdf(x)))(dist)
        others = jax.eval_shape(lambda d: (d.hazard(x), d.ppf(x), d.var(), d.entropy(), d.moment(0.5)), dist)
    assert {value.dtype for value in (sf, pdf, *others)} == {np.dtype(dtype)}
    assert_allclose([sf, pdf], [case.sf(x), case.pdf(x)], rtol=1e-4)
