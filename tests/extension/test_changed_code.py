"""Code is told apart by what it traces to, so a changed global never leaves a stale program."""

import copy
import dataclasses
import pickle
from collections.abc import Callable
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl

FIVE = np.arange(1.0, 6)
SETTINGS = SimpleNamespace(factor=1.0)
MLE = {"mle": jl.estimators.MLE()}


@pytest.fixture
def factors():
    def each():
        for SETTINGS.factor in (1.0, 3.0):
            yield SETTINGS.factor

    return each()


class Scaled(jl.Distribution):
    rate: float

    def logsf(self, x):
        return -SETTINGS.factor * self.rate * x


def test_a_family(factors):
    for factor in factors:
        assert_allclose(jl.exponentiated(Scaled)(rate=1.0, power=1.0).ppf(0.5), np.log(2) / factor)
        assert_allclose(jl.mle(Scaled, FIVE).params["rate"], 1 / (3 * factor))


@pytest.mark.slow
def test_a_prior_and_a_loss(factors):
    class Falling(jl.priors.Prior):
        def logpdf(self, x):
            return -SETTINGS.factor * x

    class Pinball(jl.losses.Loss):
        def __call__(self, estimate, truth):
            return jnp.where(estimate < truth, SETTINGS.factor, -1) * (truth - estimate)

    for factor in factors:
        exact = stats.gamma(6, scale=1 / (15 + factor)).ppf(factor / (1 + factor))
        assert_allclose(
            jl.posterior(jl.Exponential, FIVE, {"rate": Falling()}).estimate("rate", Pinball()), exact, rtol=1e-6
        )


class Fixed(jl.schemes.Scheme):
    def draw(self, key, distribution):
        return jl.Sample(jnp.ones(2) * SETTINGS.factor)


class Constant(jl.estimators.Estimator):
    def fit(self, family, sample, fixed):
        return {"rate": 1 / SETTINGS.factor}


class Divided(jl.targets.Target):
    def __call__(self, dist):
        return dist.rate / SETTINGS.factor


class One(jl.estimators.Estimator):
    def fit(self, family, sample, fixed):
        return {"rate": 1.0}


@pytest.mark.parametrize(
    ("scheme", "estimator", "target"),
    [
        (Fixed(), jl.estimators.MLE(), "rate"),
        (jl.schemes.Complete(2), Constant(), "rate"),
        (jl.schemes.Complete(2), One(), Divided()),
        (jl.schemes.Complete(2), One(), lambda dist: dist.rate / SETTINGS.factor),
    ],
    ids=["scheme", "estimator", "target", "function"],
)
def test_a_part_of_a_study(scheme, estimator, target, factors):
    study = jl.Study(jl.Exponential(rate=1.0), scheme, {"e": estimator}, {"t": target})
    for factor in factors:
        assert_allclose(jl.simulate(study, 10).to_frame()["value"][0], 1 / factor)
        assert_allclose(jl.risk(study, jax.random.key(0), 10)["e"]["t"]["mean"], 1 / factor)


def test_an_array_that_a_function_closes_over_may_change_in_place():
    fit, weights = jl.mle(jl.Exponential, FIVE), np.ones(2)

    def target(dist):
        return jnp.sum(weights * dist.rate)

    before = np.array(fit.interval(target))
    weights *= 3
    assert_allclose(fit.interval(target), 3 * before)


@pytest.mark.slow
def test_code_that_traces_alike_is_not_compiled_again(compilations):
    def run(target):
        return jl.simulate(jl.Study(Scaled(rate=1.0), jl.schemes.Complete(3), MLE, {"t": target}), 10)

    time = 2.0
    first = run(lambda dist: dist.sf(2.0))
    with compilations() as seen:
        second = run(lambda d: d.sf(time))
    assert not seen and first.to_frame().equals(second.to_frame())


@pytest.mark.parametrize("carry", [lambda s: s, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_samples_are_read_only(carry):
    given = FIVE.copy()
    for made in (
        jl.Sample(given, entry=given / 2),
        jl.Sample.progressive(given, given),
        jl.Sample.interval(given, given + 1),
    ):
        sample = carry(made)
        assert repr(sample) == repr(made)
        for column in jax.tree.leaves(sample):
            with pytest.raises(ValueError, match="read-only"):
                column[0] = 7
    given[0] = 9  # the caller's own array is left alone


def test_a_sample_rebuilt_round_a_writable_array_follows_it():
    sample = jax.tree.map(np.array, jl.Sample(FIVE))
    jl.mle(jl.Exponential, sample)
    sample.times[:] *= 10
    assert_allclose(jl.mle(jl.Exponential, sample).params["rate"], 1 / 30)


@dataclasses.dataclass(eq=False)
class Network:
    """It is trained in place, and its repr shows its weight."""

    weight: float

    def __call__(self, x):
        return self.weight * x


class Learned(jl.estimators.Estimator):
    network: Callable

    def fit(self, family, sample, fixed):
        return {"rate": self.network(1.0)}


class LearnedScheme(jl.schemes.Scheme):
    network: Callable

    def draw(self, key, distribution):
        return jl.Sample(1 / self.network(jnp.ones(2)))


class LearnedTarget(jl.targets.Target):
    network: Callable

    def __call__(self, dist):
        return self.network(dist.rate)


class LearnedLoss(jl.losses.Loss):
    network: Callable

    def __call__(self, estimate, truth):
        return self.network(estimate * truth)


class Reciprocal(jl.estimators.Estimator):
    def fit(self, family, sample, fixed):
        return {"rate": 1 / sample.times[0]}


@pytest.mark.parametrize("part", ["estimator", "scheme", "target", "loss"])
def test_a_study_follows_a_callable_that_is_trained_in_place(part):
    network, metric = Network(1.0), "loss" if part == "loss" else "mean"
    study = jl.Study(
        jl.Exponential(rate=1.0),
        LearnedScheme(network) if part == "scheme" else jl.schemes.Complete(2),
        {"e": {"estimator": Learned(network), "scheme": Reciprocal()}.get(part, One())},
        {"t": LearnedTarget(network) if part == "target" else "rate"},
        {"loss": LearnedLoss(network)} if part == "loss" else None,
    )
    for network.weight in (1.0, 3.0):
        assert_allclose(jl.simulate(study, 10).to_frame().set_index("metric")["value"][metric], network.weight)
        assert_allclose(jl.risk(study, jax.random.key(0), 10)["e"]["t"][metric], network.weight)
