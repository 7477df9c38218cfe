"""The intervals that papers print, on one sample and inside a study."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl
from jaxlife.backend.selection import order_statistics
from jaxlife.metrics import Coverage, Width
from tests.corpus.families import Dagum
from tests.support import BEARINGS, Chen, assert_same_result, assert_within_error, rows

R, MLE = 8, {"mle": jl.estimators.MLE()}
PIVOT = stats.gamma(R, scale=1 / R)  # the true rate over its estimate


def test_order_statistics_are_those_of_a_sort():
    values = np.append(np.random.default_rng(0).standard_cauchy(60), [np.nan, -np.nan, np.inf, -np.inf, 0, 0, 1e-300])
    for dtype in (np.float64, np.float32):
        np.testing.assert_array_equal(
            order_statistics(jax.numpy.asarray(values, dtype), np.arange(1, 68)), np.sort(values.astype(dtype))
        )


@pytest.mark.slow
def test_one_sample_against_the_exponentials_pivot_and_under_jit():
    def intervals(times):
        fit = jl.mle(jl.Exponential, jl.Sample.type_ii(times, 20))
        return [
            fit.interval("rate", 0.9, method, replications=9999) for method in ("normal", "percentile", "bootstrap")
        ]

    rate, ends = R / (BEARINGS[:R].sum() + 12 * BEARINGS[R - 1]), PIVOT.ppf([0.05, 0.95])
    normal, percentile, studentised = found = intervals(BEARINGS[:R])
    assert_allclose(normal, rate * (1 + stats.norm.ppf([0.05, 0.95]) / R**0.5), rtol=1e-9)
    assert_allclose([percentile, studentised], [rate / ends[::-1], rate * ends], rtol=0.03)
    assert_allclose(np.array(jax.jit(intervals)(BEARINGS[:R])), found, rtol=1e-9)


def test_a_normal_interval_may_leave_the_range():
    lower, upper = jl.mle(jl.Exponential, [2.0]).interval(jl.targets.Reliability([0.0, 1.0]), method="normal")
    assert_allclose(
        [lower, upper], [[1, np.exp(-0.5) * (1 - 1.959964 / 2)], [1, np.exp(-0.5) * (1 + 1.959964 / 2)]], rtol=1e-4
    )


class Moments(jl.estimators.Estimator):
    def fit(self, family, sample, fixed):
        return {"rate": sample.n_failures / (sample.counts * sample.times).sum()}


@pytest.mark.slow
def test_coverage_and_width_in_a_study_against_the_pivot():
    metrics = {m: Coverage(0.9, m, replications=199) for m in ("normal", "percentile", "bootstrap")}
    metrics |= {"width": Width(0.9, "bootstrap", replications=999), "default": Coverage(0.9)}
    targets = {"rate": "rate", "R": jl.targets.Reliability([0.5]), "function": lambda dist: 1 / dist.rate}
    study = jl.Study(
        jl.Exponential(rate=2.0), jl.schemes.TypeII(20, R), MLE | {"own": Moments()}, targets, metrics=metrics
    )
    table = rows(result := jl.simulate(study, 4000))
    z, (low, high) = stats.norm.ppf(0.95) / R**0.5, PIVOT.ppf([0.05, 0.95])
    assert_within_error(table.loc["mle", "rate", "normal"], PIVOT.cdf(1 + z) - PIVOT.cdf(1 - z))
    assert_within_error(table.loc["mle", "rate", "percentile"], PIVOT.cdf(1 / low) - PIVOT.cdf(1 / high))
    assert_within_error(table.loc["mle", "rate", "width"], 2 * R / (R - 1) * (high - low))
    for target in ("rate", "R[0]", "function"):
        assert_within_error(table.loc["mle", target, "bootstrap"], 0.9)
        assert table.loc["own", target].index.tolist() == ["bias", "mean", "mse", "percentile"]
        assert_allclose(*table.loc[(slice(None), target, "percentile"), "value"])
    assert result.failed_resamples().values.tolist() == [["mle", 4000 * 999, 0], ["own", 4000 * 199, 0]]


@pytest.mark.slow
def test_failed_resamples_are_counted_and_nothing_else_changes(tmp_path):
    def make_study(**metrics):
        return jl.Study(jl.Exponential(rate=1.0), jl.schemes.TypeI(6, 0.3), MLE, metrics=metrics)

    study = make_study(c=Coverage(0.9, "percentile", replications=100))
    result = jl.simulate(study, 300, chunk=64)
    samples = [result.sample(i) for i in range(300)]
    rates = np.array([s.n_failures / np.sum(s.counts * s.times) for s in samples if s.n_failures])
    ((_, resamples, failed),) = result.failed_resamples().values
    expected = 100 * np.exp(-6 * 0.3 * rates).sum()  # those without a failure
    assert resamples == 100 * rates.size
    assert abs(failed - expected) < 4 * expected**0.5
    assert f"{failed:,} of {resamples:,} bootstrap samples had no estimate" in repr(result)
    assert_allclose(rows(result)["value"].drop("c", level="metric"), rows(jl.simulate(make_study(), 300))["value"])
    jl.simulate(study, 100, chunk=64, checkpoint=tmp_path / "run")
    assert_same_result(jl.simulate(study, 300, chunk=64, checkpoint=tmp_path / "run"), result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [
        jl.schemes.RandomCensoring(60, jl.Exponential(rate=0.3)),
        jl.schemes.ProgressiveInterval(90, [0.3, 0.6, 1.0, 1.5], [0.2, 0.2, 0, 1]),
    ],
    ids=["random", "interval"],
)
def test_a_users_family_redraws_under_the_scheme(scheme):
    metrics = {"c": Coverage(0.9, "bootstrap", replications=99), "w": Width(0.9, "percentile", replications=499)}
    study = jl.Study(truth := Chen(rate=0.5, shape=1.0), scheme, MLE, metrics=metrics)
    assert_within_error(rows(jl.simulate(study, 400)).loc["mle", "shape", "c"], 0.9)
    sample = (one := jl.simulate(study, 1)).sample(0)
    single = np.diff((fit := jl.mle(Chen, sample)).interval("shape", 0.9, "percentile"))
    assert_allclose(rows(one).loc[("mle", "shape", "w"), "value"], single, rtol=0.15)
    assert jl.goodness_of_fit(fit, 199)["p_value"].min() > 0.02
    wrong = jl.mle(Chen, scheme.draw(jax.random.key(0), truth), fixed={"shape": 2.5})
    assert jl.goodness_of_fit(wrong, 199)["p_value"]["Anderson-Darling"] < 0.02


@pytest.mark.slow
def test_grouped_statistics_by_hand():
    data = jl.Sample.interval([0, 1, 1, 2], [1, np.inf, 2, np.inf], counts=[4, 3, 1, 2])
    fit = jl.mle(jl.Exponential, jl.schemes.ProgressiveInterval(10, [1, 2], [0.5, 1]).observed(data))
    u = 1 - (8 / 13) ** np.array([1, 2])  # 5 failures in 13 trials
    gaps, widths = np.array([0.4, 0.6]) - u, np.array([u[1], 1 - u[0]]) / 2
    exact = [np.abs(gaps).max(), 10 * np.sum(gaps**2 * widths / u / (1 - u)), 10 * np.sum(gaps**2 * widths)]
    assert_allclose(jl.goodness_of_fit(fit, 99)["statistic"], exact, rtol=1e-7)


def test_too_few_resamples_for_the_level():
    with pytest.raises(ValueError, match="give at least 199"):
        Coverage(0.99, "percentile", replications=100)


@pytest.mark.parametrize(
    ("truth", "scheme"),
    [
        (jl.Exponential(rate=2.0), jl.schemes.TypeII(20, R)),
        pytest.param(Chen(rate=0.5, shape=1.0), jl.schemes.HybridI(30, 20, 1.0), marks=pytest.mark.slow),
        pytest.param(Dagum(a=3.0, b=1.0, p=0.7), jl.schemes.Progressive([20] + [0] * 79), marks=pytest.mark.slow),
    ],
    ids=["exponential", "hybrid", "three parameters"],
)
def test_a_study_and_a_fit_have_one_bootstrap(truth, scheme):
    name, methods = next(iter(truth.params)), ("percentile", "bootstrap")
    targets = {"parameter": name, "median": lambda dist: dist.ppf(0.5)}
    metrics = {method: Width(0.9, method, replications=199) for method in methods}
    result = jl.simulate(jl.Study(truth, scheme, MLE, targets, metrics=metrics), 1, seed=7)
    fit = jl.mle(type(truth), result.sample(0))
    with warnings.catch_warnings(action="ignore"):  # of resamples without an estimate, which both leave out
        for (label, target), method in itertools.product(targets.items(), methods):
            lower, upper = fit.interval(target, 0.9, method, replications=199, seed=7)
            assert_allclose(
                rows(result).loc[("mle", label, method), "value"], upper - lower, rtol=1e-6, equal_nan=False
            )
