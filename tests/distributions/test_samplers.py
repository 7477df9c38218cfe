"""A `sample` that a family wrote is never passed over in silence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlife as jl
from jaxlife import schemes

KEY = jax.random.key(0)


class Contaminated(jl.Weibull):
    def sample(self, key, shape=()):
        first, second = jax.random.split(key)
        lives = super().sample(first, shape)
        return jnp.where(jax.random.uniform(second, lives.shape) < 0.01, 10 * lives, lives)


TRUTH = Contaminated(shape=2.0, scale=1.0)
USES = {
    "type II": lambda: schemes.TypeII(5, 3).draw(KEY, TRUTH),
    "timed": lambda: schemes.TypeI(5, 1.0).draw(KEY, TRUTH),
    "inspected": lambda: schemes.ProgressiveInterval(5, [1.0], [1.0]).draw(KEY, TRUTH),
    "random": lambda: schemes.RandomCensoring(5, jl.Exponential(rate=1.0)).draw(KEY, TRUTH),
    "censoring": lambda: schemes.RandomCensoring(5, TRUTH).draw(KEY, jl.Exponential(rate=1.0)),
    "part": lambda: jl.shifted(Contaminated)(shape=2.0, scale=1.0, threshold=1.0).sample(KEY, 3),
    "study": lambda: jl.simulate(jl.Study(TRUTH, schemes.Complete(5), {"mle": jl.estimators.MLE()}), 10),
}


@pytest.mark.parametrize(
    "use", [name if name == "type II" else pytest.param(name, marks=pytest.mark.slow) for name in USES]
)
def test_inversion_does_not_replace_a_sampler_of_another_distribution(use):
    with pytest.raises(ValueError, match=r"Contaminated.sample disagrees with its CDF.*jl.mixture"):
        USES[use]()


def test_a_scheme_that_calls_the_sampler_gets_its_draws():
    class Literal(schemes.Scheme):
        def draw(self, key, distribution):
            return jl.Sample(distribution.sample(key, (100_000,)))

    assert_allclose(Literal().draw(KEY, TRUTH).times.mean(), 1.09 * math.gamma(1.5), rtol=0.015)


def test_a_sampler_of_the_same_distribution_is_accepted():
    class Own(jl.Exponential):
        def sample(self, key, shape=()):
            return jax.random.exponential(key, shape) / self.rate

    mine, plain = (schemes.Complete(3).draw(KEY, family(rate=2.0)).times for family in (Own, jl.Exponential))
    assert_allclose(mine, plain)


def test_a_sampler_outside_jax_is_refused():
    class InNumPy(jl.Exponential):
        def sample(self, key, shape=()):
            return np.random.default_rng(0).exponential(1 / self.rate, shape)

    with pytest.raises(ValueError, match="not a JAX function"):
        schemes.Complete(3).draw(KEY, InNumPy(rate=2.0))
