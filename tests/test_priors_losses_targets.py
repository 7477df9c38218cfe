import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlife as jl
from jaxlife import losses, priors, targets
from jaxlife.targets import as_target


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (priors.Gamma(2.5, 3.0), stats.gamma(2.5, scale=1 / 3)),
        (priors.Gamma.from_moments(2.0, 0.5), stats.gamma(8.0, scale=0.25)),
        (priors.Uniform(0.2, 1.5), stats.uniform(0.2, 1.3)),
        (priors.Beta(0.5, 3.0), stats.beta(0.5, 3.0)),
        (priors.LogNormal(0.3, 2.0), stats.lognorm(2.0, scale=np.exp(0.3))),
        (priors.Normal(0.3, 2.0), stats.norm(0.3, 2.0)),
    ],
)
def test_priors_against_scipy(prior, exact):
    x = np.array([-1.0, 0.1, 0.7, 2.0])
    np.testing.assert_allclose(prior.logpdf(x), exact.logpdf(x), rtol=1e-12)


@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        (losses.Squared(), 1.0),
        (losses.Absolute(), 1.0),
        (losses.SquaredLog(), np.log(1.5) ** 2),
        (losses.Entropy(), 0.5 - np.log(1.5)),
        (losses.GeneralEntropy(-2), 1.5**-2 + 2 * np.log(1.5) - 1),
        (losses.Linex(0.5, 3), 3 * (np.exp(0.5) - 1.5)),
        (losses.Linex(1e-8), 0.5e-16 * (1 + 1e-8 / 3)),
        (losses.RelativeSquared(), 0.25),
        (losses.Precautionary(), 1 / 3),
    ],
)
def test_losses(loss, exact):
    np.testing.assert_allclose(loss(np.array([3.0, 2.0]), 2.0), [exact, 0], rtol=1e-13)


def test_targets_against_scipy():
    mine, theirs = jl.Weibull(shape=1.5, scale=4.0), stats.weibull_min(1.5, scale=4.0)
    got = [
        target(mine)
        for target in (targets.Reliability(2), targets.Hazard(2), targets.Quantile(0.1), targets.MeanLife())
    ]
    np.testing.assert_allclose(
        got, [theirs.sf(2), theirs.pdf(2) / theirs.sf(2), theirs.ppf(0.1), theirs.mean()], rtol=1e-13
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.Gamma(0, 1), "shape must be positive"),
        (lambda: priors.Uniform(2, 1), "low < high"),
        (lambda: losses.Linex(0), r"its limit there is Squared\(\)"),
        (lambda: losses.GeneralEntropy(0), "SquaredLog"),
        (lambda: targets.Quantile(10), "strictly between 0 and 1"),
        (lambda: as_target(targets.MeanLife, ()), "an instance"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


class Cauchy(jl.priors.Prior):
    centre: float

    def logpdf(self, x):
        return -jnp.log(np.pi * (1 + (x - self.centre) ** 2))


@pytest.mark.parametrize(
    ("prior", "exact", "low", "high"),
    [
        (jl.priors.Normal(-30.0, 2.0), stats.norm(-30, 2), 0, np.inf),
        (jl.priors.Normal(-3.0, 2.0), stats.norm(-3, 2), 0, 1),
        (jl.priors.LogNormal(0.5, 2.0), stats.lognorm(2, scale=np.exp(0.5)), 0, 1),
        (jl.priors.Gamma(0.001, 0.001), stats.gamma(0.001, scale=1000), 0, 1),
        (jl.priors.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3), 1, np.inf),
        (jl.priors.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3), 1, 2),
        (jl.priors.Beta(0.5, 0.5), stats.beta(0.5, 0.5), 0.2, np.inf),
        (jl.priors.Uniform(-1.0, 3.0), stats.uniform(-1, 4), 0, np.inf),
        (Cauchy(-2.0), stats.cauchy(-2), 0, np.inf),
        (Cauchy(500.0), stats.cauchy(500), 0, np.inf),
        (Cauchy(1.0), stats.cauchy(1), -np.inf, 2),
    ],
)
def test_the_mass_of_a_prior_in_a_range(prior, exact, low, high):
    found = jax.jit(lambda: prior.log_mass_between(low, high))()
    np.testing.assert_allclose(found, np.log(exact.sf(low) - exact.sf(high)), atol=1e-7)


def test_an_improper_prior_is_not_normalised():
    assert jax.jit(lambda: jl.priors.Reciprocal().log_mass_between(1, np.inf))() == 0
