"""A posterior under a formula that is a distribution in only a part of its parameters' ranges."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlife as jl
from jaxlife import priors, rules
from tests.support import rows

pytestmark = pytest.mark.slow

TIMES = np.random.default_rng(5).weibull(1.5, 20)
GAMMAS = {"shape": priors.Gamma(6.0, 4.0), "scale": priors.Gamma(6.0, 4.0)}
REMEDY = "mass where the formula does not hold. Declare the range.*or give a prior that stays within"


class Transmuted(jl.Distribution):
    shape: float
    scale: float
    lam: float  # the formula holds up to 1

    def cdf(self, x):
        base = 1 - jnp.exp(-((x / self.scale) ** self.shape))
        return (1 + self.lam) * base - self.lam * base**2


def dense_means(log_prior_of_lam):
    """Of the shape, the scale and lam, by Gauss-Legendre over the valid region."""
    nodes, weights = np.polynomial.legendre.leggauss(90)
    shape, scale, lam = np.meshgrid(*((nodes + 1) / 2 * high for high in (4.0, 6.0, 1.0)), indexing="ij", sparse=True)
    logs = 5 * np.log(shape * scale) - 4 * (shape + scale) + log_prior_of_lam(lam)
    for x in TIMES:
        hazard = (x / scale) ** shape
        logs = logs + np.log(shape * hazard / x * (1 - lam + 2 * lam * np.exp(-hazard))) - hazard
    masses = np.exp(logs - logs.max()) * np.einsum("i,j,k", weights, weights, weights)
    return [np.sum(masses * value) / np.sum(masses) for value in (shape, scale, lam)]


@pytest.mark.parametrize(
    "rule",
    [None, rules.GaussLaguerre(30), rules.NUTS(200, warmup=150), rules.TierneyKadane(), rules.Lindley()],
    ids=str,
)
def test_mass_beyond_the_valid_range_gets_a_status(rule):
    fixed = {"shape": 1.5, "scale": 1.25} if rule else {}
    prior = {"lam": priors.Gamma(2.0, 2.0)} | ({} if rule else GAMMAS)
    with pytest.warns(jl.NoAnswerWarning, match=REMEDY):
        post = jl.posterior(Transmuted, TIMES, prior, fixed, rule)
    assert post.status == jl.Status.NOT_A_DISTRIBUTION
    with pytest.warns(jl.NoAnswerWarning, match="not a distribution"):
        assert np.isnan(post.estimate("lam"))
    if rule is None:
        with pytest.warns(jl.NoAnswerWarning, match="not a distribution"):
            assert np.isnan(post.predict().cdf(1.0))


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        (priors.Beta(2.0, 2.0), lambda lam: np.log(lam * (1 - lam))),
        (priors.Gamma(4.0, 40.0), lambda lam: 3 * np.log(lam) - 40 * lam),  # it has 5e-14 beyond 1
    ],
    ids=["within", "negligibly beyond"],
)
def test_a_prior_within_the_valid_range_gives_the_right_posterior(prior, log_density):
    post = jl.posterior(Transmuted, TIMES, GAMMAS | {"lam": prior})
    assert_allclose([post.estimate(name) for name in post.free], dense_means(log_density), rtol=1e-5)


def test_a_small_invalid_mass_is_found_among_many_nodes():
    """The prior has 2e-5 of its mass beyond 1."""
    with pytest.warns(jl.NoAnswerWarning, match=REMEDY):
        jl.posterior(Transmuted, TIMES, GAMMAS | {"lam": priors.Gamma(4.0, 18.0)})


def test_a_study_counts_such_replications_as_failed():
    def bayes(prior):
        return jl.estimators.Bayes({"lam": prior}, jl.losses.Squared())

    estimators = {"beyond": bayes(priors.Gamma(2.0, 2.0)), "negligibly": bayes(priors.Gamma(4.0, 40.0))}
    truth = Transmuted(shape=1.5, scale=1.0, lam=0.5)
    result = jl.simulate(jl.Study(truth, jl.schemes.Complete(10), estimators, fixed=["shape", "scale"]), 64)
    failed = rows(result)["failed"]
    assert (failed["beyond", "lam", "mean"], failed["negligibly", "lam", "mean"]) == (64, 0)
    assert "not a distribution" in repr(result)
