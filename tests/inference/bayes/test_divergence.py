"""Moments that do not exist, where no node can reach the divergence; and targets that are integrals."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxlife as jl
from jaxlife.losses import Entropy, Linex, Squared
from jaxlife.priors import Gamma, LogNormal, Reciprocal, Uniform
from jaxlife.targets import Hazard, MeanLife, Quantile, Reliability

FLAT = {"shape": Reciprocal(), "scale": Reciprocal()}
GAMMAS = {"shape": Gamma(2.0, 1.0), "scale": Gamma(2.0, 0.02)}
HEAVY = {"shape": Gamma(2.0, 1.0), "scale": LogNormal(4.0, 3.0)}
BOUNDED = {"shape": Uniform(0.001, 10.0), "scale": Gamma(2.0, 0.02)}


class Lomax(jl.Distribution):
    shape: float
    rate: float

    def sf(self, x):
        return (1 + self.rate * x) ** -self.shape


def lives(count):
    return np.random.default_rng(0).weibull(2, count) * 100


# As the shape falls to 0 the likelihood falls only as shape ** n, whatever the scale within exp(±1 / shape).
@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "target", "loss", "exists"),
    [
        (FLAT, "scale", Squared(), False),
        (FLAT, "scale", Entropy(), False),
        (FLAT, Quantile(0.1), Squared(), False),
        (FLAT, "shape", Squared(), True),
        (FLAT, "shape", Entropy(), True),
        (FLAT, Reliability(50.0), Entropy(), True),
        (FLAT, Hazard(200.0), Squared(), True),
        (GAMMAS, "scale", Squared(), True),
        (GAMMAS, "scale", Linex(-0.01), True),
        (GAMMAS, "scale", Linex(-0.03), False),
        (GAMMAS, MeanLife(), Squared(), False),
        (GAMMAS, MeanLife(), Entropy(), True),
        (HEAVY, "scale", Squared(), True),
        (HEAVY, "scale", Linex(-0.01), False),
        (BOUNDED, MeanLife(), Squared(), True),
    ],
)
def test_a_moment_among_thousands_of_failures(prior, target, loss, exists):
    status = jl.posterior(jl.Weibull, lives(4000), prior).diagnose(target, loss)
    assert status is (jl.Status.OK if exists else jl.Status.NO_MOMENT)


def test_a_trimmed_mean_stands_in_for_one_that_does_not_exist():
    post = jl.posterior(jl.Weibull, lives(300), FLAT)
    with pytest.warns(jl.NoAnswerWarning, match="median"):
        assert np.isnan(post.estimate("scale"))
    np.testing.assert_allclose(post.estimate("scale", trim=1e-6), post.quantile("scale", 0.5), rtol=1e-3)


@pytest.mark.slow
def test_a_traced_posterior_and_a_study_find_it_too():
    assert np.isnan(jax.jit(lambda x: jl.posterior(jl.Weibull, x, FLAT).estimate("scale"))(lives(300)))
    study = jl.Study(
        jl.Weibull(shape=2.0, scale=100.0), jl.schemes.Complete(300), {"b": jl.estimators.Bayes(FLAT, Squared())}
    )
    failures = jl.simulate(study, 10).failures()
    assert failures[["target", "reason", "failed"]].to_numpy().tolist() == [["scale", "no_moment", 10]]


@pytest.mark.slow
def test_a_mean_life_that_is_an_integral():
    times = np.random.default_rng(0).pareto(4.0, 25)
    assert (
        jl.posterior(Lomax, times, {"shape": Gamma(40.0, 10.0), "rate": Gamma(9.0, 9.0)}).diagnose(MeanLife())
        is jl.Status.NO_MOMENT
    )

    post = jl.posterior(Lomax, times, {"shape": Uniform(2.0, 8.0), "rate": Gamma(9.0, 9.0)})
    (x, widths), rate = np.polynomial.legendre.leggauss(60), np.exp(np.linspace(-4, 3, 500))[:, None]
    shape, exposure = 5 + 3 * x, np.log1p(rate * times).sum(axis=1, keepdims=True)
    weights = special.softmax(
        np.log(widths) + 25 * np.log(shape) + 34 * np.log(rate) - 9 * rate - (shape + 1) * exposure
    )
    np.testing.assert_allclose(post.estimate(MeanLife()), np.sum(weights / (rate * (shape - 1))), rtol=1e-6)
    np.testing.assert_allclose(
        post.interval(MeanLife()), post.interval(lambda d: 1 / (d.rate * (d.shape - 1))), rtol=1e-4
    )
