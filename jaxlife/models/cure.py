"""Populations of which a share never fails."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import ScalarLike, Values
from jaxlife.core.lazy import computed
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import invert_tails, log_tails
from jaxlife.distributions.causes import KeepsCauses, log_sum
from jaxlife.distributions.conditions import covariate_names
from jaxlife.distributions.derived import Derived, base_of, derive, stored_as
from jaxlife.distributions.ends import support_of
from jaxlife.distributions.parameters import Declaration, base_family, check_family
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, starting_values
from jaxlife.distributions.tail import Tail
from jaxlife.models.lifting import lifted
from jaxlife.models.parts import Parts, reweighted
from jaxlife.numerics.logspace import log1mexp, log1p
from jaxlife.numerics.rows import Points

_LOG_HALF = float(np.log(0.5))


class Cured(Derived, KeepsCauses):
    """S(x) = cure_fraction + (1 - cure_fraction) S₀(x), with S₀ the survival function of the base family."""

    support = computed(lambda self: (0.0 if (base := support_of(base_of(self))).from_zero else base.ends[0], np.inf))

    def log_tails(self, t: Points) -> Tail:
        base, fraction = log_tails(base_of(self), t), self.params["cure_fraction"]
        susceptible = log1p(-fraction)

        def logsf() -> Values:
            logcdf = susceptible + base.other.log_p
            early = logcdf < _LOG_HALF
            late = log_sum([log(fraction) + jnp.zeros_like(logcdf), susceptible + base.log_p])
            return jnp.where(early, log1p(-jnp.exp(jnp.where(early, logcdf, -1))), late)

        return Tail.pair(logsf, lambda: susceptible + base.other.log_p, lambda: susceptible + base.log_pdf)

    def invert_tails(self, survival: Tail) -> Values:
        logcdf = survival.other.log_p - log1p(-self.params["cure_fraction"])
        comes = logcdf < 0
        logcdf = jnp.where(comes, logcdf, -1)
        times = invert_tails(base_of(self), Tail.pair(log1mexp(-logcdf), logcdf))
        return jnp.where(comes, times, jnp.where(jnp.isnan(survival.log_p), np.nan, np.inf).astype(times.dtype))

    def mean(self) -> Values:
        return np.inf * jnp.asarray(base_of(self).median() * 0 + self.params["cure_fraction"])

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        """Most of the survivors are cured, or some of them."""
        failed = jnp.sum(pilot.failures.counts)
        survivors = 0 * failed if pilot.censored is None else jnp.sum(pilot.censored.counts)

        def start(share: float) -> Start:
            base = starting_values(base_family(cls), reweighted(pilot, 1, of_censored=1 - share), fixed)[0]
            return {**base, "cure_fraction": (share * survivors + 0.5) / (failed + survivors + 1)}

        return [start(0.98), start(0.4)]


@stored_as("cured")
def cured(family: type[Distribution]) -> type[Distribution]:
    """The family in which a share `cure_fraction` never fails, and the others follow `family`.

    Quantiles beyond that share, and the mean, are infinite. Without a level stretch at the end of the data, there is
    often no estimate.

    >>> round(float(jl.cured(jl.Exponential)(rate=1.0, cure_fraction=0.4).sf(50.0)), 9)
    0.4
    """
    check_family(family)
    return _cured(((None, family),), ())


@stored_as("cured_model")
@functools.cache
def _cured(parts: Parts, shared: tuple[str, ...]) -> Any:
    ((_, family),) = parts
    if covariate_names(family):
        return lifted(_cured, parts, shared)
    traits = family.formula_traits._replace(smooth=False, restarts=0)
    return derive(cured, Cured, family, {"cure_fraction": Declaration(high=1.0)}, traits)
