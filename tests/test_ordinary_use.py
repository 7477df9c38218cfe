"""Flat priors, strict promotion, labels in exports, and targets that a study cannot have."""

import csv
import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl
from jaxlife.formatting.export import csv_text
from jaxlife.simulation.running.runner import Run
from tests.support import Chen, exponential_study, rows

FIVE, FLAT = np.arange(1.0, 6), jl.priors.Uniform(0, np.inf)


def test_a_flat_prior_on_the_half_line():
    post = jl.posterior(jl.Exponential, FIVE, {"rate": FLAT})
    assert_allclose(post.interval("rate"), stats.gamma.ppf([0.025, 0.975], 6, scale=1 / 15), rtol=1e-5)
    assert_allclose(post.log_evidence, np.log(120 / 15**6), rtol=1e-6)
    assert_allclose(FLAT.logpdf(np.array([-1.0, 3.0])), [-np.inf, 0])
    above = jl.posterior(jl.Exponential, FIVE, {"rate": jl.priors.Uniform(0.5, np.inf)}).estimate("rate")
    assert_allclose(above, 6 / 15 * stats.gamma.sf(7.5, 7) / stats.gamma.sf(7.5, 6), rtol=1e-6)


@pytest.mark.slow
def test_a_flat_prior_on_the_whole_line_gives_students_interval():
    prior, logs = {"mu": jl.priors.Uniform(-np.inf, np.inf), "sigma": jl.priors.Reciprocal()}, np.log(FIVE)
    expected = stats.t.interval(0.95, 4, logs.mean(), stats.sem(logs))
    assert_allclose(jl.posterior(jl.LogNormal, FIVE, prior).interval("mu"), expected, rtol=1e-4)


@pytest.mark.parametrize("events", [[1, 0], [0, 0]])
def test_an_improper_posterior_is_still_refused(events):
    with pytest.warns(jl.NoAnswerWarning, match="improper"):  # the density falls as 1 / scale, or not at all
        post = jl.posterior(jl.Weibull, jl.Sample([1.0, 2.0], events), {"scale": FLAT}, {"shape": 1.0})
    assert post.status == jl.Status.IMPROPER


@pytest.mark.slow
def test_a_flat_prior_in_a_study(tmp_path):
    bayes = {"flat": jl.estimators.Bayes({"rate": FLAT}, jl.losses.Squared())}
    study = jl.Study(jl.Exponential(rate=2.0), jl.schemes.Complete(5), bayes)
    for replications in (10, 20):
        result = jl.simulate(study, replications, checkpoint=tmp_path / "run")
    expected = np.mean([6 / result.sample(i).times.sum() for i in range(20)])
    assert_allclose(rows(result)["value"]["flat", "rate", "mean"], expected, rtol=1e-6)


@pytest.mark.slow
def test_strict_promotion():
    def traced(times):
        fit = jl.mle(Chen, jl.Sample(times, times < 4, entry=0.5))
        post = jl.posterior(jl.Weibull, times, {"shape": jl.priors.Gamma(2, 1), "scale": FLAT})
        return fit.bic, fit.interval(lambda d: d.ppf(0.1)), post.interval("scale", method="hpd")

    with jax.numpy_dtype_promotion("strict"):
        assert {leaf.dtype.name for leaf in jax.tree.leaves(jax.eval_shape(traced, np.float32(FIVE)))} == {"float32"}
        shape = jl.mle(jl.LogLogistic, FIVE).params["shape"]
        mean = rows(jl.simulate(exponential_study(), 2000)).loc["mle", "rate", "mean"]
    assert_allclose(shape, 1 / stats.logistic.fit(np.log(FIVE))[1], rtol=1e-6)
    assert abs(mean["value"] - 2 * 8 / 7) < 4 * mean["mcse"]


@pytest.mark.parametrize("label", ["a\r=1+1", "a\r\n@b", "a;=1+1", "a\t+1", "\ufeff=1", " -1", 'a;"=1"', "\uff1d1"])
def test_no_label_becomes_a_formula_under_any_separator(label):
    text = csv_text(pd.DataFrame({"first": ["x"], label: [label], "value": [1.5]}))
    assert [len(row) for row in csv.reader(io.StringIO(text, newline=""))] == [3, 3]
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip(" \ufeff").startswith(tuple("=+-@\uff1d"))]


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (jl.targets.MeanLife(), "'t' is inf"),
        (lambda dist: dist.ppf(2.0), "'t' is nan"),
        (lambda dist: dist.ppf(np.array([0.5, 2.0])), r"'t\[1\]' is nan"),
    ],
)
def test_a_target_without_one_finite_truth_is_refused_before_the_run(target, message, monkeypatch):
    def study(shape=0.8):
        truth = jl.LogLogistic(shape=shape, scale=1.0)
        return jl.Study(truth, jl.schemes.Complete(9), {"mle": jl.estimators.MLE()}, {"t": target})

    monkeypatch.delattr(Run, "finish")
    for run in (
        lambda: jl.simulate(study(), 10),
        lambda: jl.sweep(study, {"shape": [2.0, 0.8]}, 10),
        lambda: jl.risk(study(), jax.random.key(0), 10),
        lambda: jax.jit(lambda key: jl.risk(study(), key, 10))(jax.random.key(0)),
    ):
        with pytest.raises(ValueError, match=message):
            run()
