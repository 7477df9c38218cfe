"""Posteriors of models, by quadrature and by NUTS, against conjugate ones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxlife as jl
from tests.models.data import B10, Arrhenius, motors
from tests.support import assert_within_error, rows

losses, At = jl.losses, jl.targets.At
LABELS, COUNTS = "abcde", np.array([2, 5, 9, 14, 20])
FIVE = jl.competing(dict.fromkeys(LABELS, jl.Exponential))
TIMES = np.random.default_rng(0).exponential(size=50)
SAMPLE = jl.Sample(TIMES, causes=np.repeat(list(LABELS), COUNTS))
PRIOR = {f"{label}_rate": jl.priors.Gamma(2.0, 3.0) for label in LABELS}
SHAPES, RATE = COUNTS + 2, TIMES.sum() + 3


@pytest.fixture(scope="module")
def post():
    return jl.posterior(FIVE, SAMPLE, PRIOR)


class Pinball(losses.Loss):
    def __call__(self, estimate, truth):
        return jax.numpy.where(estimate < truth, 0.8, -0.2) * (truth - estimate)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        (None, 7 / RATE),
        (losses.Entropy(), 6 / RATE),
        (losses.SquaredLog(), np.exp(special.digamma(7)) / RATE),
        (losses.Linex(2.0), 7 / 2 * np.log1p(2 / RATE)),
        (losses.Absolute(), stats.gamma.median(7) / RATE),
        (Pinball(), stats.gamma.ppf(0.8, 7) / RATE),
        (losses.Balanced(losses.Squared(), 0.5), (7 / RATE + 5 / TIMES.sum()) / 2),
    ],
)
def test_estimates_lie_within_their_errors(post, loss, exact):
    error = post.mcse("b_rate", loss)
    assert 0.001 * exact < error < 0.02 * exact
    assert abs(post.estimate("b_rate", loss) - exact) < 4 * error


@pytest.mark.slow
def test_intervals_densities_and_predictions(post):
    exact = stats.gamma(22, scale=1 / RATE)
    assert_allclose(post.interval("e_rate", 0.8), exact.interval(0.8), rtol=0.025)
    lower, upper = post.interval("e_rate", 0.8, "hpd")
    assert_allclose([exact.cdf(upper) - exact.cdf(lower), exact.pdf(lower) / exact.pdf(upper)], [0.8, 1], rtol=0.25)
    assert_allclose(post.pdf("e_rate", [0.3, 0.4]), exact.pdf([0.3, 0.4]), rtol=0.15)
    future = stats.lomax(SHAPES.sum(), scale=RATE)
    assert_allclose(post.estimate(jl.targets.Reliability([0.5, 2.0])), future.sf([0.5, 2.0]), rtol=0.02)
    assert_allclose([post.predict().mean(), *post.predict().interval()], [future.mean(), *future.interval(0.95)], 0.01)


def test_diagnostics_are_arvizs(post):
    import arviz

    draws, found = post.draws(), post.diagnostics()
    assert draws["a_rate"].shape == (4, 1000) and found["divergences"] == 0 and "R-hat" in repr(post)
    data = arviz.convert_to_dataset(draws)
    for name in PRIOR:
        assert_allclose(found["rhat"][name], arviz.rhat(data)[name], rtol=1e-6)
        assert_allclose(found["ess"][name], arviz.ess(data)[name], rtol=0.02)


def test_the_seed_decides_the_draws(post, compilations):
    with compilations() as compiled:
        same, other = (jl.posterior(FIVE, SAMPLE, PRIOR, rule=jl.rules.NUTS(seed=seed)).draws() for seed in (0, 1))
    assert np.array_equal(same["a_rate"], post.draws()["a_rate"]) and not np.any(other["a_rate"] == same["a_rate"])
    assert not compiled


def test_a_heavy_tail_is_no_answer(post):
    with pytest.warns(jl.NoAnswerWarning, match="a few draws dominate"):
        assert np.isnan(post.estimate(lambda dist: dist.params["a_rate"] ** -6))


def test_what_draws_cannot_give(post):
    with pytest.raises(ValueError, match="no reliable marginal mode"):
        post.mode("a_rate")
    with pytest.raises(ValueError, match="no derivatives"):
        jax.grad(lambda x: jl.posterior(FIVE, SAMPLE, PRIOR | {"a_rate": jl.priors.Gamma(x, 1)}).estimate("a_rate"))(
            1.0
        )
    with pytest.raises(ValueError, match="no diagnostics of chains"):
        jl.posterior(jl.Exponential, TIMES, {"rate": jl.priors.Reciprocal()}).diagnostics()
    assert np.isnan(post.log_evidence)


@pytest.mark.slow
def test_chains_in_two_modes_are_no_answer():
    class Square(jl.Model):
        root: float = jl.parameter(low=-np.inf)

        def at(self):
            return jl.Exponential(rate=self.root**2)

    with pytest.warns(jl.NoAnswerWarning, match="chains disagree.*R-hat"):
        post = jl.posterior(Square, TIMES, {"root": jl.priors.Normal(-0.1, 2.0)}, rule=jl.rules.NUTS(200, warmup=100))
    assert post.status == jl.Status.NOT_MIXED and post.diagnostics()["rhat"]["root"] > 1.2


@pytest.mark.slow
def test_a_regression_with_many_coefficients():
    rng = np.random.default_rng(1)
    columns = {f"x{i}": rng.normal(100, 1, 60) for i in range(5)}
    design, logs = np.column_stack([np.ones(60), *columns.values()]), rng.normal(size=60)
    model = jl.regression(jl.LogNormal, mu=" + ".join(columns))
    prior = {f"mu.{name}": jl.priors.Uniform(-np.inf, np.inf) for name in ("Intercept", *columns)}
    post = jl.posterior(model, jl.Sample(np.exp(logs), covariates=columns), prior | {"sigma": jl.priors.Reciprocal()})
    means, (squares,), *_ = np.linalg.lstsq(design, logs)
    scales = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 54)
    for name, mean, scale in zip(prior, means, scales, strict=True):
        assert_allclose((np.array(post.interval(name, 0.8)) - mean) / scale, stats.t.interval(0.8, 54), atol=0.15)


@pytest.mark.slow
def test_quadrature_for_an_accelerated_test_against_a_dense_grid():
    sample, flat = motors(), jl.priors.Uniform(-np.inf, np.inf)
    x = 11604.518 / (sample.covariates["celsius"] + 273.15)
    level, energy, log_shape = np.meshgrid(*map(np.linspace, (6.3, 0.1, -1), (9.3, 2.1, 2.3), (121,) * 3), sparse=True)
    shape, log_density = np.exp(log_shape), 3 * log_shape - np.exp(log_shape)
    for time, event, count, stress in zip(sample.times, sample.events, sample.counts, x, strict=True):
        z = shape * (np.log(time) - level - energy * (stress - 25))
        log_density = log_density + count * (event * (log_shape + z) - np.exp(z))
    weights = np.exp(log_density - log_density.max())
    log_b10 = level + energy * (11604.518 / 403.15 - 25) + np.log(-np.log(0.9)) / shape
    exact = [np.sum(weights * one) / weights.sum() for one in (energy, log_b10)]
    regression = jl.regression(jl.Weibull, scale="arrhenius(celsius)")
    for model, names in (
        (Arrhenius, ("intercept", "energy")),
        (regression, ("scale.Intercept", "scale.arrhenius(celsius)")),
    ):
        prior = {"shape": jl.priors.Gamma(3.0, 1.0), **dict.fromkeys(names, flat)}
        post = jl.posterior(model, sample, prior)
        assert_allclose([post.estimate(names[1]), np.log(post.estimate(B10, losses.SquaredLog()))], exact, rtol=1e-5)
    for rule in (jl.rules.Lindley(), jl.rules.TierneyKadane()):
        assert_allclose(jl.posterior(regression, sample, prior, rule=rule).estimate(names[1]), exact[0], rtol=0.01)


@pytest.mark.slow
def test_a_mixtures_parts_keep_their_order():
    rng = np.random.default_rng(2)
    times = np.append(rng.exponential(1, 20), rng.exponential(4, 20))
    prior = {"a_rate": jl.priors.Gamma(2.0, 1.0), "b_rate": jl.priors.Gamma(2.0, 4.0), "a_weight": jl.priors.Beta(3, 2)}
    post = jl.posterior(jl.mixture(dict.fromkeys("ab", jl.Exponential)), times, prior)
    a, b, w = rng.gamma(2, 1, 400_000), rng.gamma(2, 1 / 4, 400_000), rng.beta(3, 2, 400_000)
    weights = (a > b) * np.exp(sum(np.log(w * a * np.exp(-a * t) + (1 - w) * b * np.exp(-b * t)) for t in times))
    assert np.all(post.draws()["a_rate"] > post.draws()["b_rate"])
    for name, values in zip(prior, (a, b, w), strict=True):
        assert abs(post.estimate(name) - np.average(values, weights=weights)) < 4 * post.mcse(name)


@pytest.mark.slow
def test_sampling_in_a_study():
    def study(rate):
        prior, rule = {"rate": jl.priors.Reciprocal()}, jl.rules.NUTS(400, chains=2, warmup=100)
        estimators = {
            name: jl.estimators.Bayes(prior, losses.Entropy(), r) for name, r in (("nuts", rule), ("grid", None))
        }
        return jl.Study(
            jl.Exponential(rate=rate), jl.schemes.TypeII(25, 20), estimators, metrics={"c": jl.metrics.Coverage(0.8)}
        )

    result = jl.simulate(study(2.0), 300)
    found = rows(result)
    assert found["failed"].max() < 15
    assert_within_error(found.loc["grid", "rate", "mean"], 2.0)
    assert_allclose(result.efficiency("grid")["value"], 1, atol=0.03)
    assert abs(found.loc[("nuts", "rate", "c"), "value"] - 0.8) < 4 * found.loc[("nuts", "rate", "c"), "mcse"]
    with pytest.raises(ValueError, match="no derivatives"):
        jax.grad(lambda rate: jl.risk(study(rate), jax.random.key(0), 2)["nuts"]["rate"]["mse"])(2.0)
