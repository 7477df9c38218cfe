"""Studies of a model that writes its own likelihood, for data that a scheme of the user's draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl
from jaxlife.metrics import Coverage
from tests.support import assert_same_result, assert_within_error, rows

M, MLE = 12, {"mle": jl.estimators.MLE()}
PIVOT = stats.gamma(M - 1, scale=1 / M)  # the true shape over its estimate


class PowerLaw(jl.Model):
    """A repairable system, watched until its last failure."""

    shape: float
    scale: float

    def log_likelihood(self, data):
        times = data["times"] / self.scale
        return jnp.sum(jnp.log(self.shape / self.scale * times ** (self.shape - 1))) - times[-1] ** self.shape


class UntilFailure(jl.schemes.Scheme):
    m: int
    smooth = True

    def draw(self, key, model):
        return {"times": model.scale * jnp.cumsum(jax.random.exponential(key, (self.m,))) ** (1 / model.shape)}


class Unbiased(jl.estimators.Estimator):
    def fit(self, family, data, fixed):
        times = data["times"]
        shape = (times.size - 2) / jnp.sum(jnp.log(times[-1] / times))
        return {"shape": shape, "scale": times[-1] / times.size ** (1 / shape)}


def make_study(shape=1.5, estimators=MLE, targets=None, **options):
    return jl.Study(
        PowerLaw(shape=shape, scale=2.0), UntilFailure(M), estimators, targets or {"shape": "shape"}, **options
    )


def test_an_estimator_of_yours_is_swept_saved_and_resumed(tmp_path):
    def run(replications, **options):
        return jl.sweep(
            lambda shape: make_study(shape, {"u": Unbiased()}), {"shape": [0.5, 2.0]}, replications, **options
        )

    run(1000, checkpoint=tmp_path / "run")
    assert_same_result(result := run(4000, checkpoint=tmp_path / "run"), run(4000))
    for _, row in result.to_frame().query("metric == 'mean'").iterrows():
        assert_within_error(row, row["shape"])
    result.save(tmp_path / "result")
    assert_same_result(loaded := jl.load(tmp_path / "result", PowerLaw, UntilFailure), result)
    first = loaded.sample(0, shape=2.0)["times"]
    assert_allclose((M - 2) / np.log(first[-1] / first).sum(), run(1).to_frame()["value"].iloc[3], rtol=1e-12)


@pytest.mark.slow
def test_the_mle_and_its_intervals_against_the_pivot():
    methods = ("wald", "profile", "percentile", "bootstrap")
    metrics = {method: Coverage(0.9, method, replications=99) for method in methods}
    table = rows(jl.simulate(make_study(metrics=metrics), 1500)).loc["mle", "shape"]
    z, (low, high) = stats.norm.ppf(0.95), PIVOT.ppf([0.05, 0.95])
    ends = [optimize.brentq(lambda r: 2 * M * (r - 1 - np.log(r)) - z * z, *side) for side in ((1e-3, 1), (1, 10))]
    assert_within_error(table.loc["mean"], 1.5 * M / (M - 2))
    assert_within_error(table.loc["wald"], np.diff(PIVOT.cdf(np.exp(np.array([-z, z]) / M**0.5))).item())
    assert_within_error(table.loc["profile"], np.diff(PIVOT.cdf(ends)).item())
    assert_within_error(table.loc["percentile"], PIVOT.cdf(1 / low) - PIVOT.cdf(1 / high))
    assert_within_error(table.loc["bootstrap"], 0.9)


@pytest.mark.slow
def test_a_bayes_estimator_is_that_of_the_single_posterior():
    prior = {"shape": jl.priors.Gamma(3.0, 2.0), "scale": jl.priors.Gamma(4.0, 2.0)}
    result = jl.simulate(make_study(estimators={"bayes": jl.estimators.Bayes(prior, jl.losses.Squared())}), 1)
    times = result.sample(0)["times"]
    shape, scale = np.meshgrid(np.linspace(0.01, 8, 1500), np.linspace(0.01, 12, 1500))
    logs = M * np.log(shape) + (shape - 1) * np.log(times).sum() - M * shape * np.log(scale)
    logs += 2 * np.log(shape) - 2 * shape + 3 * np.log(scale) - 2 * scale - (times[-1] / scale) ** shape
    exact = np.average(shape, weights=np.exp(logs - logs.max()))
    assert_allclose(rows(result).loc[("bayes", "shape", "mean"), "value"], exact, rtol=1e-4)


@pytest.mark.slow
def test_a_risk_and_its_derivative():
    def mse(shape):
        return jl.risk(make_study(shape), jax.random.key(0), 4000)["mle"]["shape"]["mse"]

    value, slope = jax.value_and_grad(mse)(1.5)
    assert_allclose(value, rows(jl.simulate(make_study(), 4000)).loc[("mle", "shape", "mse"), "value"], rtol=1e-8)
    assert_allclose(slope, 2 * value / 1.5, rtol=1e-6)  # the risk is proportional to shape²


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": {"e": jl.estimators.MPS()}}, "ignore PowerLaw.log_likelihood"),
        ({"estimators": {"e": jl.estimators.MinimumDistance("least_squares")}}, "ignore PowerLaw.log_likelihood"),
        ({"targets": {"t": jl.targets.Reliability(1.0)}}, "no distribution of lifetimes"),
        ({"targets": {"t": jl.targets.MeanLife()}}, "no distribution of lifetimes"),
        ({"targets": {"t": jl.targets.FutureFailure()}}, "no distribution of lifetimes"),
        ({"model": jl.Weibull}, "draws a dict"),
        ({"metrics": {"ks": jl.metrics.KSAcceptance()}}, "needs jl.schemes.Complete"),
    ],
)
def test_what_needs_lifetimes_is_refused_before_the_run(options, message, monkeypatch):
    monkeypatch.delattr("jaxlife.simulation.running.runner.Run.finish")
    with pytest.raises(ValueError, match=message):
        jl.simulate(make_study(**options), 10)


def test_a_scheme_of_lifetimes_is_refused():
    with pytest.raises(ValueError, match="no distribution of lifetimes"):
        jl.Study(PowerLaw(shape=1.5, scale=2.0), jl.schemes.Complete(5), MLE)


@pytest.mark.slow
def test_an_estimator_of_yours_has_the_intervals_of_the_fit_that_it_returns():
    class Wrapped(jl.estimators.Estimator):
        def fit(self, family, data, fixed):
            return jl.mle(family, data, fixed)

    metrics = {"width": jl.metrics.Width(0.9, "profile")}
    result = jl.simulate(make_study(estimators={"own": Wrapped()}, metrics=metrics), 1)
    times, z = result.sample(0)["times"], stats.norm.ppf(0.95)
    low, high = (optimize.brentq(lambda r: 2 * M * (r - 1 - np.log(r)) - z * z, *side) for side in ((1e-3, 1), (1, 10)))
    exact = (high - low) * M / np.log(times[-1] / times).sum()
    assert_allclose(rows(result).loc[("own", "shape", "width"), "value"], exact, rtol=1e-6)
