"""Exponentiated families: a base CDF raised to a power."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma
from jax.tree_util import Partial

from jaxlife.distributions.base import Distribution, check_family, log_survival_total, parameter
from jaxlife.distributions.derived import Derived, derive
from jaxlife.distributions.erlang import Erlang
from jaxlife.distributions.exponential import Exponential
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.shifted import Shifted, shifted
from jaxlife.distributions.tail import Tail
from jaxlife.distributions.weibull import Weibull
from jaxlife.numerics.logspace import log, log1p
from jaxlife.numerics.rows import Points, Rows
from jaxlife.numerics.tree import Real


class Exponentiated(Derived):
    """F(x) = G(x) ** power, with G the CDF of the base family."""

    def _formula(self, t: Points) -> Tail:
        return self._base()._survival(t).other.raised(self.params["power"]).other

    def _quantile(self, survival: Tail) -> Array:
        return self._base()._quantile(survival.other.raised(1 / self.params["power"]).other)

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        family = cls._base_family
        known = {name: value for name, value in fixed.items() if name != "power"}
        unknown = len(family._leaves) - len(known)

        def base_start(line: Pilot) -> dict[str, Real]:
            return {**family._starts(line, known)[0], **known} if unknown else known

        if "power" in fixed:
            return [base_start(pilot.before_raising(fixed["power"], cdf=True))]
        if unknown > 1:  # the power trades against the base's shape, along a ridge that may have several summits
            return [{**base_start(pilot.before_raising(p, cdf=True)), "power": p} for p in (1.0, 8.0, 0.2, 0.02)]
        base = base_start(pilot)
        return [{**base, "power": _rough_power(family._build(**base), pilot)}]

    def _likelihood(self, failures: Rows, censored: Rows | None, free: tuple[str, ...]) -> Callable[[Self], Array]:
        if free != ("power",):
            return Partial(_with_base, failures, censored)
        # The base is known: the failures reduce to three numbers, and a censored unit to its base CDF.
        base = self._base()
        cdf = None if censored is None else base._survival(censored.at).other
        survivors = None if censored is None or cdf is None else Rows((cdf.log_p, cdf.log_cum), censored.counts)
        return Partial(_without_base, _statistics(base, failures), survivors)


def _statistics(base: Distribution, failures: Rows) -> tuple[Array, Array, Array]:
    """The number of failures, Σ log G and Σ log(g / G), which are sufficient for the power."""

    def terms(t: Points) -> tuple[Array, Array]:
        cdf = base._survival(t).other
        return cdf.log_p, cdf.log_rate

    log_cdfs, log_rates = failures.total(terms)
    return jnp.sum(failures.counts), log_cdfs, log_rates


def _of_failures(statistics: tuple[Array, Array, Array], power: Real) -> Array:
    count, log_cdfs, log_rates = statistics
    return count * log(power) + power * log_cdfs + log_rates


def _with_base(failures: Rows, censored: Rows | None, dist: Any) -> Array:
    return _of_failures(_statistics(dist._base(), failures), dist.power) + log_survival_total(censored, dist)


def _without_base(statistics: tuple[Array, Array, Array], survivors: Rows | None, dist: Any) -> Array:
    total = _of_failures(statistics, dist.power)
    if survivors is None:
        return total
    return total + survivors.total(lambda cdf: Tail(log_p=cdf[0], log_cum=cdf[1]).raised(dist.power).other.log_p)


def _rough_power(base: Distribution, pilot: Pilot) -> Array:
    """The MLE of the power given the base: exact without censoring, and one fixed-point step with it."""
    count = jnp.maximum(jnp.sum(pilot.failures.counts), 0.5)
    exposure = -pilot.failures.total(lambda t: base._survival(t).other.log_p)
    if pilot.censored is None:
        return count / exposure
    depth = Rows(-base._survival(pilot.censored.at).other.log_p, pilot.censored.counts)
    power = count / jnp.where(exposure > 0, exposure, depth.total(lambda u: u))
    # A survivor adds about y / (exp(y) - 1) failures, at y = power · depth; fewer as the power then rises.
    extra = depth.total(lambda u: 1 / (1 + power * u * (0.5 + power * u / 4)))
    return power * (1 + log1p(extra / count))


class ExponentiatedExponential(Exponentiated):
    """F(x) = (1 - exp(-rate x)) ** power, also called the generalized exponential (Gupta and Kundu, 2001)."""

    _base_family = Exponential
    power: Real
    rate: Real

    def _mean(self) -> Array:
        return (digamma(self.power + 1) - digamma(jnp.ones_like(self.power))) / self.rate


class ExponentiatedGamma(Exponentiated):
    """F(x) = (1 - (1 + z) exp(-z)) ** power, with z = rate x: the base is the gamma distribution of shape 2."""

    _base_family = Erlang
    power: Real
    rate: Real


class ExponentiatedWeibull(Exponentiated):
    """F(x) = (1 - exp(-(x / scale) ** shape)) ** power. The hazard is a bathtub if 1 < shape < 1 / power."""

    _base_family = Weibull
    shape: Real
    power: Real
    scale: Real


def exponentiated(family: type[Distribution]) -> type[Distribution]:
    """The family whose CDF is that of `family` raised to a new parameter, `power`.

    >>> jl.exponentiated(jl.LogLogistic)(shape=2.0, scale=1.0, power=3.0).cdf(1.0).round(12).item()
    0.125
    """
    check_family(family)
    if issubclass(family, Shifted):  # the two constructions commute
        return shifted(exponentiated(family._base_family))
    return _exponentiated(family)


@functools.cache
def _exponentiated(family: type[Distribution]) -> type[Distribution]:
    named: dict[type, type] = {Exponential: ExponentiatedExponential, Weibull: ExponentiatedWeibull}
    return named.get(family) or derive(exponentiated, Exponentiated, family, "power", parameter())
