import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxlife as jl
from jaxlife import estimators, losses, priors, schemes
from jaxlife.simulation.replication import host_key
from tests.support import (
    assert_same_result,
    assert_within_error,
    expect_over_exposure,
    exponential_study,
    removal_outcomes,
    rows,
)

RUNS = 60_000


@pytest.fixture(scope="module")
def result():
    return jl.simulate(exponential_study(), RUNS, seed=1)


def bayes_rate(exposure):
    return (special.gamma(11) / special.gamma(9.5)) ** (1 / 1.5) / (2 + exposure)


@pytest.mark.slow
def test_risks_against_exact_ones(result):
    table = rows(result)
    for name, estimate in (("mle", lambda t: 8 / t), ("bayes", bayes_rate)):
        metrics = {"mean": lambda x: x, "mse": lambda x: (x - 2) ** 2, "linex": lambda x: np.exp(2 - x) - (2 - x) - 1}
        for metric, score in metrics.items():
            exact = expect_over_exposure(lambda t, f=score, g=estimate: f(g(t)), 2.0)
            assert_within_error(table.loc[name, "rate", metric], exact)
    assert not table.loc["bayes", "heavy_tail"].any()
    assert list(result.to_frame()) == ["estimator", "target", "metric", "value", "mcse", "failed", "heavy_tail"]
    assert (result.replications, result.dtype, result.devices) == (RUNS, "float64", ("cpu:0",))


def test_risks_of_the_removal_probability(result):
    left, stayed, chance = np.array(removal_outcomes(12, 8, 0.4)).T
    bayes = (special.beta(left + 0.5, stayed + 3) / special.beta(left + 2, stayed + 3)) ** (-1 / 1.5)
    for name, estimate in (("mle", left / (left + stayed)), ("bayes", bayes)):
        assert_within_error(rows(result).loc[name, "p", "mse"], chance @ (estimate - 0.4) ** 2)


def test_replayed_samples_give_the_same_sums_and_paired_errors():
    small = jl.simulate(exponential_study(), 40, seed=7)
    exposure = np.array([(s.times * s.counts).sum() for s in map(small.sample, range(40))])
    a, b = (8 / exposure - 2) ** 2, (bayes_rate(exposure) - 2) ** 2
    np.testing.assert_allclose(
        rows(small).loc["mle", "rate", "mse"][["value", "mcse"]].tolist(), [a.mean(), stats.sem(a)], rtol=1e-9
    )
    row = small.efficiency("mle").set_index(["target", "metric"]).loc["rate", "mse"]
    ratio = a.mean() / b.mean()
    np.testing.assert_allclose([row["value"], row["mcse"]], [ratio, stats.sem(a - ratio * b) / b.mean()], rtol=1e-5)


def test_few_withdrawn_units_against_scipy():
    bayes = estimators.Bayes({"power": priors.Gamma(4.0, 2.0)}, losses.Squared())
    truth, scheme = jl.ExponentiatedGamma(power=2.0, rate=1.0), schemes.BinomialRemovals(10, 7, 0.3)
    small = jl.simulate(jl.Study(truth, scheme, {"bayes": bayes}, fixed=["rate"]), 5, seed=3)

    def posterior_mean(sample):
        base, removed = stats.gamma(2).cdf(sample.times[:7]), np.asarray(sample.removed)

        def moment(order):
            def density(power):
                return power ** (10 + order) * np.exp(-2 * power) * np.prod(base**power * (1 - base**power) ** removed)

            return integrate.quad(density, 0, 40, epsabs=0)[0]

        return moment(1) / moment(0)

    expected = np.mean([posterior_mean(small.sample(i)) for i in range(5)])
    np.testing.assert_allclose(rows(small).loc["bayes", "power", "mean"]["value"], expected, rtol=1e-5)


def test_numbers_seeds_and_counts_never_recompile(result, compilations):
    with compilations() as seen:
        jl.simulate(
            exponential_study(rate=3, p=0.5, shape=np.float32(4), prior_rate=np.array(1.0), c=-1),
            777,
            seed=2**40,
        )
    assert not seen


def test_a_sweep_compiles_once_and_shares_its_random_numbers(result, compilations):
    with compilations() as seen:
        swept = jl.sweep(lambda rate, p: exponential_study(rate, p), {"rate": [2.0, 4.0], "p": [0.4]}, RUNS, seed=1)
    assert not seen
    frame = swept.to_frame()
    np.testing.assert_allclose(frame[frame["rate"] == 2]["value"], result.to_frame()["value"], rtol=1e-9)
    low, high = frame.query("estimator == 'mle' and target == 'rate' and metric == 'mse'")["value"]
    np.testing.assert_allclose(high, 4 * low, rtol=1e-9)
    np.testing.assert_allclose(swept.sample(3, rate=4.0).times, result.sample(3).times / 2)
    assert len(swept.plot().get_lines()) == 2


