"""The status of a maximum that is no estimate, alone and in every batch of fits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxlife as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlife.NoAnswerWarning")
MLE = {"mle": jl.estimators.MLE()}


class ByRate(jl.Distribution):
    rate: float
    shape: float

    def cumhazard(self, x):
        return self.rate * x**self.shape


def failures(study, replications):
    table = jl.simulate(study, replications, progress=False).failures()
    return table[table["target"] == table["target"].iloc[0]].groupby("reason")["failed"].sum().to_dict()


@pytest.mark.parametrize("unit", [1e5, 1e-5])
@pytest.mark.parametrize("shape", [100, 1000])
def test_a_maximum_beyond_the_floats_is_not_called_unbounded(shape, unit):
    fit = jl.mle(ByRate, unit * np.random.default_rng(0).weibull(shape, 20))
    assert fit.status == jl.Status.BEYOND_FLOATS and f"the times divided by {unit:g} have a fit" in fit.message
    assert jl.mle(ByRate, [unit] * 20).status == jl.Status.UNBOUNDED


@pytest.mark.slow
def test_a_study_counts_the_maxima_beyond_the_floats():
    """The rate underflows if the estimated shape is above 61.5, which it is in about a third of the samples."""
    study = jl.Study(ByRate(rate=1e-275, shape=55.0), jl.schemes.Complete(20), MLE)
    lives = 1e5 * np.random.default_rng(0).weibull(55, (2000, 20))
    shapes = jax.jit(jax.vmap(lambda x: jl.mle(jl.Weibull, x).params["shape"]))(lives)
    counts = failures(study, 2000)
    assert list(counts) == ["beyond_floats"]
    assert abs(counts["beyond_floats"] - np.sum(shapes * np.log(1e5) > 708.4)) < 120  # four standard errors


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e5, 1e-5])
@pytest.mark.parametrize("shape", [38, 54, 62, 70])  # the rates are near 1e-133, 1e-189, 1e-217 and 1e-245
def test_a_profile_is_the_same_in_a_rate_as_in_a_scale(shape, unit):
    lives = unit * np.random.default_rng(0).weibull(shape, 20)
    mine, plain = jl.mle(ByRate, lives), jl.mle(jl.Weibull, lives)
    for target in ["shape", jl.targets.Quantile(0.1)][: 1 if shape == 70 else 2]:
        assert_allclose(mine.interval(target, method="profile"), plain.interval(target, method="profile"), rtol=1e-7)


class Transmuted(jl.Distribution):
    """A distribution only if `lean` is at most 1, which its range does not say."""

    lean: float
    shape: float
    scale: float

    def cdf(self, x):
        base = 1 - jnp.exp(-((x / self.scale) ** self.shape))
        return (1 + self.lean) * base - self.lean * base**2


def early_part(lean, size=40, seed=0):
    """Evenly spread failures up to the time 0.5, and the survivors, under the formula with a shape and scale of 1."""
    chances = (np.arange(size) + 0.5) / size
    base = ((1 + lean) - np.sqrt(np.maximum((1 + lean) ** 2 - 4 * lean * chances, 0))) / (2 * lean)
    times = -np.log1p(-base)
    return jl.Sample(np.minimum(times, 0.5), (times < 0.5).astype(int), covariates={"x": np.arange(size) % 2.0})


@pytest.mark.parametrize(
    "fit",
    [
        jl.mle,
        pytest.param(jl.mps, marks=pytest.mark.slow),
        pytest.param(lambda *given, fixed: jl.minimum_distance(*given, "least_squares", fixed), marks=pytest.mark.slow),
    ],
)
def test_a_traced_fit_outside_the_formula_s_validity_has_a_status(fit):
    status = jax.jit(lambda sample: fit(Transmuted, sample, fixed={"shape": 1.0, "scale": 1.0}).status)
    assert status(early_part(0.5)) == jl.Status.OK
    assert status(early_part(1.6)) == jl.Status.NOT_A_DISTRIBUTION


@pytest.mark.slow
def test_a_regression_outside_the_formula_s_validity_has_a_status():
    model, known = jl.regression(Transmuted, lean="x"), {"shape": 1.0, "scale": 1.0}
    assert jl.mle(model, early_part(0.5), known).converged
    fit = jl.mle(model, early_part(1.6), known)
    assert fit.status == jl.Status.NOT_A_DISTRIBUTION and "declare the ranges" in fit.message
    assert np.isnan(fit.params["lean.x"])


@pytest.mark.slow
def test_replications_and_resamples_outside_the_formula_s_validity_are_left_out():
    truth, scheme = Transmuted(lean=0.9, shape=1.0, scale=1.0), jl.schemes.TypeI(40, 0.5)
    study = jl.Study(truth, scheme, MLE, fixed=["shape", "scale"])
    assert 100 < failures(study, 500)["not_a_distribution"] < 250  # the estimate has a standard error near 0.3
    fit = jl.mle(Transmuted, early_part(0.85), {"shape": 1.0, "scale": 1.0})
    with pytest.warns(RuntimeWarning, match="bootstrap samples had no estimate"):
        assert 0.9 < fit.interval("lean", method="percentile", replications=500)[1] < 1.01


@pytest.mark.slow
def test_three_parameters_say_when_their_digits_are_lost():
    class RaisedMixture(jl.Distribution):
        power: float
        shape: float
        rate: float

        def cdf(self, x):  # a sum over an array is called as written
            z = (self.rate * x) ** self.shape
            terms = jnp.array([0.3, 0.7]) * jnp.exp(-jnp.array([1.0, 3.0]) * z[..., None])
            return (1 - jnp.sum(terms, axis=-1)) ** self.power

    def excess(z, base):
        return -0.3 * np.expm1(-z) - 0.7 * np.expm1(-3 * z) - base

    def minus_loglik(logs, lives):
        power, shape, rate = np.exp(logs)
        z = (rate * lives) ** shape
        base, slope = -0.3 * np.expm1(-z) - 0.7 * np.expm1(-3 * z), 0.3 * np.exp(-z) + 2.1 * np.exp(-3 * z)
        return -np.sum(np.log(power * shape * z * slope / lives) + (power - 1) * np.log(base))

    fit, statuses = jax.jit(lambda lives: jl.mle(RaisedMixture, lives)), []
    for seed, power in itertools.product(range(30), (0.1, 2.0)):
        base = np.random.default_rng(seed).random(100) ** (1 / power)
        lives = np.array([optimize.brentq(excess, 0, 50, (one,), 1e-300, maxiter=500) for one in base])
        statuses.append((found := fit(lives)).status)
        if found.converged:
            logs = np.log(list(found.params.values()))
            best = optimize.minimize(minus_loglik, logs, (lives,), "Nelder-Mead")
            assert_allclose(found.loglik, -best.fun, atol=1e-3)
    assert jl.Status.UNBOUNDED not in statuses
    assert statuses[::2].count(jl.Status.CANCELLATION) > 20 and statuses[1::2].count(jl.Status.OK) > 20
