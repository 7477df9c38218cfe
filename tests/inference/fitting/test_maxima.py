"""Maxima that are local, that lie at an edge, or that a change of time unit used to hide; and advice without one."""

import math
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl
from jaxlife.distributions.time_unit import scaling_of
from tests.support import rows


class TwoWeibulls(jl.Distribution):
    weight: float = jl.parameter(high=1)
    early_shape: float
    early_scale: float
    late_shape: float
    late_rate: float

    def logsf(self, x):
        early = jnp.exp(-((x / self.early_scale) ** self.early_shape))
        return jnp.log(self.weight * early + (1 - self.weight) * jnp.exp(-self.late_rate * x**self.late_shape))


class RaisedWeibull(jl.Distribution):
    power: float
    shape: float
    scale: float

    def cdf(self, x):
        return (1 - jnp.exp(-((x / self.scale) ** self.shape))) ** self.power


class Pareto(jl.Distribution):
    shape: float
    least: float

    @property
    def support(self):
        return self.least, math.inf

    def sf(self, x):
        return (self.least / x) ** self.shape


class Rectangular(jl.Distribution):
    start: float
    end: float

    @property
    def support(self):
        return self.start, self.end

    def cdf(self, x):
        return (x - self.start) / (self.end - self.start)


def test_the_rule_for_a_change_of_unit_is_read_from_the_formula():
    class Lindley(jl.Distribution):
        rate: float

        def logsf(self, x):
            return jnp.log1p(self.rate * x / (1 + self.rate)) - self.rate * x

    values = {"weight": 0.3, "early_shape": 2.0, "early_scale": 5.0, "late_shape": 3.0, "late_rate": 7.0}
    assert_allclose([*scaling_of(TwoWeibulls).apply(values, np.log(10)).values()], [0.3, 2, 50, 3, 0.007])
    assert_allclose([*scaling_of(jl.LogNormal).apply({"mu": 1.0, "sigma": 2.0}, 3.0).values()], [4, 2])
    assert scaling_of(Lindley) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*local maximum")
def test_a_mixture_has_the_same_fit_in_any_unit():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = np.where(rng.random(120) < 0.3, rng.weibull(1.5, 120), 5 * rng.weibull(4, 120))

        def cost(v, x=x):
            parts = stats.weibull_min.pdf(x, v[[1, 3], None], scale=v[[2, 4], None])
            return -np.log([v[0], 1 - v[0]] @ parts).sum()

        best = -optimize.minimize(cost, [0.3, 1.5, 1, 4, 5], bounds=[(0.01, 0.99)] + [(0.1, 50)] * 4).fun
        found = [jl.mle(TwoWeibulls, x * unit).loglik + 120 * np.log(unit) for unit in (1, 1e-4, 1e3)]
        assert found[0] > best - 1e-6
        assert_allclose(found, found[0], rtol=1e-9)


def at_the_boundaries(x):
    """The exponentiated Weibull tends to a power-function distribution and to an inverse Weibull."""
    power = x.size / np.log(x.max() / x).sum()
    shape, _, scale = stats.invweibull.fit(x, floc=0)
    return max(stats.powerlaw.logpdf(x, power, 0, x.max()).sum(), stats.invweibull.logpdf(x, shape, 0, scale).sum())


@pytest.mark.slow
@pytest.mark.parametrize("family", [jl.ExponentiatedWeibull, RaisedWeibull])
def test_a_fit_is_local_just_when_a_boundary_is_higher_and_a_study_counts_them(family):
    study = jl.Study(family(power=0.5, shape=2.0, scale=300.0), jl.schemes.Complete(20), {"mle": jl.estimators.MLE()})
    result, fits = jl.simulate(study, 30), []
    for index in range(30):
        x = np.asarray(result.sample(index).times)
        with warnings.catch_warnings(record=True, action="always") as said:
            fit = jl.mle(family, x)
        if fit.converged:
            assert fit.local == (at_the_boundaries(x) > fit.loglik) == bool(said) == ("local maximum" in repr(fit))
            fits.append(fit)
    count = sum(fit.local for fit in fits)
    assert count >= 3
    assert result.local_maxima().values.tolist() == [["mle", count]]
    assert f"in {count} of 30 replications" in repr(result)
    assert result.failures().groupby("target")["failed"].sum()["shape"] == 30 - len(fits)
    assert_allclose(rows(result)["value"]["mle", "shape", "mean"], np.mean([fit.params["shape"] for fit in fits]), 1e-6)