def test_a_stored_checkpoint_of_version_1_still_resumes(result, tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoint-v1.npz"), tmp_path)
    with np.load(path) as archive:
        assert archive["0/pairs"].max() == 3000
    assert_same_result(jl.simulate(exponential_study(), RUNS, seed=1, checkpoint=path), result)


@pytest.mark.slow
def test_the_chunk_changes_nothing(result):
    assert_same_result(jl.simulate(exponential_study(), RUNS, seed=1, chunk=77), result)


def test_stopping_at_a_precision():
    precise = jl.simulate(exponential_study(), 10**9, precision=0.03)
    risks = precise.to_frame().query("metric in ('mse', 'linex')")
    assert (risks["mcse"] <= 0.03 * risks["value"]).all()
    assert 2000 < precise.replications < 100_000
    assert_same_result(precise, jl.simulate(exponential_study(), precise.replications))
    with pytest.warns(RuntimeWarning, match="cap of 2,000"):
        assert jl.simulate(exponential_study(), 2000, precision=0.001).replications == 2000


@pytest.mark.slow
def test_float32_moves_risks_by_less_than_a_thousandth(result):
    single = jl.simulate(exponential_study(), RUNS, seed=1, dtype="float32")
    assert single.dtype == "float32"
    assert_same_result(single, result, rtol=1e-3)


def test_progress_bar_only_when_wanted(result, capsys):
    jl.simulate(exponential_study(), 100)
    assert not capsys.readouterr().err
    jl.simulate(exponential_study(), 100, progress=True)
    assert "100 of 100 replications" in capsys.readouterr().err


class Shrunk(estimators.Estimator):
    factor: float

    def fit(self, family, sample, fixed):
        return {"rate": self.factor * sample.n_failures / jnp.sum(sample.counts * sample.times)}


def test_draws_without_a_failure_are_counted_and_left_out():
    study = jl.Study(jl.Exponential(rate=1.0), schemes.TypeI(5, 0.3), {"mle": estimators.MLE(), "half": Shrunk(0.5)})
    found = jl.simulate(study, 20_000)
    table, none = rows(found), np.exp(-1.5)
    failed = table.loc["mle", "rate", "mean"]["failed"]
    assert abs(failed - 20_000 * none) < 4 * np.sqrt(20_000 * none * (1 - none))
    assert found.failures().values.tolist() == [["mle", "rate", "estimate", "no_failures", failed]]
    assert "no unit failed" in repr(found)
    # The user's estimator is 0 where the MLE fails, and half of it elsewhere.
    half = table.loc["half", "rate", "mean"]["value"]
    np.testing.assert_allclose(half, table.loc["mle", "rate", "mean"]["value"] / 2 * (1 - failed / 20_000), rtol=1e-9)
    assert found.efficiency("mle")["pairs"].item() == 20_000 - failed


def test_heavy_tails():
    def study(a):
        return jl.Study(
            jl.Exponential(rate=1.0), schemes.Complete(8), {"mle": estimators.MLE()}, losses={"linex": losses.Linex(a)}
        )

    for seed in range(5):
        for replications in (5000, 100_000):
            flags = (
                jl.sweep(study, {"a": [1.0, -1.0]}, replications, seed)
                .to_frame()
                .set_index(["a", "metric"])["heavy_tail"]
            )
            assert flags[1.0, "linex"]  # E exp(8 / T) is infinite
            assert not flags[-1.0].any()


@pytest.mark.slow
def test_coverage_width_and_acceptance():
    study = jl.Study(
        jl.Exponential(rate=2.0),
        schemes.Complete(8),
        {"mle": estimators.MLE(), "bayes": estimators.Bayes({"rate": priors.Reciprocal()}, losses.Absolute())},
        metrics={
            "covers": jl.metrics.Coverage(0.9),
            "width": jl.metrics.Width(0.9),
            "ks": jl.metrics.KSAcceptance(0.3),
        },
    )
    table, exposure, z = rows(jl.simulate(study, 20_000)), stats.gamma(8), stats.norm.ppf(0.95) / np.sqrt(8)
    assert_within_error(table.loc["bayes", "rate", "covers"], 0.9)  # this prior matches exactly
    assert_within_error(table.loc["bayes", "rate", "width"], np.ptp(exposure.interval(0.9)) * 2 / 7)
    assert_within_error(table.loc["bayes", "rate", "mean"], exposure.median() * 2 / 7)
    assert_within_error(table.loc["mle", "rate", "covers"], exposure.cdf(8 * np.exp(z)) - exposure.cdf(8 * np.exp(-z)))
    draws = np.sort(np.random.default_rng(0).exponential(size=(400_000, 8)))
    cdf = -np.expm1(-draws / draws.mean(axis=1, keepdims=True))
    distance = np.maximum(np.arange(1, 9) / 8 - cdf, cdf - np.arange(8) / 8).max(axis=1)
    assert_within_error(table.loc["mle", "distribution", "ks"], np.mean(distance <= stats.kstwo.isf(0.3, 8)))


@pytest.mark.slow
def test_a_moment_that_only_sometimes_exists_fails_exactly_there():
    # The LINEX estimate with a = -3 exists where the total time on test is above 3; its tail needs the finer grids.
    bayes = estimators.Bayes({"rate": priors.Reciprocal()}, losses.Linex(-3.0))
    found = jl.simulate(jl.Study(jl.Exponential(rate=2.0), schemes.Complete(8), {"bayes": bayes}), 200)
    exposure = np.array([found.sample(i).times.sum() for i in range(200)])
    row, exists = rows(found).loc["bayes", "rate", "mean"], exposure > 3
    assert row["failed"] == np.sum(~exists) > 10
    np.testing.assert_allclose(row["value"], np.mean(-8 * np.log1p(-3 / exposure[exists]) / 3), rtol=1e-5)


@pytest.mark.slow
def test_a_vague_prior_answers_the_draws_without_a_failure():
    bayes = estimators.Bayes({"rate": priors.Gamma(0.001, 0.001)}, losses.Squared())
    found = jl.simulate(jl.Study(jl.Exponential(rate=0.1), schemes.TypeI(10, 1.0), {"bayes": bayes}), 40)
    samples = [found.sample(i) for i in range(40)]
    assert sum(sample.n_failures == 0 for sample in samples) > 5
    exact = np.mean([(0.001 + s.n_failures) / (0.001 + s.times @ s.counts) for s in samples])
    np.testing.assert_allclose(
        rows(found).loc["bayes", "rate", "mean"][["value", "failed"]].tolist(), [exact, 0], rtol=1e-5
    )


@pytest.mark.slow
def test_paper_5_design():
    prior = {"shape": priors.Uniform(0.0, 6.0), "power": priors.Reciprocal()}
    chosen = {"mle": estimators.MLE(), "mps": estimators.MPS(), "mode": estimators.MarginalMode(prior)}
    study = jl.Study(
        jl.ExponentiatedWeibull(shape=2.0, power=0.5, scale=1.0), schemes.Complete(10), chosen, fixed=["scale"]
    )
    found = jl.simulate(study, 400, seed=3)
    keys = [host_key(3, i) for i in range(400)]
    times = np.asarray(jax.vmap(lambda key: study.scheme.draw(key, study.truth).times)(jnp.stack(keys)))
    table = rows(found)
    assert table.loc["mle", "shape", "mean"]["failed"] == np.sum(times.max(axis=1) < 1) > 25
    # The power integrates out, which leaves the marginal of the shape in closed form (the paper's equation 2.9).
    shape = np.linspace(0.2, 6, 2901)[:, None, None]
    h = times**shape
    log_cdf = np.log(-np.expm1(-h))
    marginal = (np.log(shape * h) - h - log_cdf).sum(axis=2) - 10 * np.log(-log_cdf.sum(axis=2))
    np.testing.assert_allclose(
        table.loc["mode", "shape", "mean"]["value"], shape.ravel()[marginal.argmax(axis=0)].mean(), rtol=1e-4
    )


def test_requests_that_cannot_fit_are_refused_at_once(compilations):
    with compilations() as seen, pytest.raises(ValueError, match=r"needs about .* GiB, and the limit"):
        jl.simulate(jl.Study(jl.Exponential(rate=1.0), schemes.Complete(10**12), {"mle": estimators.MLE()}), 10)
    assert not seen
    family = jl.exponentiated(jl.shifted(jl.Weibull))
    with pytest.raises(ValueError, match="limit is 8,388,608"):
        jl.posterior(
            family,
            [1.0],
            dict.fromkeys(("shape", "scale", "power", "threshold"), priors.Reciprocal()),
            rule=jl.rules.GaussLaguerre(100),
        )


MLE = {"mle": estimators.MLE()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": {"mle": estimators.MLE}}, "the class MLE itself"),
        ({"estimators": [estimators.MLE()]}, "must be a dict"),
        ({"estimators": MLE, "fixed": ["scal"]}, "Did you mean 'scale'"),
        ({"estimators": MLE, "fixed": {"scale": 1.0}}, "names only"),
        ({"estimators": MLE, "targets": {"p": "p"}}, "unknown parameter 'p'"),
        ({"estimators": MLE, "losses": {"mse": losses.Squared()}}, "already names a metric"),
        ({"estimators": MLE, "metrics": {"c": jl.metrics.Coverage(0.9, "hpd")}}, "no estimator has the intervals"),
        ({"estimators": {"b": estimators.MarginalMode({"shape": priors.Reciprocal()})}}, "no prior for scale"),
    ],
)
def test_bad_studies(options, message):
    with pytest.raises(ValueError, match=message):
        jl.Study(jl.Weibull(shape=1.0, scale=1.0), schemes.Complete(5), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "replications must be a whole number"),
        ({"replications": 10, "seed": -1}, "seed must be a whole number"),
        ({"replications": 10, "dtype": "float16"}, "'float32' or 'float64'"),
        ({"replications": 10, "devices": 99}, "there are only"),
        ({"replications": 10, "client": "localhost"}, "dask.distributed.Client"),
    ],
)
def test_bad_runs(options, message):
    with pytest.raises(ValueError, match=message):
        jl.simulate(exponential_study(), **options)
