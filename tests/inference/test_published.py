"""A published analysis of first failures, and the targets that look beyond an age."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxlife as jl
from jaxlife.targets import MeanResidualLife, Reliability
from tests.support import BEARINGS, PlainWeibull


class GeneralizedInvertedExponential(jl.Distribution):
    alpha: float
    lam: float

    def sf(self, x):
        return (1 - jnp.exp(-self.lam / x)) ** self.alpha


def test_the_first_failures_of_ball_bearings():
    times = [17.88, 28.92, 42.12, 45.60, 48.40, 51.96, 67.80, 68.64, 68.88]
    fit = jl.mle(GeneralizedInvertedExponential, jl.Sample.first_failure(times, [2] + [0] * 8, k=2))
    assert_allclose([*fit.params.values(), *fit.stderr.values()], [5.905725, 129.99992, 4.912748, 41.68767], rtol=1e-6)

    def index(dist):
        return (dist.median() - 20) / (dist.ppf(0.75) - dist.ppf(0.25))

    stderr = np.diff(fit.interval(index, special.erf(0.5**0.5), "normal"))[0] / 2
    by_moments = fit.estimate(lambda dist: (dist.mean() - 20) / dist.std())
    assert_allclose([fit.estimate(index), stderr, by_moments], [0.966680, 0.297153, 1.223957], rtol=1e-6)
    assert repr(fit.sample.scheme) == repr(jl.schemes.FirstFailure([2] + [0] * 8, 2))


class Lomax(jl.Distribution):
    shape: float

    def cdf(self, x):
        return 1 - (1 + x) ** -self.shape


def test_mean_residual_life_against_closed_forms():
    ages = np.array([0, 0.5, 3.0, 40.0])
    assert_allclose(
        MeanResidualLife(ages)(PlainWeibull(shape=2.0, scale=1.0)), np.pi**0.5 / 2 * special.erfcx(ages), rtol=1e-9
    )
    assert_allclose(MeanResidualLife(ages)(Lomax(shape=1.5)), 2 * (1 + ages), rtol=1e-8)
    assert MeanResidualLife(1.0)(Lomax(shape=0.9)) == np.inf


def test_without_memory_they_have_the_intervals_of_a_new_unit():
    fit, post = (
        jl.mle(jl.Exponential, BEARINGS),
        jl.posterior(jl.Exponential, BEARINGS, {"rate": jl.priors.Reciprocal()}),
    )
    for source in (fit, post):
        assert_allclose(source.interval(Reliability([30, 50], 30)), source.interval(Reliability([0, 20])), rtol=1e-7)
        assert_allclose(source.interval(MeanResidualLife(30)), source.interval(jl.targets.MeanLife()), rtol=1e-7)
    assert_allclose(Reliability(3.0, given=2.0)(PlainWeibull(shape=2.0, scale=1.0)), np.exp(-5), rtol=1e-12)
    with pytest.raises(ValueError, match=r"t is given \+ m"):
        Reliability(1.0, given=2.0)
