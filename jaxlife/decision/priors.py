"""Priors for one parameter. A prior for several is a dict of them by name."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.numerics.bounds import POSITIVE, Bounds
from jaxlife.numerics.checks import check_scalar
from jaxlife.numerics.logspace import log, log1p
from jaxlife.numerics.special import LOG_SQRT_2PI, log_gamma
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, is_concrete


class Prior(Node):
    """A prior density. Subclass it, annotate its numbers and write `logpdf`, which must be smooth where it is finite.

    If it is zero outside an interval, set `support = (low, high)` in the class, or make that a property.
    """

    support: ClassVar[tuple[Real, Real]] = (-math.inf, math.inf)

    def logpdf(self, x: Real) -> Array:
        """The log density; for an improper prior, up to a constant."""
        prior, x = cast((self, jnp.asarray(x)), float_dtype(self, x))
        low, high = prior._support().ends
        return jnp.where((x >= low) & (x <= high), prior._inside(x) + prior._constant(), -np.inf)

    def _inside(self, x: Real) -> Array:
        """The log density at points of the support, less `_constant`."""
        if type(self).logpdf is Prior.logpdf:
            raise ValueError(f"{type(self).__name__} has no density; give it a method logpdf(self, x).")
        return self.logpdf(x)

    def _constant(self) -> Real:
        """The log of the normalising constant, which only the evidence needs."""
        return 0.0

    def _support(self) -> Bounds:
        low, high = (None if is_concrete(end) and math.isinf(end) else end for end in self.support)
        return Bounds(low, high)

    @classmethod
    def _is_users(cls) -> bool:
        return cls.logpdf is not Prior.logpdf


class _OnPositive(Prior):
    support = (0.0, math.inf)

    def _support(self) -> Bounds:
        return POSITIVE


class Gamma(_OnPositive):
    """Density ∝ x ** (shape - 1) exp(-rate x), with mean shape / rate."""

    shape: Real
    rate: Real

    def __post_init__(self) -> None:
        check_scalar("the gamma prior's shape", self.shape, 0)
        check_scalar("the gamma prior's rate", self.rate, 0)

    @classmethod
    def from_moments(cls, mean: Real, variance: Real) -> Self:
        """The gamma prior with this mean and variance.

        >>> jl.priors.Gamma.from_moments(mean=2.0, variance=1.0)
        Gamma(shape=4.0, rate=2.0)
        """
        check_scalar("the gamma prior's mean", mean, 0)
        check_scalar("the gamma prior's variance", variance, 0)
        return cls(mean**2 / variance, mean / variance)

    def _inside(self, x: Real) -> Array:
        return weighted_log(self.shape - 1, log(x)) - self.rate * x

    def _constant(self) -> Real:
        return self.shape * log(self.rate) - log_gamma(self.shape)


class Reciprocal(_OnPositive):
    """The improper density 1 / x, which is flat in log x. It is Jeffreys' prior for a rate or a scale."""

    def _inside(self, x: Real) -> Array:
        return -log(x)


class Uniform(Prior):
    """Flat between `low` and `high`."""

    low: Real
    high: Real

    def __post_init__(self) -> None:
        check_scalar("the uniform prior's low", self.low)
        check_scalar("the uniform prior's high", self.high)
        if is_concrete(self) and not self.low < self.high:
            raise ValueError(f"the uniform prior needs low < high, got low={self.low} and high={self.high}; swap them.")

    def _inside(self, x: Real) -> Array:
        return jnp.zeros_like(x)

    def _constant(self) -> Real:
        return -log(self.high - self.low)

    @property
    def support(self) -> tuple[Real, Real]:  # type: ignore[override]
        return self.low, self.high


class Beta(Prior):
    """Density ∝ x ** (a - 1) (1 - x) ** (b - 1), between 0 and 1."""

    a: Real
    b: Real
    support = (0.0, 1.0)

    def __post_init__(self) -> None:
        check_scalar("the beta prior's a", self.a, 0)
        check_scalar("the beta prior's b", self.b, 0)

    def _inside(self, x: Real) -> Array:
        return self._from_logs(log(x), log1p(-x))

    def _from_logs(self, log_x: Real, log_rest: Real) -> Array:
        return weighted_log(self.a - 1, log_x) + weighted_log(self.b - 1, log_rest)

    def _constant(self) -> Real:
        return log_gamma(self.a + self.b) - log_gamma(self.a) - log_gamma(self.b)


def weighted_log(weight: Real, logarithm: Real) -> Array:
    """weight · logarithm, where zero times infinity is zero."""
    return weight * jnp.where((weight == 0) & jnp.isinf(logarithm), 0, logarithm)


class LogNormal(_OnPositive):
    """log x is normal, with mean `mu` and standard deviation `sigma`."""

    mu: Real
    sigma: Real

    def __post_init__(self) -> None:
        check_scalar("the lognormal prior's mu", self.mu)
        check_scalar("the lognormal prior's sigma", self.sigma, 0)

    def _inside(self, x: Real) -> Array:
        return -(((log(x) - self.mu) / self.sigma) ** 2) / 2 - log(x)

    def _constant(self) -> Real:
        return -log(self.sigma) - LOG_SQRT_2PI


class Normal(Prior):
    """Normal, with mean `mu` and standard deviation `sigma`. On a positive parameter it is cut off at zero."""

    mu: Real
    sigma: Real

    def __post_init__(self) -> None:
        check_scalar("the normal prior's mu", self.mu)
        check_scalar("the normal prior's sigma", self.sigma, 0)

    def _inside(self, x: Real) -> Array:
        return -(((x - self.mu) / self.sigma) ** 2) / 2

    def _constant(self) -> Real:
        return -log(self.sigma) - LOG_SQRT_2PI
