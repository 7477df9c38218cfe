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
                return mp.log(sf), mp.log(1 - sf), mp.log(pdf), pdf / sf


@jax.jit
def quantiles_and_tails(dist, low, high):
    """The methods at the quantiles of both tails, kept just inside the support, and beyond underflow on the right."""
    lower, upper = dist.ppf(LEVELS), dist.isf(LEVELS)
    x = jnp.concatenate([lower, upper, upper[:1] + 5 * (upper[0] - upper[1])])
    x = x.clip(low * (1 + 1e-13), high * (1 - 1e-13))
    return lower, upper, x, [getattr(dist, name)(x) for name in METHODS]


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


@EACH
def test_mean_and_variance(case):
    def expectation(function):
        low, high = case.support

        def integrand(u):  # in the log, or the log odds, of the time
            x, slope = (low + mp.exp(u), mp.exp(u)) if high > 1 else (1 / (1 + mp.exp(-u)), 1 / (2 + 2 * mp.cosh(u)))
            pdf = case.exact(MPMATH, x, **case.params)[1]
            return float(function(x, pdf) * pdf * slope) if pdf > 1e-300 else 0.0

        reach = 100 if high == 1 or case.moments_below < math.inf else 8
        with mp.workdps(50):
            return integrate.quad(integrand, -40, reach, points=[-3, -1, 0, 1, 3], epsrel=1e-10, limit=200)[0]

    mean, var = jax.jit(lambda dist: (dist.mean(), dist.var()))(case.dist)
    wanted = expectation(lambda x, pdf: x) if case.moments_below > 1 else math.inf
    assert_allclose(mean, wanted, rtol=1e-8)
    assert_allclose(var, expectation(lambda x, pdf: (x - wanted) ** 2) if case.moments_below > 2 else np.inf, rtol=1e-8)