TIMES = np.array([1003.0, 1001.5, 1012.0, 1007.0, 1002.5])


@pytest.mark.slow
def test_the_shifted_exponential_has_its_estimate_at_the_edge():
    fit = jl.mle(jl.shifted(jl.Exponential), jl.Sample([*TIMES, 1015.0], [1] * 5 + [0], [1] * 5 + [2]))
    rate = 5 / ((TIMES - 1001.5).sum() + 2 * 13.5)
    assert (fit.params["threshold"], fit.local) == (1001.5, False)
    assert_allclose([fit.params["rate"], fit.stderr["rate"], fit.loglik], [rate, rate / 5**0.5, 5 * np.log(rate) - 5])
    assert np.isnan(fit.stderr["threshold"])
    assert_allclose(fit.interval("rate"), rate * np.exp(stats.norm.interval(0.95, scale=5**-0.5)))
    for target, method in [
        ("threshold", "wald"),
        (jl.targets.Quantile(0.1), "wald"),
        ("rate", "profile"),
        ("threshold", "bootstrap"),
    ]:
        with pytest.warns(jl.NoAnswerWarning, match="end of the support"):
            assert np.isnan(fit.interval(target, method=method)).all()


@pytest.mark.slow
def test_users_families_have_estimates_at_one_edge_or_both():
    assert_allclose([*jl.mle(Pareto, TIMES).params.values()], [5 / np.log(TIMES / 1001.5).sum(), 1001.5])
    assert jl.mle(Rectangular, TIMES).params == {"start": 1001.5, "end": 1012.0}
    slopes = jax.grad(lambda x: jl.mle(Pareto, x).params["shape"])(TIMES)
    assert_allclose(slopes, jax.grad(lambda x: 5 / jnp.log(x / x.min()).sum())(TIMES), rtol=1e-6)


@pytest.mark.slow
def test_a_study_of_an_edge():
    metrics = {"coverage": jl.metrics.Coverage()}
    study = jl.Study(
        Pareto(shape=3.0, least=2.0), jl.schemes.Complete(10), {"mle": jl.estimators.MLE()}, metrics=metrics
    )
    found = rows(jl.simulate(study, 4000))
    for name, exact in (("least", 2 * 30 / 29), ("shape", 3 * 10 / 8)):
        row = found.loc["mle", name, "mean"]
        assert row["failed"] == 0
        assert abs(row["value"] - exact) < 4 * row["mcse"]
    assert [found["failed"]["mle", name, "coverage"] for name in ("least", "shape")] == [4000, 0]


def message_of(family, sample):
    with pytest.warns(jl.NoAnswerWarning):
        fit = jl.mle(family, sample)
    with pytest.warns(jl.NoAnswerWarning, match="the estimate of R"):
        assert np.isnan(fit.estimate(jl.targets.Reliability(1.0)))
    return fit.message


@pytest.mark.slow
def test_rounded_times_are_sent_to_intervals_and_not_to_spacings():
    edges, family = np.arange(1.0, 12.0), jl.shifted(jl.Weibull)
    counts = np.round(20_000 * np.diff(stats.weibull_min.cdf(edges, 1.3, 1.2, 2.0)))
    message = message_of(family, jl.Sample(edges[1:] - 0.5, counts=counts))
    assert "Sample.interval" in message
    assert "mps" not in message
    assert jl.mle(family, jl.Sample.interval(edges[:-1], edges[1:], counts)).converged


