"""The median, variance, moments and entropy, against SciPy and closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxlife as jl
from tests.corpus.families import Beta, Pareto

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Cauchy(jl.Distribution):
    scale: float
    support = (-math.inf, math.inf)

    def cdf(self, x):
        return 0.5 + jnp.arctan(x / self.scale) / math.pi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dist", "exact"),
    [
        (jl.Weibull(shape=0.4, scale=3.0), stats.weibull_min(0.4, scale=3)),
        (jl.LogNormal(mu=1.0, sigma=2.0), stats.lognorm(2, scale=math.e)),
        (jl.shifted(jl.Exponential)(rate=2.0, threshold=-1e9), stats.expon(-1e9, 0.5)),
        (Pareto(shape=3.5, least=2.0), stats.pareto(3.5, scale=2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_as_in_scipy(dist, exact):
    got = jax.jit(lambda d: (d.median(), d.var(), d.moment(3), d.entropy()))(dist)
    assert_allclose(got, [exact.median(), exact.var(), exact.moment(3), exact.entropy()], rtol=1e-8)


@pytest.mark.slow
def test_a_density_whose_mass_lies_within_rounding_of_its_end():
    a, b = np.array([0.4, 27.0]), np.array([0.2, 0.1])
    assert_allclose(Beta(a=a, b=b).entropy(), stats.beta(a, b).entropy(), rtol=1e-8)


@pytest.mark.slow
def test_moments_of_any_order_exist_up_to_the_tail_index():
    shapes = np.array([1.5, 2.0, 2.001, 5.0])
    dist = jl.LogLogistic(shape=shapes, scale=1.0)
    second = np.where(shapes > 2, 1 / np.sinc(2 / shapes), np.inf)
    assert_allclose([dist.moment(2), dist.moment(-2)], [second, second], rtol=1e-8)
    assert_allclose(dist.std(), np.sqrt(second - 1 / np.sinc(1 / shapes) ** 2), rtol=1e-8)
    assert_allclose([dist.moment(0), dist.moment(1), dist.moment(0.5)], 1 / np.sinc([[0], [1], [0.5]] / shapes))


@pytest.mark.slow
def test_derivatives():
    slopes = jax.jit(jax.grad(lambda k: jl.Weibull(shape=k, scale=1.0).entropy()))(2.0)
    assert_allclose(slopes, np.euler_gamma / 4 - 1 / 2, rtol=1e-9)

    def variance(a):
        return Pareto(shape=a, least=1.0).var()

    def exact(a):
        return a / (a - 1) ** 2 / (a - 2)

    assert_allclose(jax.jit(jax.grad(variance))(2.01), jax.grad(exact)(2.01), rtol=1e-7)
    curvature = jax.jit(jax.hessian(lambda s: jl.Weibull(shape=2.0, scale=s).var()))(3.0)
    assert_allclose(curvature, 2 * (1 - special.gamma(1.5) ** 2), rtol=1e-9)


@pytest.mark.slow
def test_a_mean_with_two_divergent_tails_is_undefined():
    with pytest.warns(jl.NoAnswerWarning, match="both tails diverge"):
        assert np.isnan(Cauchy(scale=1.0).mean())
    assert Cauchy(scale=1.0).var() == np.inf
    with pytest.raises(ValueError, match=r"can be negative, so it has no moment of order 0\.5"):
        Cauchy(scale=1.0).moment(0.5)


def test_a_family_keeps_its_own_meaning_of_these_names():
    class Insurance(jl.Exponential):
        def var(self, level):
            return self.ppf(level)

    class Doubled(Insurance):
        median: float

        def logsf(self, x):
            return -self.rate * x / self.median

    dist = Doubled(rate=1.0, median=2.0)
    assert_allclose([dist.var(0.5), dist.std(), dist.median], [2 * np.log(2), 2, 2])
