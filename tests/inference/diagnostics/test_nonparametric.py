import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl
from jaxlife.inference.diagnostics.nonparametric import product_limit, turnbull


def censored(seed, size=60):
    rng = np.random.default_rng(seed)
    lives, limits = np.ceil(20 * rng.weibull(1.5, size)), np.ceil(rng.uniform(5, 40, size))
    return np.minimum(lives, limits), lives <= limits


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_kaplan_meier_and_its_band_match_scipy():
    times, events = censored(0)
    curve = product_limit(jl.Sample(times, events), level=0.9)
    expected = stats.ecdf(stats.CensoredData.right_censored(times, ~events)).sf
    band = expected.confidence_interval(0.9, method="log-log")
    assert_allclose(curve.survival, expected.evaluate(curve.times), atol=1e-14)
    assert_allclose(curve.lower, band.low.evaluate(curve.times), rtol=1e-12)
    assert_allclose(curve.upper, band.high.evaluate(curve.times), rtol=1e-12)


def test_a_unit_is_at_risk_only_after_its_entry():
    curve = product_limit(jl.Sample([2.0, 4.0, 5.0, 6.0, 4.0], [1, 1, 1, 0, 0], entry=[1.0, 1.0, 2.0, 4.5, 3.0]))
    assert curve.at_risk.tolist() == [2, 3, 2]
    assert_allclose(curve.survival, [1 / 2, 1 / 3, 1 / 6])
    assert (curve.origin, curve.end) == (1, 6)


def test_no_failure_gives_a_level_curve():
    assert product_limit(jl.Sample([1.0, 2.0], [0, 0])).times.size == 0


def test_kaplan_meier_refuses_intervals():
    with pytest.raises(ValueError, match="exact failure times"):
        product_limit(jl.Sample.interval([1.0], [2.0]))


@pytest.mark.parametrize("truncated", [False, True])
def test_turnbull_is_kaplan_meier_without_intervals(truncated):
    times, events = censored(1)
    entry = np.where(np.arange(times.size) % 2, np.floor(times / 2), 0) if truncated else None
    sample = jl.Sample(times, events, entry=entry)
    found, expected = turnbull(sample), product_limit(sample)
    assert found.times.tolist() == found.starts.tolist() == expected.times.tolist()
    assert_allclose(found.survival, expected.survival, atol=1e-7)


def test_turnbull_of_current_status_data_is_their_isotonic_regression():
    rng = np.random.default_rng(2)
    looks = np.sort(rng.uniform(0.1, 3, 2000))
    failed = rng.exponential(size=looks.size) < looks
    curve = turnbull(jl.Sample.interval(np.where(failed, 0, looks), np.where(failed, looks, np.inf)))
    survival = np.append(1, curve.survival)[np.searchsorted(curve.times, looks, side="right")]
    assert_allclose(1 - survival, optimize.isotonic_regression(failed.astype(float)).x, atol=1e-6)


def test_turnbull_with_one_cell():
    curve = turnbull(jl.Sample.interval([1.0, 2.0], [4.0, 3.0]))
    assert (curve.starts.tolist(), curve.times.tolist(), curve.survival.tolist()) == ([2], [3], [0])


def test_the_public_table_against_scipy():
    times, failed = np.array([3.0, 5, 5, 7, 8, 11, 12, 15]), np.array([1, 1, 0, 1, 0, 1, 1, 0], bool)
    frame, reference = (
        jl.kaplan_meier(jl.Sample(times, failed), 0.9),
        stats.ecdf(stats.CensoredData.right_censored(times, ~failed)).sf,
    )
    with np.errstate(all="ignore"):
        limits = reference.confidence_interval(0.9, method="log-log")
    for name, curve in (("survival", reference), ("lower", limits.low), ("upper", limits.high)):
        np.testing.assert_allclose(frame[name], curve.evaluate(frame["time"]))
    assert frame["at_risk"].tolist() == [8, 7, 5, 3, 2]
    assert frame["n_failures"].tolist() == [np.sum(failed & (times == time)) for time in frame["time"]]
    intervals = jl.kaplan_meier(jl.Sample.interval([0, 2, 5], [2, 4, np.inf]))
    np.testing.assert_allclose(intervals[["start", "time", "survival"]], [[0, 2, 2 / 3], [2, 4, 1 / 3]])
