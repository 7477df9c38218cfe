"""Input that people have: suspensions at age 0, one value for every row, masks, and columns of dates."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlife as jl
from tests.support import Chen

TIMES, EVENTS = np.array([0, 0.5, 0.8, 1.2, 2]), np.array([0, 1, 1, 1, 0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: jl.Sample(TIMES, EVENTS),
        lambda: jl.Sample(TIMES, EVENTS, entry=0),
        lambda: jl.Sample.interval(TIMES, np.where(EVENTS, TIMES, np.inf)),
        lambda: jl.read_sample("0+ 0.5 0.8 1.2 2+"),
        lambda: jl.read_sample("lower,upper\n0,\n0.5,0.5\n0.8,0.8\n1.2,1.2\n2,"),
        lambda: stats.CensoredData.right_censored(TIMES, EVENTS == 0),
    ],
)
def test_a_suspension_at_zero_is_counted_and_changes_no_estimate(make):
    fit = jl.mle(jl.Exponential, make())
    assert fit.sample.n == 5
    assert_allclose(fit.params["rate"], 3 / 4.5)


@pytest.mark.slow
def test_a_suspension_at_zero_in_every_method():
    sample, without = jl.Sample(TIMES, EVENTS), jl.Sample(TIMES[1:], EVENTS[1:])
    assert jl.mps(jl.Exponential, sample).params == jl.mps(jl.Exponential, without).params
    post = jl.posterior(jl.Exponential, sample, {"rate": jl.priors.Gamma(2.0, 1.0)})
    assert_allclose(post.estimate("rate"), 5 / 5.5, rtol=1e-6)
    traced = jax.jit(lambda *rows: jl.mle(Chen, jl.Sample(*rows)).params)
    assert_allclose(traced(TIMES, EVENTS)["shape"], jl.mle(Chen, without).params["shape"], rtol=1e-8)
    assert np.isnan(traced(TIMES, np.ones(5, int))["shape"])  # a failure at 0 is still no lifetime
    steps = jl.plots.survival(sample, Figure().subplots()).get_lines()[0].get_ydata()
    assert_allclose(np.unique(steps), [0.25, 0.5, 0.75, 1])


def test_one_value_stands_for_every_row():
    for sample in jl.Sample([5.5, 6, 6.5], 1, 2, entry=5), jl.read_sample({"time": [5.5, 6, 6.5], "entry": 5}):
        assert_allclose(jl.mle(jl.Exponential, sample).params["rate"], 1)
    assert_array_equal(jl.Sample.progressive([1, 2], removed=3).removed, [3, 3])
    assert repr(jl.Sample(100, events=0, counts=20)) == "<Sample of 20 units: 0 failures, 20 right-censored>"
    assert_allclose(jl.mle(jl.Exponential, jl.Sample([5, 7], [0, 1], entry=5)).params["rate"], 0.5)
    with pytest.raises(ValueError, match="before its time"):
        jl.Sample([5, 7], entry=5)


MASKED = np.ma.masked_equal([1, 0, 999], 999)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jl.read_sample(MASKED + 1),
        lambda: jl.read_sample(list(MASKED + 1)),
        lambda: jl.read_sample({"time": [1, 2, 3], "status": MASKED}, failure_value=1),
        lambda: jl.read_sample({"lower": [1, 1, 1], "upper": MASKED + 2}),
        lambda: jl.read_sample(np.genfromtxt(["time,id", "1,1", ",2"], delimiter=",", names=True, usemask=True)),
        lambda: jl.Sample([1, 2, 3], counts=list(MASKED)),
        lambda: jl.Sample([1, 2, 3], entry=np.ma.masked),
        lambda: jl.Sample([1, 2, 3], causes=MASKED),
        lambda: jl.Sample([1, 2, 3], covariates={"lot": MASKED.astype(str)}),
        lambda: jl.read_sample({"time": [1, 2, 3], "mode": MASKED}, cause="mode"),
        lambda: jl.read_sample({"time": [1, 2, 3], "lot": MASKED.astype(str)}, covariates=["lot"]),
        lambda: jl.schemes.Stratified(jl.schemes.Complete(5), lot=MASKED.astype(str)),
        lambda: jl.targets.Reliability(MASKED),
        lambda: jl.Exponential(rate=1).sf([MASKED]),
        lambda: jl.sweep(print, {"n": MASKED}, 10),
    ],
)
def test_a_masked_value_is_never_data(make):
    with pytest.raises(ValueError, match="masked"):
        make()


def test_a_mask_that_hides_nothing_in_use_is_no_obstacle():
    columns = {"time": np.ma.array([1, 2, 3]), "voltage": MASKED + 5}
    assert jl.read_sample(columns | {"failed": [1, 1, 0]}).times.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match=r"'voltage'.*may say which units failed"):  # a gap can mark a survivor
        jl.read_sample(columns)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", object])
def test_a_missing_value_of_pandas_is_never_data(dtype):
    column = pd.Series([True, pd.NA]).astype(dtype)
    with pytest.raises(ValueError, match=r"is nan|missing values"):
        jl.Sample([1, 2], column)
    with pytest.raises(ValueError, match=r"Row 2.*empty"):
        jl.read_sample(pd.DataFrame({"time": [1, 2], "event": column}))


@pytest.mark.parametrize(
    ("column", "word"),
    [
        (pd.to_timedelta([5, None], unit="D"), "timedelta"),
        ([np.timedelta64(5, "ns"), np.timedelta64(8, "ns")], "timedelta"),
        ([datetime.timedelta(5), datetime.timedelta(8)], "timedelta"),
        (pd.to_datetime(["2024-01-05", "2024-02-01"], utc=True), "datetime"),
        (np.array(["2024-01-05", "2024-02-01"], "datetime64[ns]"), "datetime"),
    ],
)
def test_times_with_units_must_be_divided_by_one(column, word):
    for read in jl.Sample, lambda times: jl.read_sample({"duration": times}):
        with pytest.raises(ValueError, match=rf"{word}.*np\.timedelta64\(1"):
            read(column)
    assert jl.read_sample({"hours": [1, 2], "failed": [1, 0], "logged": column}).n == 2


@pytest.mark.parametrize(
    ("column", "mend"),
    [(pd.to_timedelta([1, None, 3], unit="h"), "Divide it"), (pd.to_datetime(["2024-01-05", None, None]), "Subtract")],
)
def test_a_leftover_column_that_cannot_be_read_is_not_suggested(column, mend):
    table = {"hours": [1, 2, 3], "logged": column}
    with pytest.raises(ValueError, match=rf"{mend}.*which units failed\. Give event='none' to ignore it\.$"):
        jl.read_sample(table)
    assert jl.read_sample(table, event="none").n == 3
