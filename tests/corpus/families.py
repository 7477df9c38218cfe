"""Families from the literature, each written as a paper prints it, beside an independent statement of it.

`CORPUS` lists them. The independent statement gives the survival function and the density at once. Its first argument
is a library of functions, `MPMATH` or `NUMPY`, so that one formula serves for far tails and for SciPy's optimisers.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import mpmath as mp
import numpy as np
from jax.scipy import special, stats
from scipy import special as scipy_special

import jaxlife as jl

MPMATH = SimpleNamespace(
    **{name: getattr(mp, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "pi", "gamma", "beta")},
    Phi=mp.ncdf,
    Q=lambda a, x: mp.gammainc(a, x, mp.inf, regularized=True),
    I=lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
)
NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "pi")},
    gamma=scipy_special.gamma,
    beta=scipy_special.beta,
    Phi=scipy_special.ndtr,
    Q=scipy_special.gammaincc,
    I=scipy_special.betainc,
)


class Case(NamedTuple):
    """A family, typical values of its parameters, and `exact(library, x, **params)`, which is (sf, pdf)."""

    family: type[jl.Distribution]
    params: dict[str, float]
    exact: Callable
    support: tuple[float, float]  # at `params`
    moments_below: float  # the moments of this order and above are infinite, at `params`

    @property
    def name(self):
        return self.family.__name__

    @property
    def dist(self):
        return self.family(**self.params)

    def sf(self, x, **params):
        """In NumPy, inside the support, at the typical parameters but for those given."""
        return self.exact(NUMPY, np.asarray(x, float), **self.params | params)[0]

    def pdf(self, x, **params):
        return self.exact(NUMPY, np.asarray(x, float), **self.params | params)[1]


CORPUS: list[Case] = []


def states(family, *, support=(0.0, math.inf), moments_below=math.inf, **params):
    """Enter a family in the corpus, with the decorated function as its independent statement."""

    def enter(exact):
        CORPUS.append(Case(family, params, exact, support, moments_below))
        return exact

    return enter


def phi(m, z):
    return m.exp(-z * z / 2) / m.sqrt(2 * m.pi)


def weibull(m, x, shape, scale):
    """The survival function, the CDF and the density of the usual baseline."""
    h = (x / scale) ** shape
    return m.exp(-h), -m.expm1(-h), shape * h / x * m.exp(-h)


# Lindley's distribution and its relatives.


class Lindley(jl.Distribution):
    theta: float

    def cdf(self, x):
        return 1 - (1 + self.theta + self.theta * x) / (1 + self.theta) * jnp.exp(-self.theta * x)


@states(Lindley, theta=0.75)
def lindley(m, x, theta):
    decay = m.exp(-theta * x) / (1 + theta)
    return (1 + theta + theta * x) * decay, theta**2 * (1 + x) * decay


class PowerLindley(jl.Distribution):
    alpha: float
    beta: float

    def sf(self, x):
        return (1 + self.beta / (self.beta + 1) * x**self.alpha) * jnp.exp(-self.beta * x**self.alpha)


@states(PowerLindley, alpha=1.5, beta=0.75)
def power_lindley(m, x, alpha, beta):
    sf, pdf = lindley(m, x**alpha, beta)
    return sf, pdf * alpha * x ** (alpha - 1)


class WeightedLindley(jl.Distribution):
    c: float
    theta: float

    def pdf(self, x):
        c, theta = self.c, self.theta
        return theta ** (c + 1) / ((theta + c) * special.gamma(c)) * x ** (c - 1) * (1 + x) * jnp.exp(-theta * x)


@states(WeightedLindley, c=1.75, theta=1.25)
def weighted_lindley(m, x, c, theta):
    share, z = theta / (theta + c), theta * x
    density = theta * z ** (c - 1) * m.exp(-z) / m.gamma(c)
    return share * m.Q(c, z) + (1 - share) * m.Q(c + 1, z), density * (share + (1 - share) * z / c)


class GeneralizedLindley(jl.Distribution):
    alpha: float
    lam: float

    def cdf(self, x):
        return (1 - (1 + self.lam + self.lam * x) / (1 + self.lam) * jnp.exp(-self.lam * x)) ** self.alpha


@states(GeneralizedLindley, alpha=1.75, lam=1.25)
def generalized_lindley(m, x, alpha, lam):
    sf, pdf = lindley(m, x, lam)
    return -m.expm1(alpha * m.log1p(-sf)), alpha * (1 - sf) ** (alpha - 1) * pdf


class InverseLindley(jl.Distribution):
    theta: float

    def cdf(self, x):
        return (1 + self.theta / ((1 + self.theta) * x)) * jnp.exp(-self.theta / x)


@states(InverseLindley, theta=1.5, moments_below=1)
def inverse_lindley(m, x, theta):
    cdf, pdf = lindley(m, 1 / x, theta)
    return 1 - cdf, pdf / x**2


class XGamma(jl.Distribution):
    theta: float

    def cdf(self, x):
        theta = self.theta
        return 1 - (1 + theta + theta * x + theta**2 * x**2 / 2) / (1 + theta) * jnp.exp(-theta * x)


@states(XGamma, theta=1.25)
def xgamma(m, x, theta):
    share, z = theta / (1 + theta), theta * x
    return m.exp(-z) * (1 + (1 - share) * (z + z * z / 2)), theta * m.exp(-z) * (share + (1 - share) * z * z / 2)


# Closed forms of their own.


class Lomax(jl.Distribution):
    shape: float
    scale: float

    def logsf(self, x):
        return jnp.log(1 - (1 - (1 + x / self.scale) ** -self.shape))


@states(Lomax, shape=2.5, scale=2.0, moments_below=2.5)
def lomax(m, x, shape, scale):
    sf = m.exp(-shape * m.log1p(x / scale))
    return sf, sf * shape / (scale + x)


class Chen(jl.Distribution):
    rate: float
    shape: float

    def logsf(self, x):
        return jnp.log(1 - (1 - jnp.exp(self.rate * (1 - jnp.exp(x**self.shape)))))


@states(Chen, rate=0.5, shape=0.75)
def chen(m, x, rate, shape):
    log_sf = -rate * m.expm1(x**shape)
    return m.exp(log_sf), rate * shape * x ** (shape - 1) * m.exp(x**shape + log_sf)


class NadarajahHaghighi(jl.Distribution):
    alpha: float
    lam: float

    def cdf(self, x):
        return 1 - jnp.exp(1 - (1 + self.lam * x) ** self.alpha)


@states(NadarajahHaghighi, alpha=0.625, lam=2.0)
def nadarajah_haghighi(m, x, alpha, lam):
    sf = m.exp(-m.expm1(alpha * m.log1p(lam * x)))
    return sf, alpha * lam * (1 + lam * x) ** (alpha - 1) * sf


class Dagum(jl.Distribution):
    a: float
    b: float
    p: float

    def cdf(self, x):
        return (1 + (x / self.b) ** -self.a) ** -self.p


@states(Dagum, a=3.5, b=2.0, p=0.75, moments_below=3.5)
def dagum(m, x, a, b, p):
    y = (x / b) ** a
    return -m.expm1(-p * m.log1p(1 / y)), a * p / x * y**p / (1 + y) ** (p + 1)


class HalfLogistic(jl.Distribution):
    scale: float

    def cdf(self, x):
        return (1 - jnp.exp(-x / self.scale)) / (1 + jnp.exp(-x / self.scale))


@states(HalfLogistic, scale=1.5)
def half_logistic(m, x, scale):
    e = m.exp(-x / scale)
    return 2 * e / (1 + e), 2 * e / (scale * (1 + e) ** 2)


class FlexibleWeibull(jl.Distribution):
    alpha: float
    beta: float

    def cdf(self, x):
        return 1 - jnp.exp(-jnp.exp(self.alpha * x - self.beta / x))


@states(FlexibleWeibull, alpha=0.5, beta=1.5)
def flexible_weibull(m, x, alpha, beta):
    z = alpha * x - beta / x
    return m.exp(-m.exp(z)), (alpha + beta / x**2) * m.exp(z - m.exp(z))


class ExponentialPoisson(jl.Distribution):
    lam: float
    beta: float

    def cdf(self, x):
        return (jnp.exp(self.lam * jnp.exp(-self.beta * x)) - jnp.exp(self.lam)) / (1 - jnp.exp(self.lam))


@states(ExponentialPoisson, lam=2.0, beta=0.5)
def exponential_poisson(m, x, lam, beta):
    y = lam * m.exp(-beta * x)
    return m.expm1(y) / m.expm1(lam), beta * y * m.exp(y) / m.expm1(lam)


# Generators, applied to a baseline G.


class MarshallOlkinWeibull(jl.Distribution):
    alpha: float
    shape: float
    scale: float

    def sf(self, x):
        survival = jnp.exp(-((x / self.scale) ** self.shape))
        return self.alpha * survival / (1 - (1 - self.alpha) * survival)


@states(MarshallOlkinWeibull, alpha=2.5, shape=1.5, scale=2.0)
def marshall_olkin_weibull(m, x, alpha, shape, scale):
    s, G, g = weibull(m, x, shape, scale)
    return alpha * s / (G + alpha * s), alpha * g / (G + alpha * s) ** 2


class MarshallOlkinExponential(jl.Distribution):
    alpha: float
    rate: float

    def cdf(self, x):
        G = 1 - jnp.exp(-self.rate * x)
        return G / (self.alpha + (1 - self.alpha) * G)


@states(MarshallOlkinExponential, alpha=0.375, rate=0.5)
def marshall_olkin_exponential(m, x, alpha, rate):
    return marshall_olkin_weibull(m, x, alpha, 1, 1 / rate)


class AlphaPowerExponential(jl.Distribution):
    alpha: float
    rate: float

    def cdf(self, x):
        return (self.alpha ** (1 - jnp.exp(-self.rate * x)) - 1) / (self.alpha - 1)


@states(AlphaPowerExponential, alpha=6.0, rate=1.5)
def alpha_power_exponential(m, x, alpha, rate):
    s, c = m.exp(-rate * x), m.log(alpha)
    return m.expm1(-c * s) / m.expm1(-c), -c * rate * s * m.exp(-c * s) / m.expm1(-c)


class ExponentiatedAlphaPower(jl.Distribution):
    rate: float
    shape: float

    def cdf(self, x):
        return 2 ** ((1 - jnp.exp(-self.rate * x)) ** self.shape) - 1


@states(ExponentiatedAlphaPower, rate=0.75, shape=1.5)
def exponentiated_alpha_power(m, x, rate, shape):
    _, G, g = weibull(m, x, 1, 1 / rate)
    return 2 - 2 ** (G**shape), m.log(2) * 2 ** (G**shape) * shape * G ** (shape - 1) * g


class TransmutedWeibull(jl.Distribution):
    lam: float = jl.parameter(low=-1, high=1)
    shape: float
    scale: float

    def cdf(self, x):
        G = 1 - jnp.exp(-((x / self.scale) ** self.shape))
        return (1 + self.lam) * G - self.lam * G**2


@states(TransmutedWeibull, lam=-0.5, shape=1.5, scale=2.0)
def transmuted_weibull(m, x, lam, shape, scale):
    s, _, g = weibull(m, x, shape, scale)
    return s * (1 - lam + lam * s), g * (1 - lam + 2 * lam * s)


class KumaraswamyExponential(jl.Distribution):
    a: float
    b: float
    rate: float

    def cdf(self, x):
        return 1 - (1 - (1 - jnp.exp(-self.rate * x)) ** self.a) ** self.b


@states(KumaraswamyExponential, a=2.5, b=0.75, rate=1.5)
def kumaraswamy_exponential(m, x, a, b, rate):
    _, G, g = weibull(m, x, 1, 1 / rate)
    rest = -m.expm1(a * m.log1p(-m.exp(-rate * x)))
    return rest**b, a * b * g * G ** (a - 1) * rest ** (b - 1)


class OddLogLogisticExponential(jl.Distribution):
    gamma: float
    rate: float

    def cdf(self, x):
        G = 1 - jnp.exp(-self.rate * x)
        return G**self.gamma / (G**self.gamma + (1 - G) ** self.gamma)


@states(OddLogLogisticExponential, gamma=1.75, rate=0.5)
def odd_log_logistic_exponential(m, x, gamma, rate):
    odds = m.expm1(rate * x) ** gamma
    return 1 / (1 + odds), gamma * rate / -m.expm1(-rate * x) / (1 + odds) / (1 + 1 / odds)


class BetaExponential(jl.Distribution):
    a: float
    b: float

    def cdf(self, x):
        return special.betainc(self.a, self.b, 1 - jnp.exp(-x))


@states(BetaExponential, a=2.5, b=1.75)
def beta_exponential(m, x, a, b):
    return m.I(b, a, m.exp(-x)), m.exp((a - 1) * m.log1p(-m.exp(-x)) - b * x) / m.beta(a, b)


# Special functions.


class BirnbaumSaunders(jl.Distribution):
    alpha: float
    beta: float

    def logsf(self, x):
        return jnp.log(1 - stats.norm.cdf((jnp.sqrt(x / self.beta) - jnp.sqrt(self.beta / x)) / self.alpha))


@states(BirnbaumSaunders, alpha=0.5, beta=2.0)
def birnbaum_saunders(m, x, alpha, beta):
    z = (x - beta) / (alpha * m.sqrt(beta * x))
    return m.Phi(-z), phi(m, z) * (x + beta) / (2 * alpha * x * m.sqrt(beta * x))


class InverseGaussian(jl.Distribution):
    mu: float
    lam: float

    def cdf(self, x):
        root, Phi = jnp.sqrt(self.lam / x), special.ndtr
        return Phi(root * (x / self.mu - 1)) + jnp.exp(2 * self.lam / self.mu) * Phi(-root * (x / self.mu + 1))


@states(InverseGaussian, mu=1.5, lam=2.5)
def inverse_gaussian(m, x, mu, lam):
    below, above = (m.sqrt(lam / x) * (x / mu + sign) for sign in (-1, 1))
    return m.Phi(-below) - m.exp(2 * lam / mu) * m.Phi(-above), m.sqrt(lam / x**3) * phi(m, below)


class GeneralizedGamma(jl.Distribution):
    k: float
    shape: float
    scale: float

    def sf(self, x):
        return special.gammaincc(self.k, (x / self.scale) ** self.shape)


@states(GeneralizedGamma, k=1.75, shape=1.5, scale=2.0)
def generalized_gamma(m, x, k, shape, scale):
    z = (x / scale) ** shape
    return m.Q(k, z), shape / x * m.exp(k * m.log(z) - z) / m.gamma(k)


class Nakagami(jl.Distribution):
    shape: float
    spread: float

    def logsf(self, x):
        return jnp.log(1 - special.gammainc(self.shape, self.shape * x**2 / self.spread))


@states(Nakagami, shape=1.25, spread=3.0)
def nakagami(m, x, shape, spread):
    return generalized_gamma(m, x, shape, 2, m.sqrt(spread / shape))


class GeneralizedHalfNormal(jl.Distribution):
    alpha: float
    theta: float

    def cdf(self, x):
        return special.erf((x / self.theta) ** self.alpha / math.sqrt(2))


@states(GeneralizedHalfNormal, alpha=1.25, theta=2.0)
def generalized_half_normal(m, x, alpha, theta):
    z = (x / theta) ** alpha
    return 2 * m.Phi(-z), 2 * phi(m, z) * alpha * z / x


class Levy(jl.Distribution):
    c: float

    def cdf(self, x):
        return special.erfc(jnp.sqrt(self.c / (2 * x)))


@states(Levy, c=1.5, moments_below=0.5)
def levy(m, x, c):
    z = m.sqrt(c / x)
    return 1 - 2 * m.Phi(-z), phi(m, z) * z / x


# A support that moves with a parameter.


class Pareto(jl.Distribution):
    shape: float
    least: float

    @property
    def support(self):
        return self.least, math.inf

    def cdf(self, x):
        return 1 - (self.least / x) ** self.shape


@states(Pareto, shape=3.5, least=2.0, support=(2.0, math.inf), moments_below=3.5)
def pareto(m, x, shape, least):
    sf = m.exp(-shape * m.log(x / least))
    return sf, shape / x * sf


# Families on (0, 1).


class Kumaraswamy(jl.Distribution):
    a: float
    b: float
    support = (0, 1)

    def cdf(self, x):
        return 1 - (1 - x**self.a) ** self.b


@states(Kumaraswamy, a=2.5, b=1.75, support=(0.0, 1.0))
def kumaraswamy(m, x, a, b):
    rest = -m.expm1(a * m.log(x))
    return rest**b, a * b * x ** (a - 1) * rest ** (b - 1)


class ToppLeone(jl.Distribution):
    nu: float
    support = (0, 1)

    def cdf(self, x):
        return (x * (2 - x)) ** self.nu


@states(ToppLeone, nu=1.75, support=(0.0, 1.0))
def topp_leone(m, x, nu):
    return -m.expm1(nu * m.log1p(-((1 - x) ** 2))), 2 * nu * (1 - x) * (x * (2 - x)) ** (nu - 1)


class UnitWeibull(jl.Distribution):
    alpha: float
    beta: float
    support = (0, 1)

    def cdf(self, x):
        return jnp.exp(-self.alpha * (-jnp.log(x)) ** self.beta)


@states(UnitWeibull, alpha=1.5, beta=1.75, support=(0.0, 1.0))
def unit_weibull(m, x, alpha, beta):
    _, G, g = weibull(m, -m.log(x), beta, alpha ** (-1 / beta))
    return G, g / x


class Beta(jl.Distribution):
    a: float
    b: float
    support = (0, 1)

    def pdf(self, x):
        return x ** (self.a - 1) * (1 - x) ** (self.b - 1) / special.beta(self.a, self.b)


@states(Beta, a=2.5, b=0.75, support=(0.0, 1.0))
def beta(m, x, a, b):
    return m.I(b, a, 1 - x), x ** (a - 1) * (1 - x) ** (b - 1) / m.beta(a, b)
