"""Every family of the corpus against mpmath, far into both tails."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from tests.corpus.families import CORPUS, MPMATH

EACH = pytest.mark.parametrize("case", CORPUS, ids=lambda case: case.name)
LEVELS = np.array([1e-100, 1e-40, 1e-12, 1e-3, 0.3])
METHODS = ("logsf", "logcdf", "logpdf", "hazard")
# The tails of a density are integrated.
TOLERANCES = {"WeightedLindley": 1e-8, "Beta": 1e-8}


def exact(case, x):
    """log sf, log cdf, log pdf and the hazard, with enough digits to subtract a tail from 1."""
    for digits in (130, 600):
        with mp.workdps(digits):
            sf, pdf = case.exact(MPMATH, mp.mpf(x), **{name: mp.mpf(value) for name, value in case.params.items()})
            if sf > 0:
                return mp.log(sf), mp.log1p(-sf), mp.log(pdf), pdf / sf


@jax.jit
def quantiles_and_tails(dist, low, high):
    """The methods at the quantiles of both tails, kept just inside the support, and beyond underflow on the right."""
    lower, upper = dist.ppf(LEVELS), dist.isf(LEVELS)
    x = jnp.concatenate([lower, upper, upper[:1] + 5 * (upper[0] - upper[1])])
    x = x.clip(low * (1 + 1e-13), high * (1 - 1e-13))
    return lower, upper, x, [getattr(dist, name)(x) for name in METHODS]


@pytest.mark.slow
@EACH
def test_both_far_tails(case):
    low, high = case.support
    lower, upper, points, got = jax.device_get(quantiles_and_tails(case.dist, low, high))
    rtol = TOLERANCES.get(case.name, 1e-10)
    wanted = np.array([exact(case, x) for x in points], float).T
    for name, mine, theirs in zip(METHODS, got, wanted, strict=True):
        assert_allclose(mine, theirs, rtol=rtol, atol=1e-11 * (name == "logpdf") + 1e-300, err_msg=f"{name}({points})")
    for side, times in ((1, lower), (0, upper)):  # the exact quantile lies within the tolerance of each
        for level, time in zip(LEVELS, times, strict=True):
            ends = [min(max(time * (1 + sign * rtol), low), high) for sign in (-1, 1)]
            logs = [-mp.inf if end in (low, high) else exact(case, end)[side] for end in ends]
            assert time == math.inf or min(logs) <= math.log(level) <= max(logs), (side, level, time)


def exact_moment(case, order):
    if order >= case.moments_below:
        return math.inf
    low, high = case.support

    def integrand(u):  # in the log, or the log odds, of the time
        x, slope = (low + mp.exp(u), mp.exp(u)) if high > 1 else (1 / (1 + mp.exp(-u)), 1 / (2 + 2 * mp.cosh(u)))
        return float(x**order * case.exact(MPMATH, x, **case.params)[1] * slope)

    reach = 100 if case.moments_below < math.inf else 40 if high == 1 else 6
    with mp.workdps(30):
        return integrate.quad(integrand, -30, reach, points=[-3, -1, 0, 1, 3], epsrel=1e-10, limit=200)[0]


@pytest.mark.slow
@EACH
def test_mean(case):
    assert_allclose(case.dist.mean(), exact_moment(case, 1), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CORPUS if case.moments_below < math.inf], ids=lambda case: case.name)
def test_variance_of_a_heavy_tail(case):
    second = exact_moment(case, 2)
    assert_allclose(case.dist.var(), second - exact_moment(case, 1) ** 2 if second < math.inf else second, rtol=1e-8)


@pytest.mark.slow
def test_a_beta_function_with_one_huge_shape():
    case = next(case for case in CORPUS if case.name == "BetaExponential")._replace(params={"a": 1.2e10, "b": 0.0115})
    got = [getattr(case.dist, name)(30.0) for name in METHODS]
    assert_allclose(got, np.array(exact(case, 30.0), float), rtol=1e-8)


@pytest.mark.slow
def test_a_beta_function_where_jax_has_six_digits():
    case = next(case for case in CORPUS if case.name == "Beta")._replace(params={"a": 8.2, "b": 2.2})
    assert_allclose(case.dist.logpdf(0.7), float(exact(case, 0.7)[2]), rtol=1e-12)
