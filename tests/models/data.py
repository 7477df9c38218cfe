"""Samples and models that the tests of models share, and a maximiser that knows nothing of jaxlife."""

import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxlife as jl

MOTORS = Path(__file__).parents[2] / "examples" / "motors.csv"
B10 = jl.targets.At(jl.targets.Quantile(0.1), celsius=130)


def motors():
    return jl.read_sample(MOTORS, covariates=["celsius"])


class Arrhenius(jl.Model):
    intercept: float = jl.parameter(low=-math.inf)
    energy: float = jl.parameter(low=-math.inf)
    shape: float

    def at(self, celsius):
        log_scale = self.intercept + self.energy * 11604.518 / (celsius + 273.15)
        return jl.Weibull(shape=self.shape, scale=jnp.exp(log_scale))


class Groups(jl.Model):
    first: float
    second: float

    def at(self, group):
        return jl.Exponential(rate=jnp.where(group == "a", self.first, self.second))


class PowerLindley(jl.Distribution):
    rate: float
    shape: float

    def cdf(self, x):
        return 1 - (1 + self.rate * x**self.shape / (self.rate + 1)) * jnp.exp(-self.rate * x**self.shape)


def lindley_logs(x, rate, shape):
    """The log density and the log survival."""
    y = x**shape
    log_pdf = np.log(shape * rate**2 / (rate + 1) * (1 + y) * y / x) - rate * y
    return log_pdf, np.log1p(rate * y / (rate + 1)) - rate * y


def hessian(function, point, step=1e-3):
    """By central differences, extrapolated."""

    def at(h):
        moves = h * np.eye(len(point))
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        return np.array(
            [[sum(s * t * function(point + s * a + t * b) for s, t in signs) for b in moves] for a in moves]
        ) / (4 * h * h)

    return (4 * at(step) - at(2 * step)) / 3


def maximum(function, start):
    """The point, the value, and the inverse of minus the Hessian."""
    point = optimize.minimize(lambda u: -function(u), start, method="BFGS", jac="3-point").x
    covariance = np.linalg.inv(-hessian(function, point))
    for _ in range(2):
        slopes = [(function(point + move) - function(point - move)) / 2e-5 for move in 1e-5 * np.eye(len(point))]
        point = point + covariance @ slopes
    return point, function(point), np.linalg.inv(-hessian(function, point))