@pytest.mark.slow
def test_a_right_formula_is_not_blamed_and_the_advice_works():
    class Lomax(jl.Distribution):
        shape: float
        scale: float

        def sf(self, x):
            return (1 + x / self.scale) ** -self.shape

    light_tailed = [4.0, 5.0, 6.0, 7.5]
    message = message_of(Lomax, light_tailed)
    assert "formula" not in message
    assert "shape rises and scale rises" in message
    name, value = re.search(r"fixed=\{'(\w+)': (.+)\}", message).groups()
    assert jl.mle(Lomax, light_tailed, fixed={name: float(value)}).converged


class OnlyTheSumMatters(jl.Distribution):
    a: float
    b: float

    def sf(self, x):
        return jnp.exp(-(self.a**2 + self.b) * x)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_point_of_a_level_ridge_is_an_estimate(dtype):
    study = jl.Study(OnlyTheSumMatters(a=0.5, b=0.7), jl.schemes.TypeII(15, 12), {"mle": jl.estimators.MLE()})
    assert set(jl.simulate(study, 1000, dtype=dtype).to_frame()["failed"]) == {1000}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlife.NoAnswerWarning")
def test_competing_weibulls_of_one_shape_have_no_estimate():
    """With equal shapes they are one Weibull, and any scales with the same sum of powers are as good."""
    fit = jl.mle(jl.competing({"a": jl.Weibull, "b": jl.Weibull}), [11.0, 21, 39, 45, 46, 66, 70, 71, 84, 85, 105, 214])
    assert fit.status == jl.Status.NO_MAXIMUM and "ridge" in fit.message


class LogCauchy(jl.Distribution):
    mu: float = jl.parameter(low=-math.inf)
    s: float

    def cdf(self, x):
        return 0.5 + jnp.arctan((jnp.log(x) - self.mu) / self.s) / jnp.pi


def highest_cauchy_location(logs, s):
    """For each row, on a grid round each observation. A maximum lies within `s` of one."""
    grid = (logs[:, :, None] + s * np.linspace(-1, 1, 201)).reshape(len(logs), -1)
    heights = stats.cauchy.logpdf(logs[:, None, :], grid[:, :, None], s).sum(-1)
    return np.take_along_axis(grid, heights.argmax(1)[:, None], 1)[:, 0]


def test_the_highest_of_several_maxima_in_one_parameter():
    """A search from one start ends at a lower maximum in a quarter of such samples."""
    logs = np.clip(np.random.default_rng(0).standard_cauchy((500, 4)), -30, 30)
    found = jax.vmap(lambda lives: jl.mle(LogCauchy, lives, fixed={"s": 0.2}).params["mu"])(np.exp(logs))
    assert np.mean(np.abs(found - highest_cauchy_location(logs, 0.2)) < 0.002) > 0.99


class HighestOnAGrid(jl.estimators.Estimator):
    def fit(self, family, sample, fixed):
        logs = jnp.log(sample.times)
        grid = (logs[:, None] + 0.2 * jnp.linspace(-1, 1, 201)).ravel()
        return {"mu": grid[jnp.argmin(jnp.log1p(((logs - grid[:, None]) / 0.2) ** 2).sum(-1))]}


@pytest.mark.slow
def test_a_study_s_bootstrap_takes_the_highest_maximum():
    estimators = {"mle": jl.estimators.MLE(), "grid": HighestOnAGrid()}
    metrics = {"width": jl.metrics.Width(0.9, "percentile", replications=400)}
    study = jl.Study(LogCauchy(mu=0.0, s=0.2), jl.schemes.Complete(4), estimators, fixed=["s"], metrics=metrics)
    frame = jl.simulate(study, 100).to_frame().set_index(["metric", "estimator"])["value"]
    assert_allclose(frame["width", "mle"], frame["width", "grid"], rtol=0.01)
