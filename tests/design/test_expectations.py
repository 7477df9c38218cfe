import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxlife as jl
from jaxlife.design import expected_duration, fisher_information
from tests.design import reference

schemes = jl.schemes
SHAPE, SCALE = 1.7, 2.0
WEIBULL = jl.Weibull(shape=SHAPE, scale=SCALE)
REMOVALS = [2, 0, 3, 0, 1]


def both(dist, scheme):
    return np.append(fisher_information(dist, scheme), expected_duration(dist, scheme))


@pytest.mark.parametrize(
    "removals",
    [
        [70] + [0] * 29,
        [0] * 29 + [70],
        [0] * 14 + [100_000] + [0] * 15,
        70 * np.random.default_rng(0).dirichlet(np.ones(30)),
    ],
    ids=["first", "last", "huge", "real"],
)
def test_thirty_failures_agree_with_eighty_digits(removals):
    expected = reference.progressive(reference.weibull_moments, SHAPE, SCALE, removals)
    assert_allclose(both(WEIBULL, schemes.Progressive(removals)), np.append(*expected), rtol=1e-11)


def binomial_step(failures, risk, late):
    spare = risk - (3 - failures)
    if failures == 2:
        return [(1, 0)]
    return [(stats.binom.pmf(gone, spare, 0.3), risk - 1 - gone) for gone in range(spare + 1)]


def adaptive_step(failures, risk, late):
    return [(1, 0 if failures == 4 else max(risk - 1 - (0 if late else REMOVALS[failures]), 0))]


CHAINS = [
    (schemes.Complete(3), 3, lambda i, risk, late: [(1, risk - 1)]),
    (schemes.TypeII(9, 4), 9, lambda i, risk, late: [(1, risk - 1)] * (i < 4)),
    (schemes.TypeI(3, 1.5), 3, lambda i, risk, late: [(1, risk - 1)] * (not late)),
    (schemes.HybridI(9, 4, 1.5), 9, lambda i, risk, late: [(1, risk - 1)] * (i < 4 and not late)),
    (schemes.HybridII(4, 2, 1.5), 4, lambda i, risk, late: [(1, risk - 1)] * (i < 2 or not late)),
    (schemes.ProgressiveHybrid(REMOVALS, 1.5), 11, lambda i, risk, late: [(1, risk - 1 - REMOVALS[i])] * (not late)),
    (schemes.AdaptiveProgressive(REMOVALS, 1.0), 11, adaptive_step),
    (schemes.BinomialRemovals(7, 3, 0.3), 7, binomial_step),
]


@pytest.mark.parametrize(("scheme", "n", "step"), CHAINS, ids=[type(row[0]).__name__ for row in CHAINS])
def test_every_scheme_agrees_with_its_markov_chain(scheme, n, step):
    expected = reference.chain(SHAPE, SCALE, n, step, getattr(scheme, "time", None))
    assert_allclose(both(WEIBULL, scheme), np.append(*expected), rtol=1e-10)


