"""Populations of which a share never fails."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, ScalarLike, Values
from jaxlife.core.lazy import computed
from jaxlife.distributions.causes import KeepsCauses, logsumexp_of
from jaxlife.distributions.distribution import ComposedFamily, Distribution
from jaxlife.distributions.likelihood_defaults import FormulaTraits
from jaxlife.distributions.parameters import base_family, parameter
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, starting_values
from jaxlife.distributions.support_ends import support_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log1mexp, log1p
from jaxlife.numerics.rows import Points

_LOG_HALF = float(np.log(0.5))


class Cured(Distribution, KeepsCauses):
    """S(x) = cure_fraction + (1 - cure_fraction) S₀(x), with S₀ the survival function of the base family."""

    base: Distribution
    cure_fraction: Numbers = parameter(high=1.0)

    _construction = "cured"
    formula_traits = FormulaTraits(restarts=0)
    support = computed(lambda self: (0.0 if (base := support_of(self.base)).from_zero else base.ends[0], np.inf))

    def log_tails(self, t: Points) -> Tail:
        base, fraction = self.base.log_tails(t), self.cure_fraction
        susceptible = log1p(-fraction)

        def logsf() -> Values:
            logcdf = susceptible + base.other.log_p
            early = logcdf < _LOG_HALF
            late = logsumexp_of([log(fraction) + jnp.zeros_like(logcdf), susceptible + base.log_p])
            return jnp.where(early, log1p(-jnp.exp(jnp.where(early, logcdf, -1))), late)

        return Tail.pair(logsf, lambda: susceptible + base.other.log_p, lambda: susceptible + base.log_pdf)

    def invert_tails(self, survival: Tail) -> Values:
        logcdf = survival.other.log_p - log1p(-self.cure_fraction)
        comes = logcdf < 0
        logcdf = jnp.where(comes, logcdf, -1)
        times = self.base.invert_tails(Tail.pair(log1mexp(-logcdf), logcdf))
        return jnp.where(comes, times, jnp.where(jnp.isnan(survival.log_p), np.nan, np.inf).astype(times.dtype))

    def mean(self) -> Values:
        return np.inf * jnp.asarray(self.base.median() * 0 + self.cure_fraction)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        """Most of the survivors are cured, or some of them."""
        failed = jnp.sum(pilot.failures.counts)
        survivors = 0 * failed if pilot.censored is None else jnp.sum(pilot.censored.counts)

        def start(share: float) -> Start:
            base = starting_values(base_family(cls), pilot.reweighted(1, of_censored=1 - share), fixed)[0]
            return {**base, "cure_fraction": (share * survivors + 0.5) / (failed + survivors + 1)}

        return [start(0.98), start(0.4)]


def cured(family: type[Distribution]) -> ComposedFamily:
    """The family in which a share `cure_fraction` never fails, and the others follow `family`.

    Quantiles beyond that share, and the mean, are infinite. Without a level stretch at the end of the data, there is
    often no estimate.

    >>> round(float(jl.cured(jl.Exponential)(rate=1.0, cure_fraction=0.4).sf(50.0)), 9)
    0.4
    """
    return Cured.of(base=family)
