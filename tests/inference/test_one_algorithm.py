"""A concrete call, a traced one and a study's replication are the same estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxlife as jl
from tests.support import rows


class BadlyStarted(jl.Distribution):
    """An exponential whose own start lies on a plateau, so that only a restart finds the maximum."""

    rate: float

    def logsf(self, x):
        return -(self.rate + 1e-3) * x

    @classmethod
    def initial_values(cls, pilot, fixed):
        return {"rate": 1e-30}


@pytest.mark.slow
def test_restarts_happen_everywhere():
    study = jl.Study(BadlyStarted(rate=2.0), jl.schemes.Complete(5), {"mle": jl.estimators.MLE()})
    result = jl.simulate(study, 20)
    times = np.array([result.sample(i).times for i in range(20)])
    exact = 1 / times.mean(axis=1) - 1e-3
    assert_allclose(jl.mle(BadlyStarted, times[0]).params["rate"], exact[0], rtol=1e-9)
    assert_allclose(jax.vmap(lambda x: jl.mle(BadlyStarted, x).params["rate"])(times), exact, rtol=1e-9)
    assert_allclose(rows(result).loc["mle", "rate", "mean"][["value", "failed"]].tolist(), [exact.mean(), 0], rtol=1e-9)
    assert_allclose(jl.risk(study, jax.random.key(0), 20)["mle"]["rate"]["mean"], exact.mean(), rtol=1e-9)


class StartedAtOne(jl.Weibull):
    @classmethod
    def initial_values(cls, pilot, fixed):
        return {"scale": 1.0}


class Given(jl.schemes.Scheme):
    times: np.ndarray

    def draw(self, key, distribution):
        return jl.Sample(self.times)


@pytest.mark.parametrize(
    ("truth", "free", "times", "objective"),
    [
        # The CDFs of the first two underflow: their spacings are x₁ᵏ and x₂ᵏ - x₁ᵏ, times a constant.
        (
            StartedAtOne(shape=400.0, scale=1.0),
            "scale",
            [0.01, 0.02, 1.0],
            lambda s: -800 * np.log(s) + np.log(-np.expm1(-(s**-400))) - s**-400,
        ),
        # The survival functions of the last two underflow: each of the last two spacings is power times a constant.
        (
            jl.ExponentiatedExponential(power=1.0, rate=1.0),
            "power",
            [1.0, 900.0, 2000.0],
            lambda p: p * np.log1p(-np.exp(-1)) + np.log1p(-((1 - np.exp(-1)) ** p)) + 2 * np.log(p),
        ),
    ],
    ids=["left", "right"],
)
def test_spacings_survive_an_underflow_in_either_tail(truth, free, times, objective):
    fixed = {name: value for name, value in truth.params.items() if name != free}
    bounds = (0.99, 1.01) if free == "scale" else (0.5, 20)
    exact = optimize.minimize_scalar(lambda v: -objective(v), bounds=bounds, options={"xatol": 1e-12}).x
    study = jl.Study(truth, Given(np.array(times)), {"mps": jl.estimators.MPS()}, fixed=list(fixed))
    assert_allclose(jl.mps(type(truth), times, fixed).params[free], exact, rtol=1e-7)
    assert_allclose(rows(jl.simulate(study, 2)).loc["mps", free, "mean"]["value"], exact, rtol=1e-7)
    progressive = jax.jit(lambda x, removed: jl.mps(type(truth), jl.Sample.progressive(x, removed), fixed).params[free])
    assert_allclose(progressive(np.array(times), np.zeros(3)), exact, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme", [jl.schemes.Progressive([3, 0, 1, 0, 2]), jl.schemes.ProgressiveHybrid([3, 0, 1, 0, 2], 0.5)], ids=repr
)
def test_the_spacings_of_a_progressive_study_are_those_of_the_definition(scheme):
    result = jl.simulate(jl.Study(jl.Exponential(rate=1.0), scheme, {"mps": jl.estimators.MPS()}), 12)

    def by_definition(sample):
        times, counts, failed = (np.asarray(column) for column in (sample.times, sample.counts, sample.events))
        ends = np.r_[0, times[counts * failed > 0], np.inf]

        def cost(rate):
            return rate * (counts * (1 - failed)) @ times - np.log(-np.diff(np.exp(-rate * ends))).sum()

        return optimize.minimize_scalar(cost, bounds=(0.01, 30), options={"xatol": 1e-12}).x

    exact = np.mean([by_definition(result.sample(i)) for i in range(12)])
    assert_allclose(rows(result).loc["mps", "rate", "mean"][["value", "failed"]].tolist(), [exact, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("upper", "counts"), [([0.0, 2.0], [1, 1]), ([1.0, 2.0], [-1, 3])], ids=["at zero", "negative"]
)
def test_traced_intervals_that_a_concrete_call_would_refuse_give_a_status(upper, counts):
    fit = jax.jit(lambda ends, counts: jl.mle(jl.Exponential, jl.Sample.interval(ends, ends, counts)))
    assert fit(jnp.array(upper), jnp.array(counts, float)).status == jl.Status.UNDEFINED