@pytest.mark.parametrize(
    "scheme",
    [
        schemes.FirstFailure(REMOVALS, 3),
        schemes.UnifiedHybrid(9, 3, 5, 1.2, 1.7),
        schemes.GeneralizedProgressiveHybrid(REMOVALS, 3, 1.5),
        schemes.ImprovedAdaptive(REMOVALS, 1.0, 1.8),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_quadrature_agrees_with_the_draws(scheme):
    drawn = jax.vmap(lambda key: scheme.draw(key, WEIBULL))(jax.random.split(jax.random.key(0), 200_000))
    times, counts = np.asarray(drawn.times), np.asarray(drawn.counts)
    slopes = np.stack([1 / SHAPE + np.log(times / SCALE), -SHAPE / SCALE + 0 * times])
    products = np.einsum("irn,jrn,rn->ijr", slopes, slopes, counts * drawn.events).reshape(4, -1)
    values = np.vstack([products, np.where(counts > 0, times, 0).max(axis=1)])
    assert np.all(np.abs(both(WEIBULL, scheme) - values.mean(axis=1)) <= 4 * stats.sem(values, axis=1) + 1e-9)


@pytest.mark.slow
def test_simulated_information_and_its_gradient_against_closed_forms():
    def under_random_censoring(rate):  # n P(failure) / 2², which is 5 / (2 + rate)
        scheme = schemes.RandomCensoring(10, jl.Exponential(rate=rate))
        return fisher_information(jl.Exponential(rate=2.0), scheme, replications=200_000)[0, 0]

    assert_allclose(jax.value_and_grad(under_random_censoring)(1.0), [5 / 3, -5 / 9], rtol=0.02)
    once, exponential = schemes.ProgressiveInterval(10, [0.5], [1]), jl.Exponential(rate=2.0)
    assert_allclose(both(exponential, once), [10 * 0.5**2 / np.expm1(1), 0.5], rtol=0.01)


def test_gradient_in_the_removals_and_the_parameters():
    def total(x):
        return fisher_information(jl.Weibull(shape=x[0], scale=SCALE), schemes.Progressive(x[1:]))[0, 0]

    def exact(x):
        return reference.progressive(reference.weibull_moments, x[0], SCALE, x[1:])[0][0, 0]

    point = np.array([SHAPE, 2.5, 0, 3, 0, 1])
    expected = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    assert_allclose(jax.jit(jax.grad(total))(point), expected, rtol=1e-6)


def test_duration_grows_with_the_limit_as_often_as_the_limit_ends_the_test():
    slope = jax.jit(jax.grad(lambda time: expected_duration(WEIBULL, schemes.HybridI(9, 4, time))))(1.5)
    assert_allclose(slope, stats.binom.cdf(3, 9, stats.weibull_min.cdf(1.5, SHAPE, scale=SCALE)), rtol=1e-10)


def test_a_users_family():
    class Mine(jl.Distribution):
        shape: float
        scale: float

        def logsf(self, x):
            return -jnp.log1p((x / self.scale) ** self.shape)

    expected, _ = reference.progressive(reference.loglogistic_moments, 3.0, SCALE, REMOVALS)
    assert_allclose(fisher_information(Mine(shape=3.0, scale=SCALE), schemes.Progressive(REMOVALS)), expected, 1e-10)


def test_a_threshold_has_information_only_if_the_density_leaves_it_flatly():
    def information(shape):
        dist = jl.shifted(jl.Weibull)(shape=shape, scale=SCALE, threshold=100.0)
        return fisher_information(dist, schemes.Complete(3), fixed=["shape", "scale"]).item()

    assert_allclose(information(3.0), 3 * (2 / SCALE) ** 2 * special.gamma(1 - 2 / 3), rtol=1e-10)
    for shape in (1.0, 2.0):
        with pytest.warns(jl.NoAnswerWarning, match="threshold"):
            assert np.isnan(information(shape))


def test_a_duration_without_a_mean_is_infinite():
    def duration(shape, removals):
        return expected_duration(jl.LogLogistic(shape=shape, scale=SCALE), schemes.Progressive(removals))

    assert duration(0.8, [6, 0, 0, 0, 0]) == duration(1.0, [6, 0, 0, 0, 0]) == np.inf
    assert_allclose(
        duration(0.8, REMOVALS), reference.progressive(reference.loglogistic_moments, 0.8, SCALE, REMOVALS)[1]
    )
    with pytest.warns(jl.NoAnswerWarning, match="infinite, or nearly so"):
        assert np.isnan(duration(1.001, [6, 0, 0, 0, 0]))


def test_float32_stays_float32():
    single = fisher_information(jl.Weibull(shape=np.float32(SHAPE), scale=SCALE), schemes.Progressive(REMOVALS))
    assert single.dtype == np.float32
    assert_allclose(single, reference.progressive(reference.weibull_moments, SHAPE, SCALE, REMOVALS)[0], rtol=2e-5)


class Inspected(schemes.Scheme):
    """Units are looked at once, at `time`."""

    time: float

    def draw(self, key, distribution):
        failed = distribution.sample(key, 4) < self.time
        return jl.Sample.interval(jnp.where(failed, 0, self.time), jnp.where(failed, self.time, np.inf))


def test_a_users_scheme_is_simulated():
    dist, survival = jl.Exponential(rate=0.5), np.exp(-1)
    exact = 4 * 2**2 * survival / (1 - survival)
    standard_error = exact * np.sqrt(survival / (1 - survival) / 80_000)
    assert_allclose(fisher_information(dist, Inspected(2.0)), exact, atol=4 * standard_error)
    with pytest.raises(ValueError, match="smooth = True"):
        jax.grad(lambda time: expected_duration(dist, Inspected(time)))(2.0)


def test_a_smooth_scheme_of_a_user_has_derivatives():
    class Batch(schemes.Scheme):
        smooth = True

        def draw(self, key, distribution):
            return jl.Sample(distribution.sample(key, 3))

    value, slope = jax.jit(jax.value_and_grad(lambda rate: expected_duration(jl.Exponential(rate=rate), Batch())))(2.0)
    assert_allclose(value, (1 + 1 / 2 + 1 / 3) / 2, atol=4 * np.sqrt((1 + 1 / 4 + 1 / 9) / 4 / 20_000))
    assert_allclose(slope, -value / 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jl.Weibull, schemes.Complete(3)), "the class Weibull itself"),
        ((WEIBULL, REMOVALS), "scheme must be a Scheme"),
        ((jl.Weibull(shape=[1, 2], scale=1), schemes.Complete(3)), "jax.vmap"),
        ((WEIBULL, schemes.Complete(3), ["shap"]), "Did you mean 'shape'"),
        ((WEIBULL, schemes.Complete(3), {"shape": 1.0}), "names only"),
        ((WEIBULL, schemes.Complete(3), ["shape", "scale"]), "every parameter"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        fisher_information(*arguments)
