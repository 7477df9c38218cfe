"""The gamma distribution."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, ScalarLike, Values, ValuesLike
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.families.lognormal import rough_normal_score
from jaxlife.distributions.inversion import invert_by_root
from jaxlife.distributions.likelihood_defaults import WELL_KNOWN
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.special import log_gamma


class Gamma(Distribution):
    """f(x) ∝ x ** (shape - 1) exp(-rate x). Censored likelihoods have derivatives of every order in the shape."""

    shape: Numbers
    rate: Numbers
    unimodal = True
    formula_traits = WELL_KNOWN._replace(cost=32)  # the nodes of the incomplete gamma function

    def cdf(self, x: Numbers) -> Values:
        return gammainc(self.shape, self.rate * x)

    def invert_tails(self, survival: Tail) -> Values:
        guess = _rough_log_quantile(self.shape, survival) - log(self.rate)
        return invert_by_root(Gamma, self, survival, lax.stop_gradient(guess))

    @closed_form
    def mean(self) -> Values:
        return self.shape / self.rate

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        # In the far left tail the two shapes agree; in the bulk the gamma's grows as the square of the Weibull's.
        failed = jnp.exp(pilot.survival.other.log_p)
        shape = fixed.get("shape", pilot.shape * (1 + failed**0.6 * jnp.maximum(pilot.shape - 1, 0)))
        if "rate" in fixed:
            return [{"shape": jnp.exp(pilot.centre) * fixed["rate"] + 0.5}]
        return [{"shape": shape, "rate": jnp.exp(_rough_log_quantile(shape, pilot.survival) - pilot.centre)}]


def _rough_log_quantile(shape: ValuesLike, survival: Tail) -> Values:
    """The larger of the left tail's power law and the Wilson-Hilferty approximation, for a rate of 1."""
    cube_root = 1 - 1 / (9 * shape) + rough_normal_score(survival) / (3 * jnp.sqrt(shape))
    power_law = (survival.other.log_p + log_gamma(shape + 1)) / shape
    return jnp.maximum(power_law, log(shape) + 3 * log(jnp.maximum(cube_root, 0)))
