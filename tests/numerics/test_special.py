import jax
import mpmath as mp
import numpy as np
import pytest

from jaxlife.backend import elementary
from jaxlife.numerics import logspace, special

POINTS = np.concatenate([np.geomspace(1e-14, 1e14, 57), np.random.default_rng(0).uniform(0, 3, 200)])


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(60):
        yield


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 2e-14), (np.float32, 1e-5)])
@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (logspace.log, mp.log),
        (logspace.log1p, mp.log1p),
        (logspace.log1mexp, lambda h: mp.log1p(-mp.exp(-h))),
        (special.x_minus_log1p, lambda x: x - mp.log1p(x)),
        (special.invert_x_minus_log1p, lambda h: -1 - mp.lambertw(-mp.exp(-1 - h), -1).real),
        (lambda x: special.log_erlang_cdf(x, logspace.log(x)), lambda x: mp.log1p(-(1 + x) * mp.exp(-x))),
        (lambda a: special.log_beta(a, 0 * a + 0.01) + 1, lambda a: mp.log(mp.beta(a, 0.01)) + 1),
        (lambda x: elementary.log1p_of_fraction(x / (1 + x)), lambda x: mp.log1p(x / (1 + x))),
        (lambda a: special.log_gamma(a) + 2, lambda a: mp.loggamma(a) + 2),
    ],
)
def test_against_mpmath(function, exact, dtype, rtol):
    x = POINTS.astype(dtype)
    got = jax.jit(function)(x)
    assert got.dtype == dtype
    np.testing.assert_allclose(got, [float(exact(mp.mpf(float(v)))) for v in x], rtol=rtol, atol=1e-36)


def test_short_code_is_as_accurate():
    got = jax.jit(logspace.log1mexp)(POINTS)
    np.testing.assert_allclose(got, [float(mp.log1p(-mp.exp(-mp.mpf(h)))) for h in POINTS], rtol=2e-14, atol=1e-36)


def test_log_of_special_values():
    np.testing.assert_array_equal(
        logspace.log(np.array([0, -1, np.inf, np.nan, 1.0])), [-np.inf, np.nan, np.inf, np.nan, 0]
    )


def test_normal_tails_and_their_inverse():
    z = np.concatenate([np.linspace(-60, 30, 91), [-300.0, -1e4]])
    exact = np.array([float(mp.log(mp.ncdf(v)) if v < 0 else mp.log1p(-mp.ncdf(-v))) for v in z])
    np.testing.assert_allclose(jax.jit(special.log_ndtr)(z), exact, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(special.ndtri_of_log)(exact[z < 0]), z[z < 0], rtol=1e-11)


def test_incomplete_gamma_and_two_derivatives_in_the_shape():
    cases = [(a, x) for a in (0.05, 0.9, 2.1, 42.0, 1000.0) for x in (1e-9, 1.99, 2.01, 0.8 * a, a, 1.3 * a + 30)]

    def log_tails(a, x):
        return jax.numpy.stack(special.log_incomplete_gamma(a, x, logspace.log(x))[:2])

    step = mp.mpf(10) ** -12
    orders = jax.jit(
        jax.vmap(lambda a, x: (log_tails(a, x), jax.jacrev(log_tails)(a, x), jax.hessian(log_tails)(a, x)))
    )
    for (a, x), *got in zip(cases, *orders(*np.array(cases).T), strict=True):
        for tail, limits in enumerate([(0, x), (x, mp.inf)]):
            below, at, above = (mp.log(mp.gammainc(a + k * step, *limits, regularized=True)) for k in (-1, 0, 1))
            exact = at, (above - below) / (2 * step), (above - 2 * at + below) / step**2
            for mine, theirs, rtol in zip(got, exact, (1e-11, 1e-9, 1e-7), strict=True):
                np.testing.assert_allclose(mine[tail], float(theirs), rtol=rtol, atol=1e-25)


def test_sin_pi():
    x = np.linspace(-40, 40, 1001)
    np.testing.assert_allclose(jax.jit(elementary.sin_pi)(x), [float(mp.sinpi(v)) for v in x], atol=1e-13)
