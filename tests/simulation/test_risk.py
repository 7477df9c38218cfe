"""Derivatives of Monte Carlo risks, against finite differences of exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxlife as jl
from jaxlife import estimators, schemes
from tests.support import expect_over_exposure, exponential_study, removal_outcomes, rows

KEYS = jax.random.split(jax.random.key(0), 24)


def differences(function, x, step=1e-4):
    x = np.atleast_1d(np.array(x, float))
    return np.array([(function(*(x + h)) - function(*(x - h))) / (2 * step) for h in step * np.eye(x.size)]).T


def assert_unbiased(estimate, exact):
    """`estimate` maps a key to an array. Its mean over the keys must be within error of `exact`, and precise."""
    compiled = jax.jit(estimate)
    values = np.array([compiled(key) for key in KEYS])
    mean, error = values.mean(axis=0), stats.sem(values)
    assert np.all(np.abs(mean - exact) <= 4.5 * error + 1e-7), (mean, error, exact)
    assert np.all(error <= 0.05 * np.abs(exact) + 0.01 * np.max(np.abs(exact)))


@pytest.mark.slow
def test_gradient_in_the_truth_the_removal_probability_the_prior_and_the_loss():
    def exact(rate, p, shape, prior_rate, c):
        factor = (special.gamma(shape + 8) / special.gamma(shape + 8 - c)) ** (1 / c)
        left, stayed, chance = np.array(removal_outcomes(12, 8, p)).T
        of_rate = expect_over_exposure(lambda t: (factor / (prior_rate + t) - rate) ** 2, rate)
        return np.array([of_rate, chance @ (left / (left + stayed) - p) ** 2])

    def risks(x, key):
        table = jl.risk(exponential_study(*x), key, 20_000)
        return jnp.stack([table["bayes"]["rate"]["mse"], table["mle"]["p"]["mse"]])

    x = np.array([2.0, 0.4, 3.0, 2.0, 1.5])
    assert_unbiased(lambda key: jax.jacrev(risks)(x, key), differences(exact, x))


@pytest.mark.slow
def test_risk_has_the_samples_of_simulate():
    mine = jl.risk(exponential_study(), jax.random.key(5), 1000)
    for (estimator, target, metric), row in rows(jl.simulate(exponential_study(), 1000, seed=5)).iterrows():
        np.testing.assert_allclose(mine[estimator][target][metric], row["value"], rtol=1e-5)


class Count(estimators.Estimator):
    """Not an estimate at all: a statistic that jumps with the number of failures, and moves with the times."""

    def fit(self, family, sample, fixed):
        return {"rate": sample.n_failures + jnp.sum(sample.counts * sample.times * (2 - sample.events))}


def mean_count(scheme, rate, key, replications=4000):
    return jl.risk(jl.Study(jl.Exponential(rate=rate), scheme, {"count": Count()}), key, replications)["count"]["rate"][
        "mean"
    ]


@pytest.mark.slow
def test_hessian_through_a_stopping_time():
    def exact(rate, time):  # failures, plus the total time on test, plus the time of the survivors once more
        failed = -np.expm1(-rate * time)
        return 6 * (failed + failed / rate + time * (1 - failed))

    hessian = differences(lambda *x: differences(exact, x), [1.3, 0.7], 1e-3)
    assert_unbiased(
        lambda key: jax.hessian(lambda x: mean_count(schemes.TypeI(6, x[1]), x[0], key, 30_000))(np.array([1.3, 0.7])),
        hessian,
    )


def test_gradient_is_unbiased_at_two_replications():
    slope = jax.grad(lambda time, key: mean_count(schemes.TypeI(6, time), 1.3, key, 2))
    exact = 6 * np.exp(-0.91) * (1.3 + 2 - 0.91)
    assert_unbiased(lambda key: jax.vmap(slope, (None, 0))(0.7, jax.random.split(key, 2000)).mean(), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda x: schemes.HybridI(6, 3, x[1]),
        lambda x: schemes.HybridII(6, 3, x[1]),
        lambda x: schemes.ProgressiveHybrid(jnp.array([x[2], 0, 1]), x[1]),
        lambda x: schemes.AdaptiveProgressive(jnp.array([x[2], 1, 0]), x[1] / 3),
        lambda x: schemes.UnifiedHybrid(6, 2, 4, x[1] / 2, x[2] / 2),
        lambda x: schemes.GeneralizedProgressiveHybrid(jnp.array([x[2], 0, 1]), 2, x[1]),
        lambda x: schemes.ImprovedAdaptive(jnp.array([x[2], 1, 0]), x[1] / 3, x[1]),
        lambda x: schemes.FirstFailure(jnp.array([x[2], 1, 0]), 2),
        lambda x: schemes.RandomCensoring(4, jl.Weibull(shape=x[2], scale=x[1])),
        lambda x: schemes.ProgressiveTypeI(6, jnp.array([x[1] / 2, x[2] / 2]), [0.4, 1]),
        lambda x: schemes.ProgressiveInterval(6, jnp.array([x[1] / 2, x[2] / 2]), [0.4, 1]),
    ],
    ids=lambda make: type(make(np.array([1.3, 0.7, 1.5]))).__name__,
)
def test_gradient_through_hybrid_schemes(make):
    # The reference takes no derivative: it is a central difference of the value, over a million life tests.
    both = jax.jit(jax.value_and_grad(lambda x, key: mean_count(make(x), x[0], key, 40_000)))
    x, steps = np.array([1.3, 0.7, 1.5]), 0.04 * np.eye(3)
    gaps = np.array(
        [both(x, key)[1] - np.array([both(x + h, key)[0] - both(x - h, key)[0] for h in steps]) / 0.08 for key in KEYS]
    )
    assert np.all(np.abs(gaps.mean(axis=0)) <= 4.5 * stats.sem(gaps) + 0.005)
    assert np.all(stats.sem(gaps) < 0.02)


def test_there_is_no_gradient_in_the_shares_that_are_withdrawn():
    with pytest.raises(ValueError, match="no derivative in the shares"):
        jax.grad(lambda s: mean_count(schemes.ProgressiveTypeI(6, [1, 2], jnp.array([s, 1])), 1.0, KEYS[0]))(0.5)


@pytest.mark.slow
def test_gradient_of_a_statistic_of_the_ranks_under_random_censoring():
    class FirstIsFailure(estimators.Estimator):
        def fit(self, family, sample, fixed):
            return {"rate": jnp.asarray(sample.events)[jnp.argsort(sample.times + 1e9 * (1 - sample.counts))[0]]}

    def share(x, key):
        scheme = schemes.RandomCensoring(4, jl.Exponential(rate=x[1]))
        return jl.risk(jl.Study(jl.Exponential(rate=x[0]), scheme, {"e": FirstIsFailure()}), key, 5000)["e"]["rate"]

    assert_unbiased(lambda key: jax.grad(lambda x: share(x, key)["mean"])(np.array([1.0, 0.5])), [2 / 9, -4 / 9])


class Choosy(estimators.Estimator):
    """It gives up on a set of samples whose probability depends on the truth."""

    def fit(self, family, sample, fixed):
        total = jnp.sum(sample.times)
        return {"rate": 4 / total + 0 * jnp.sqrt(total - 1.5)}


def test_failed_replications_neither_spoil_nor_bias_the_gradient():
    def exact(rate):
        return 4 * rate / 3 * special.gammaincc(3, 1.5 * rate) / special.gammaincc(4, 1.5 * rate)

    def mean(rate, key):
        return jl.risk(jl.Study(jl.Exponential(rate=rate), schemes.Complete(4), {"e": Choosy()}), key, 4000)["e"][
            "rate"
        ]["mean"]

    assert_unbiased(lambda key: jax.grad(mean)(2.0, key), differences(exact, 2.0)[0])


def test_a_scheme_that_may_jump_is_refused_unless_it_says_otherwise():
    class Mine(schemes.Scheme):
        n: int

        def draw(self, key, distribution):
            return jl.Sample(distribution.sample(key, self.n))

    class Smooth(Mine):
        smooth = True

    with pytest.raises(ValueError, match="smooth = True"):
        jax.grad(lambda rate: mean_count(Mine(3), rate, KEYS[0]))(2.0)
    value, slope = jax.jit(jax.value_and_grad(lambda rate: mean_count(Smooth(3), rate, KEYS[0])))(2.0)
    np.testing.assert_allclose(slope, -(value - 3) / 2)


def test_an_estimator_or_a_loss_that_may_jump_is_refused():
    class PreTest(estimators.Estimator):
        c: float

        def fit(self, family, sample, fixed):
            rate = jl.mle(family, sample).params["rate"]
            return {"rate": jnp.where(rate < self.c, 2.0, rate)}

    class Scaled(PreTest):
        def fit(self, family, sample, fixed):
            return {"rate": self.c * jnp.maximum(jl.mle(family, sample).params["rate"], 0.1)}

    class Miss(jl.losses.Loss):
        def __call__(self, estimate, truth):
            return 1.0 * (jnp.abs(estimate - truth) > 0.5)

    def slope(estimator, **options):
        def mean(c):
            study = jl.Study(jl.Exponential(rate=2.0), schemes.Complete(4), {"e": estimator(c)}, **options)
            return jl.risk(study, KEYS[0], 10)["e"]["rate"]["mean"]

        return jax.eval_shape(jax.grad(mean), 3.0)

    assert slope(Scaled, targets={"rate": lambda d: d.sf(1.0)}).shape == ()
    for estimator, options in ((PreTest, {}), (Scaled, {"losses": {"miss": Miss()}})):
        with pytest.raises(ValueError, match="compares or rounds"):
            slope(estimator, **options)


@pytest.mark.parametrize(
    "step",
    [
        lambda x: x.astype(int).astype(float),
        lambda x: x % 1,
        lambda x: jnp.searchsorted(jnp.arange(5.0), x) * 1.0,
        lambda x: jnp.signbit(x - 1) * 1.0,
        lambda x: jax.lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 1, s[1] + 1), (x, 0))[1] * 1.0,
        lambda x: jax.jit(quantile)(x),
    ],
    ids=["truncation", "remainder", "search", "sign bit", "count of steps", "named like ours"],
)
def test_every_kind_of_step_is_refused(step):
    class Stepped(estimators.MLE):
        def fit(self, family, sample, fixed):
            return {"rate": step(sample.n / jnp.sum(sample.times))}

    def mean(rate):
        return jl.risk(jl.Study(jl.Exponential(rate=rate), schemes.Complete(4), {"e": Stepped()}), KEYS[0], 10)["e"][
            "rate"
        ]["mean"]

    with pytest.raises(ValueError, match="compares or rounds"):
        jax.eval_shape(jax.grad(mean), 3.0)


def quantile(x):
    return jnp.floor(x)


@pytest.mark.slow
def test_the_name_of_a_parameter_does_not_change_its_gradient():
    class Named(jl.Distribution):
        threshold: float

        def logsf(self, x):
            return -self.threshold * x

    class Renamed(Choosy):
        def fit(self, family, sample, fixed):
            return {"threshold": super().fit(family, sample, fixed)["rate"]}

    def mean(rate, family, name, estimator):
        study = jl.Study(family(**{name: rate}), schemes.Complete(4), {"e": estimator})
        return jl.risk(study, KEYS[0], 4000)["e"][name]["mean"]

    slope = jax.grad(mean)
    np.testing.assert_allclose(slope(2.0, Named, "threshold", Renamed()), slope(2.0, jl.Exponential, "rate", Choosy()))


def test_gradient_in_a_number_that_a_target_closes_over():
    def mse(factor):
        study = jl.Study(
            jl.Exponential(rate=2.0), schemes.Complete(4), {"e": Count()}, {"t": lambda d: factor * d.rate}
        )
        return jl.risk(study, KEYS[0], 100)["e"]["t"]["mse"]

    value, slope = jax.jit(jax.value_and_grad(mse))(3.0)
    np.testing.assert_allclose(slope, 2 * value / 3)


@pytest.mark.slow
def test_memory_under_grad_does_not_grow_with_the_replications():
    def memory(replications):
        slope = jax.grad(lambda rate: mean_count(schemes.TypeII(6, 4), rate, KEYS[0], replications))
        return jax.jit(slope).lower(2.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(256 * 100_000) <= 1.1 * memory(256 * 10)
