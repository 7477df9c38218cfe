import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlife as jl
from tests.support import BEARINGS


@pytest.fixture
def family():
    class New(jl.Distribution):  # a class of its own, for which nothing is compiled yet
        shape: float
        scale: float

        def logsf(self, x):
            return -jnp.power(x / self.scale, self.shape)

    return New


@pytest.mark.slow
def test_a_second_parameters_profile_compiles_nothing(family, compilations):
    fit = jl.mle(family, BEARINGS)
    fit.interval("shape", method="profile")
    with compilations() as compiled:
        ends = fit.interval("scale", method="profile")
    assert not compiled
    drops = [fit.loglik - jl.mle(jl.Weibull, BEARINGS, {"scale": end}).loglik for end in ends]
    assert_allclose(2 * np.array(drops), 3.841458820694124, rtol=1e-6)


def test_printing_a_posterior_compiles_one_program(family, compilations):
    post = jl.posterior(family, BEARINGS, {"shape": jl.priors.Gamma(2.0, 1.0), "scale": jl.priors.Gamma(2.0, 0.03)})
    with compilations() as compiled:
        assert "97.5%" in repr(post)
    assert len(compiled) == 1
