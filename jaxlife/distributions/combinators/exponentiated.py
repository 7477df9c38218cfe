"""Exponentiated families: a base CDF raised to a power."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Self

import jax.numpy as jnp
from jax.scipy.special import digamma
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Numbers, Scalar, ScalarLike, Values, ValuesLike
from jaxlife.core.lazy import computed
from jaxlife.core.tree import build
from jaxlife.distributions.combinators.shifted import Shifted, shifted
from jaxlife.distributions.composition import Parts
from jaxlife.distributions.derived_methods import closed_form
from jaxlife.distributions.distribution import ComposedFamily, Distribution
from jaxlife.distributions.families.erlang import Erlang
from jaxlife.distributions.families.exponential import Exponential
from jaxlife.distributions.families.weibull import Weibull
from jaxlife.distributions.likelihood_defaults import (
    WELL_KNOWN,
    FormulaTraits,
    log_survival_total,
)
from jaxlife.distributions.parameters import base_family, free_in, parameter_names
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, starting_values
from jaxlife.distributions.support_ends import support_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log1mexp_total, log1p, log_mean_decay
from jaxlife.numerics.rows import Points, Rows


class _PowerOfCDF(Distribution):
    """F(x) = G(x) ** power, with G the CDF of the base family."""

    formula_traits = WELL_KNOWN
    support = computed(lambda self: support_of(self._base()).ends)

    def _base(self) -> Distribution:
        return build(base_family(type(self)), **self.params)

    def log_tails(self, t: Points) -> Tail:
        return self._base().log_tails(t).other.raised(self.params["power"]).other

    def invert_tails(self, survival: Tail) -> Values:
        return self._base().invert_tails(survival.other.raised(1 / self.params["power"]).other)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        family = base_family(cls)

        def base_start(line: Pilot) -> Start:
            return starting_values(family, line, fixed)[0]

        if "power" in fixed:
            return [base_start(pilot.before_raising(fixed["power"], cdf=True))]
        if len(parameter_names(family) - fixed.keys()) > 1:
            # The power trades against the base's shape, along a ridge that may have several summits.
            return [{**base_start(pilot.before_raising(p, cdf=True)), "power": p} for p in (1.0, 8.0, 0.2, 0.02)]
        base = base_start(pilot)
        return [{**base, "power": _rough_power(build(family, **base), pilot)}]

    def reduced_likelihood(self, failures: Rows, censored: Rows | None) -> Callable[[Self], Scalar]:
        base = self._base()
        if free_in(base):
            return Partial(_with_base, failures, censored)
        # The base is known: the failures reduce to three numbers, and a censored unit to its base CDF.
        of_survivors = None
        if censored is not None:
            cdf, total = base.log_tails(censored.at).other, Partial(log1mexp_total(censored.counts))
            of_survivors = Partial(_of_survivors, total, Rows((-cdf.log_p, cdf.log_cumhazard), censored.counts))
        return Partial(_without_base, _statistics(base, failures), of_survivors)


def _statistics(base: Distribution, failures: Rows) -> tuple[Values, Values, Values]:
    """The number of failures, Σ log G and Σ log(g / G), which are sufficient for the power."""

    def terms(t: Points) -> tuple[Values, Values]:
        cdf = base.log_tails(t).other
        return cdf.log_p, cdf.log_hazard

    log_cdfs, log_hazards = failures.total(terms)
    return jnp.sum(failures.counts), log_cdfs, log_hazards


def _of_failures(statistics: tuple[Values, Values, Values], power: ValuesLike) -> Values:
    count, log_cdfs, log_hazards = statistics
    return count * log(power) + power * log_cdfs + log_hazards


def _of_survivors(total: Callable[[Rows], Scalar], survivors: Rows, power: ValuesLike) -> Values:
    """The rows hold -log G and its logarithm."""
    depth, log_depth = survivors.at
    return total(survivors._replace(at=(power * depth, log(power) + log_depth)))


def _with_base(failures: Rows, censored: Rows | None, dist: _PowerOfCDF) -> Values:
    return _of_failures(_statistics(dist._base(), failures), dist.params["power"]) + log_survival_total(censored, dist)


def _without_base(statistics: tuple[Values, Values, Values], of_survivors: Partial | None, dist: _PowerOfCDF) -> Values:
    of_failures = _of_failures(statistics, dist.params["power"])
    return of_failures if of_survivors is None else of_failures + of_survivors(dist.params["power"])


def _rough_power(base: Distribution, pilot: Pilot) -> Values:
    """The MLE of the power given the base: exact without censoring, and one fixed-point step with it."""
    count = jnp.maximum(jnp.sum(pilot.failures.counts), 0.5)
    exposure = -pilot.failures.total(lambda t: base.log_tails(t).other.log_p)
    if pilot.censored is None:
        return count / exposure
    depth = Rows(-base.log_tails(pilot.censored.at).other.log_p, pilot.censored.counts)
    power = count / jnp.where(exposure > 0, exposure, depth.total(lambda u: u))
    # A survivor adds about y / (exp(y) - 1) failures, at y = power · depth; fewer as the power then rises.
    extra = depth.total(lambda u: 1 / (1 + power * u * (0.5 + power * u / 4)))
    return power * (1 + log1p(extra / count))


class ExponentiatedExponential(_PowerOfCDF):
    """F(x) = (1 - exp(-rate x)) ** power, also called the generalized exponential (Gupta and Kundu, 2001)."""

    _held_families = MappingProxyType({"base": Exponential})
    power: Numbers
    rate: Numbers

    @closed_form
    def mean(self) -> Values:
        return (digamma(self.power + 1) - digamma(jnp.ones_like(self.power))) / self.rate


class ExponentiatedGamma(_PowerOfCDF):
    """F(x) = (1 - (1 + z) exp(-z)) ** power, with z = rate x: the base is the gamma distribution of shape 2."""

    _held_families = MappingProxyType({"base": Erlang})
    power: Numbers
    rate: Numbers


class ExponentiatedWeibull(_PowerOfCDF):
    """F(x) = (1 - exp(-(x / scale) ** shape)) ** power. The hazard is a bathtub if 1 < shape < 1 / power."""

    _held_families = MappingProxyType({"base": Weibull})
    shape: Numbers
    power: Numbers
    scale: Numbers
    formula_traits = WELL_KNOWN._replace(product=("shape", "power"))
    # Writing `log_tails` would replace these by the general ones.
    invert_tails, reduced_likelihood = _PowerOfCDF.invert_tails, _PowerOfCDF.reduced_likelihood

    def log_tails(self, t: Points) -> Tail:
        """Below the scale, F tends to (x / scale) ** (shape · power) as the shape grows.

        A maximum may stand only 1e-6 above that limit, so the limit and the rest are separate terms. That takes its
        error from 1e-7 to 1e-14 in float64, and adds a fifth to the time of a study of the MLE and MPS.
        """
        cdf, base = super().log_tails(t).other, self._base().log_tails(t)
        log_product, log_ratio = log(self.shape) + log(self.power), t.log - log(self.scale)
        below = log_ratio < 0
        z = jnp.where(below, -base.log_p, 1)
        rest = log_mean_decay(z, base.log_cumhazard)
        return Tail(
            log_p=lambda: jnp.where(below, jnp.exp(log_product) * log_ratio + self.power * rest, cdf.log_p),
            log_hazard=lambda: jnp.where(below, log_product - t.log - (z + rest), cdf.log_hazard),
            log_cumhazard=lambda: cdf.log_cumhazard,
            log_hazard_over_cumhazard=lambda: cdf.log_hazard_over_cumhazard,
            log_shortfall=lambda: cdf.log_shortfall,
        ).other


class Exponentiated(_PowerOfCDF):
    """F(x) = G(x) ** power, with G the CDF of any base family."""

    base: Distribution
    power: Numbers

    _construction = "exponentiated"

    def _base(self) -> Distribution:
        return self.base

    @classmethod
    def _traits(cls, parts: list[FormulaTraits]) -> FormulaTraits:
        return parts[0]

    @classmethod
    def _compose(cls, parts: Parts, shared: tuple[str, ...]) -> Any:
        ((_, family),) = parts
        if issubclass(family, Shifted) and family is shifted(base_family(family)):  # the two constructions commute
            return shifted(exponentiated(base_family(family)))
        named = {Exponential: ExponentiatedExponential, Weibull: ExponentiatedWeibull}
        return named.get(family) or super()._compose(parts, shared)


def exponentiated(family: type[Distribution]) -> ComposedFamily:
    """The family whose CDF is that of `family` raised to a new parameter, `power`.

    >>> jl.exponentiated(jl.LogLogistic)(shape=2.0, scale=1.0, power=3.0).cdf(1.0).round(12).item()
    0.125
    """
    return Exponentiated.of(base=family)
