"""Wald intervals, on a scale that keeps them inside the target's range."""

import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.decision.targets import Parameter, Target
from jaxlife.inference.model import Model
from jaxlife.inference.optimum import Optimum
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.newton import gradient
from jaxlife.numerics.smallmatrix import Vector, apply
from jaxlife.numerics.status import Status, answer, first_fault, flag
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, static


class Linked(Node):
    """A target as a function of a model's coordinates, on the straightest scale that is known for it.

    That is a free parameter's own coordinate, a built-in target's link, and otherwise the plain value.
    """

    model: Model
    target: Target

    @property
    def axis(self) -> int | None:
        """The coordinate that the target is, if it is a free parameter."""
        name = self.target.name if isinstance(self.target, Parameter) else None
        return self.model.free.index(name) if name in self.model.free else None

    @property
    def covers_line(self) -> bool:
        """Whether every real number on this scale is a possible value of the target."""
        return self.axis is not None or self.target._is_linked(self.model.template)

    def __call__(self, u: Vector) -> Array:
        if self.axis is not None:
            return u[self.axis]
        dist = self.model.at(u)
        value = self.target._link(dist) if self.covers_line else self.target._value(dist)
        if jnp.ndim(value):
            raise ValueError(f"an interval is for one number, but the target has shape {value.shape}; loop over it.")
        return value

    def is_constant(self, point: Vector, covariance: Array) -> Array:
        """Whether the target ignores the free parameters. One that has merely underflowed does not survive NaN."""
        stderrs = jnp.sqrt(jnp.diagonal(covariance))
        probe = jax.vmap(lambda score: self(tuple(u + score * stderrs[i] for i, u in enumerate(point))))
        values = probe(np.array([0, -3, 3, np.nan], stderrs.dtype))
        return jnp.all(values == values[0])

    def undo(self, linked: Array) -> Array:
        """The value of the target, from this scale."""
        if self.axis is not None:
            return self.model.bounds[self.axis].constrain(linked)
        return self.target._unlink(linked, self.model.template) if self.covers_line else linked


def steepest(function: Callable[[Vector], Array], point: Vector, covariance: Array) -> tuple[Array, Array]:
    """The standard error of a function, √(gᵀΣg), and the move of the coordinates that adds one: Σg / √(gᵀΣg)."""
    slopes = jnp.stack(gradient(function, point))
    size = lax.stop_gradient(jnp.max(jnp.abs(slopes)))  # the square of a small slope would underflow
    slopes = jnp.where(size == 0, 1, slopes / jnp.where(size == 0, 1, size))
    move = apply(covariance, slopes)
    spread = jnp.sqrt(jnp.sum(slopes * move))
    return size * spread, move / spread


class Line(NamedTuple):
    """The target as a function of the number of standard errors from its estimate.

    On a scale that covers the line this is a straight line. On any other it is the target's own value as the
    coordinates move, so it is in range, and the same for any rising function of the target.
    """

    linked: Linked
    point: Vector
    covariance: Array
    centre: Array
    stderr: Array
    move: Array

    @classmethod
    def through(cls, model: Model, point: Vector, covariance: Array, target: Target) -> "Line":
        linked = Linked(model, cast(target, float_dtype(point)))
        return cls(linked, point, covariance, linked(point), *steepest(linked, point, covariance))

    def at(self, score: Array) -> Array:
        """The target, on the linked scale, so many standard errors above its estimate."""
        if self.linked.covers_line:
            return self.centre + score * self.stderr
        return self.linked(tuple(u + score * self.move[i] for i, u in enumerate(self.point)))

    def between(self, scores: Array) -> tuple[Array, Array]:
        """The ends at two scores, and their status."""
        ends = jax.vmap(self.at)(scores)
        # A target that turns back within the interval has no Wald interval, nor has one that moves without a slope.
        rising = jnp.all(jnp.where(scores < 0, ends <= self.centre, ends >= self.centre)) & (ends[0] <= ends[1])
        usable = jnp.where(self.stderr == 0, self.linked.is_constant(self.point, self.covariance), rising)
        return self.linked.undo(ends), flag(~(usable & jnp.isfinite(self.centre + self.stderr)), Status.UNDEFINED)


def normal_scores(level: Real, dtype: Any) -> Array:
    """-z and z, between which a standard normal lies with probability `level`."""
    return math.sqrt(2) * lax.erf_inv(jnp.asarray(level, dtype)) * np.array([-1, 1], dtype)


def wald_interval(optimum: Optimum, target: Target, level: Real) -> tuple[Array, Array]:
    """The two ends and their status, as a pure function. The ends are NaN unless the status is OK."""
    line = Line.through(optimum.model, optimum.peak.point, optimum.covariance(), target)
    ends, status = line.between(normal_scores(level, line.centre.dtype))
    status = first_fault(optimum.status, status)
    return answer(ends, status), status


class Estimate(Node):
    """All that a Wald interval needs of a fit. It holds no data, so the likelihood is not compiled again."""

    dist: Any
    stderr: Real
    cov: Real
    earliest: Real  # the first failure, which bounds a threshold
    free: tuple[str, ...] = static()

    def line(self, target: Target) -> Line:
        units = lax.stop_gradient(self.stderr)
        bounds = tuple(
            self.dist._search_bounds(name, self.earliest)._replace(unit=units[i]) for i, name in enumerate(self.free)
        )
        bounds = cast(bounds, units.dtype)
        point = tuple(own.unconstrain(getattr(self.dist, name)) for own, name in zip(bounds, self.free, strict=True))
        slopes = jnp.exp(jnp.stack([own.log_slope(u) for own, u in zip(bounds, point, strict=True)]))
        covariance = self.cov / slopes[:, None] / slopes[None, :]
        return Line.through(Model(self.dist, bounds, None, (), self.free), point, covariance, target)


@quick_jit
def wald_ends(estimate: Estimate, targets: tuple[Target, ...], level: Real) -> tuple[Array, Array, Array]:
    """The values of several targets, their ends and their statuses, in one compilation."""
    scores, lines = normal_scores(level, estimate.stderr.dtype), [estimate.line(target) for target in targets]
    ends, statuses = zip(*(line.between(scores) for line in lines), strict=True)
    values = [line.linked.undo(line.centre) for line in lines]
    return jnp.stack(values), jnp.stack(ends), jnp.stack(statuses)


def parameter_ends(estimate: Estimate, name: str, level: float) -> np.ndarray:
    """The same interval for a free parameter of a concrete fit, in NumPy, so that it needs no compilation."""
    dist, stderr = estimate.dist, np.asarray(estimate.stderr)
    value, (low, high) = float(getattr(dist, name)), dist._range(name)
    if dist._has_threshold and name == "threshold":
        high = float(estimate.earliest)
    steps = (
        float(stderr[estimate.free.index(name)]) * statistics.NormalDist().inv_cdf((1 - level) / 2) * np.array([1, -1])
    )
    below, above = value - low, high - value
    with np.errstate(over="ignore"):
        if math.isfinite(low) and math.isfinite(high):
            ends = low + (high - low) / (1 + above / below * np.exp(-steps * (1 / below + 1 / above)))
        elif math.isfinite(low) or math.isfinite(high):
            ends = low + below * np.exp(steps / below) if math.isfinite(low) else high - above * np.exp(-steps / above)
        else:
            ends = value + steps
        return ends.astype(stderr.dtype)
