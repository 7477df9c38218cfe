"""Declared supports, and a survival function that levels off."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl
from jaxlife.distributions.calls import log_tails
from jaxlife.numerics.rows import Points
from tests.corpus.families import Beta, Kumaraswamy, Pareto, ToppLeone
from tests.support import assert_within_error, rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MLE = {"mle": jl.estimators.MLE()}
SHARES = np.array([0.08, 0.2, 0.33, 0.41, 0.58, 0.66, 0.8, 0.95])


class PowerFunction(jl.Distribution):
    shape: float
    most: float

    @property
    def support(self):
        return 0, self.most

    def pdf(self, x):
        return self.shape * x ** (self.shape - 1) / self.most**self.shape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dist", "exact"),
    [
        (Kumaraswamy(a=1.0, b=0.5), stats.beta(1, 0.5)),
        (Pareto(shape=3.0, least=0.5), stats.pareto(3, scale=0.5)),
        (PowerFunction(shape=2.0, most=1.5), stats.powerlaw(2, scale=1.5)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_inside_at_the_ends_and_outside(dist, exact):
    x, q = np.array([-np.inf, -1.0, 0.0, 0.2, 0.5, 0.9, 1.0, 1.5, 7.0, np.inf]), np.array([0, 0.1, 0.999, 1])
    calls = {"cdf": x, "logsf": x, "pdf": x, "ppf": q}
    got = jax.jit(lambda d: {name: getattr(d, name)(at) for name, at in calls.items()})(dist)
    for name, at in calls.items():
        assert_allclose(got[name], getattr(exact, name)(at), rtol=1e-9, err_msg=name)
    assert dist.support == exact.support()


@pytest.mark.parametrize("dist", [Pareto(shape=3.0, least=0.5), jl.shifted(jl.Exponential)(rate=6.0, threshold=0.5)])
def test_a_likelihood_is_finite_on_a_closed_edge(dist):
    assert_allclose(log_tails(dist, Points.of(jnp.array([0.4, 0.5]))).log_pdf, [-np.inf, np.log(6)])


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (
            jl.Sample([0.2, 35.0]),
            r"support of Kumaraswamy is \(0, 1\), but the data have a failure at 35; check the unit",
        ),
        (jl.Sample([0.2, 1.0]), "a failure at 1; the density is zero or infinite there"),
        (jl.Sample([0.2, 1.0], [1, 0]), "a survivor at 1"),
        (jl.Sample.interval([0.2, 1.5], [0.4, 2.0]), "a failure after 1.5"),
    ],
)
def test_data_outside_a_fixed_support(sample, message):
    with pytest.raises(ValueError, match=message):
        jl.mle(Kumaraswamy, sample)


def test_a_known_edge_may_hold_a_failure_but_none_lies_beyond_it():
    assert_allclose(jl.mle(Pareto, [2.0, 4.0, 8.0], {"least": 2.0}).params["shape"], 1 / np.log(2))
    with pytest.raises(ValueError, match=r"is \(3, inf\), but the data have a failure at 2"):
        jl.mle(Pareto, [2.0, 4.0, 8.0], {"least": 3.0})


@pytest.mark.slow
def test_fits_on_the_unit_interval():
    assert_allclose([*jl.mle(Beta, SHARES).params.values()], stats.beta.fit(SHARES, floc=0, fscale=1)[:2], rtol=1e-6)
    base = SHARES * (2 - SHARES)
    post = jl.posterior(ToppLeone, SHARES, {"nu": jl.priors.Gamma(2.0, 1.0)})
    assert_allclose(post.estimate("nu"), 10 / (1 - np.log(base).sum()), rtol=1e-7)
    best = optimize.minimize_scalar(lambda nu: -np.log(np.diff([0, *base**nu, 1])).sum(), (1, 2), tol=1e-10).x
    assert_allclose(jl.mps(ToppLeone, SHARES).params["nu"], best, rtol=1e-6)


class Falling(jl.Distribution):
    """Gompertz's family. With a negative slope, a share exp(rate / slope) never fails."""

    slope: float = jl.parameter(low=-math.inf)
    rate: float

    def logsf(self, x):
        return -self.rate * jnp.expm1(self.slope * x) / self.slope


class Cure(jl.Distribution):
    cured: float = jl.parameter(high=1)
    rate: float

    def cdf(self, x):
        return (1 - self.cured) * (1 - jnp.exp(-self.rate * x))


@pytest.mark.slow
def test_quantiles_beyond_the_level_and_the_moments_are_infinite():
    dist = Falling(slope=np.array([-0.05, 0.05]), rate=0.08)
    with np.errstate(invalid="ignore"):
        wanted = np.log1p(-dist.slope / 0.08 * np.log([[0.5], [0.1]])) / dist.slope
    assert_allclose(dist.ppf(np.array([[0.5], [0.9]])), np.nan_to_num(wanted, nan=np.inf), rtol=1e-10)
    assert_allclose(dist.mean(), [np.inf, stats.gompertz(1.6, scale=20).mean()], rtol=1e-9)
    cure = Cure(cured=1e-6, rate=2.0)
    assert_allclose([cure.logsf(np.inf), cure.logsf(1e3)], np.log(1e-6), rtol=1e-9)
    assert cure.var() == cure.isf(1e-7) == np.inf


@pytest.mark.slow
def test_draws_of_units_that_never_fail():
    draws = np.asarray(Cure(cured=0.3, rate=2.0).sample(jax.random.key(0), 20_000))
    assert stats.binomtest(int(np.isinf(draws).sum()), draws.size, 0.3).pvalue > 0.001
    assert stats.kstest(draws[draws < np.inf], stats.expon(scale=0.5).cdf).pvalue > 0.001
    with pytest.warns(jl.NoAnswerWarning, match="waits for a unit that never fails"):
        jl.schemes.Complete(30).draw(jax.random.key(0), Cure(cured=0.5, rate=2.0))


@pytest.mark.slow
def test_a_censored_study_of_a_cure_fraction():
    # By the time limit every unit that can fail has, so the estimate is the share that is left.
    study = jl.Study(Cure(cured=0.4, rate=2.0), jl.schemes.TypeI(40, 20.0), MLE, {"cured": "cured"})
    assert_within_error(rows(jl.simulate(study, 2000)).loc["mle", "cured", "mean"], 0.4)


@pytest.mark.parametrize(
    "scheme",
    [
        jl.schemes.HybridII(6, 3, 0.7),
        jl.schemes.AdaptiveProgressive([1, 1, 1], 0.7),
        jl.schemes.ProgressiveHybrid([1, 1, 1], 3.0),
        jl.schemes.TypeI(6, 0.3),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_schemes_draw_a_pareto_as_the_exponential_of_an_exponential(scheme):
    key = jax.random.key(1)
    twin = type(scheme)(**vars(scheme) | {"time": max(np.log(scheme.time / 0.5), 1e-300)})
    mine, theirs = scheme.draw(key, Pareto(shape=2.0, least=0.5)), twin.draw(key, jl.Exponential(rate=2.0))
    assert_allclose(mine.counts, theirs.counts)
    failed = np.asarray(mine.counts * mine.events) > 0
    assert_allclose(mine.times[failed], 0.5 * np.exp(theirs.times[failed]), rtol=1e-10)
