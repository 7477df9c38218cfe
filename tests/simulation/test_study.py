"""Studies of a truth that has array parameters, or holds another distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlife as jl
from tests.support import assert_same_result, assert_within_error, rows

MLE, STARTS, WIDTHS = {"mle": jl.estimators.MLE()}, np.array([0.0, 0.5]), np.array([0.5, 1e3])


class Piecewise(jl.Distribution):
    level: float
    rates: jax.Array = jl.parameter(shape=(2,))

    def cumhazard(self, x):
        return self.level * jnp.sum(self.rates * jnp.clip(jnp.asarray(x)[..., None] - STARTS, 0, WIDTHS), -1)


class MarshallOlkin(jl.Distribution):
    tilt: float
    base: jl.Distribution

    def sf(self, x):
        return self.tilt * self.base.sf(x) / (1 - (1 - self.tilt) * self.base.sf(x))


TRUTH, SCHEME = Piecewise(level=1.0, rates=[1.0, 2.0]), jl.schemes.Complete(30)


def counts_and_exposures(times):
    failures = jnp.stack([jnp.sum(times <= 0.5), jnp.sum(times > 0.5)]).astype(times.dtype)
    return failures, jnp.clip(times[:, None] - STARTS, 0, WIDTHS).sum(0)


class ByHand(jl.estimators.Estimator):
    def fit(self, family, sample, fixed):
        failures, exposures = counts_and_exposures(sample.times)
        if "rates" in fixed:
            return {"level": failures.sum() / (fixed["rates"] @ exposures)}
        return {"rates": failures / exposures / fixed["level"]}


def test_the_name_of_an_array_stands_for_its_elements():
    study = jl.Study(TRUTH, SCHEME, MLE, {"r": "rates", "late": "rates[1]"}, fixed=["level"])
    assert [(label, one.name) for label, one in study.targets.items()] == [
        ("r[0]", "rates[0]"),
        ("r[1]", "rates[1]"),
        ("late", "rates[1]"),
    ]
    assert list(jl.Study(TRUTH, SCHEME, MLE, fixed=["rates"]).targets) == ["level"]
    assert list(jl.Study(TRUTH, SCHEME, MLE, fixed=["rates[0]"]).targets) == ["level", "rates[1]"]
    with pytest.raises(ValueError, match="one number for each parameter"):
        jl.Study(Piecewise(level=1.0, rates=np.ones((3, 2))), SCHEME, MLE)


def test_an_estimator_is_given_a_fixed_array_whole(tmp_path):
    study = jl.Study(TRUTH, SCHEME, {"own": ByHand()}, fixed=["rates"])
    result = jl.simulate(study, 2000, checkpoint=tmp_path / "run")
    assert_within_error(rows(result).loc["own", "level", "mean"], 30 / 29)
    result.save(tmp_path / "result")
    assert_same_result(loaded := jl.load(tmp_path / "result", Piecewise), result)
    assert_allclose(loaded.sample(3).times, result.sample(3).times)


@pytest.mark.slow
def test_estimates_of_an_array_against_their_closed_forms():
    bayes = jl.estimators.Bayes({"rates": jl.priors.Gamma(2.0, 1.0)}, jl.losses.Squared())
    result = jl.simulate(jl.Study(TRUTH, SCHEME, MLE | {"own": ByHand(), "bayes": bayes}, fixed=["level"]), 1)
    failures, exposures = counts_and_exposures(result.sample(0).times)
    means = result.to_frame().query("metric == 'mean'")["value"]
    assert_allclose(means[:4], np.tile(failures / exposures, 2), rtol=1e-7)
    assert_allclose(means[4:], (2 + failures) / (1 + exposures), rtol=1e-4)


@pytest.mark.slow
def test_a_risk_has_a_derivative_in_an_array():
    def mean(rates):
        study = jl.Study(Piecewise(level=1.0, rates=rates), SCHEME, {"own": Total()}, {"t": "level"}, fixed=["rates"])
        return jl.risk(study, jax.random.key(0), 20_000)["own"]["t"]["mean"]

    class Total(jl.estimators.Estimator):
        def fit(self, family, sample, fixed):
            return {"level": sample.times.mean()}

    def exact(rates):
        return -jnp.expm1(-rates[0] / 2) / rates[0] + jnp.exp(-rates[0] / 2) / rates[1]

    rates = jnp.array([1.0, 2.0])
    assert_allclose(jax.grad(mean)(rates), jax.grad(exact)(rates), rtol=0.02)


@pytest.mark.slow
def test_a_truth_that_holds_a_distribution(tmp_path):
    study = jl.Study(
        MarshallOlkin(tilt=1.0, base=jl.Exponential(rate=2.0)), jl.schemes.TypeII(12, 8), MLE, fixed=["tilt"]
    )
    jl.simulate(study, 1000, checkpoint=tmp_path / "run")
    assert_within_error(
        rows(jl.simulate(study, 4000, checkpoint=tmp_path / "run")).loc["mle", "base_rate", "mean"], 16 / 7
    )
