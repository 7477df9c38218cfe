"""Wald intervals, on a scale that keeps them inside the target's range, and plain normal ones."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.core.arrays import Flag, Mask, Matrix, Scalar, ScalarLike, epsilon
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import map_alike
from jaxlife.distributions.parameters import declarations
from jaxlife.distributions.support_ends import edges_of
from jaxlife.inference.fitting.estimate import Estimate, edge_status
from jaxlife.inference.fitting.objectives import Objective, Optimum
from jaxlife.inference.intervals.ranges import find_range, needs_range
from jaxlife.inference.intervals.scales import Position, is_like_survival
from jaxlife.inference.target_coordinates import LinkedTarget
from jaxlife.models.space import ParameterSpace, limits_from_data
from jaxlife.numerics.derivatives import gradient, value_and_gradient
from jaxlife.numerics.linalg import apply, product
from jaxlife.numerics.points import Point, as_array, as_point, moved
from jaxlife.targets import Target, parameter_name, value_of

Ends = Float[Array, "2"]
_NUDGE = 0.01  # standard errors, over which the change of a slope is measured


class NormalApproximation(NamedTuple):
    """The sampling distribution of an estimate, in the coordinates of a parameter space."""

    space: ParameterSpace
    point: Point
    covariance: Matrix
    status: Code
    at_edge: Mask | None = None  # as in `Optimum`. Only the other parameters then have intervals

    @classmethod
    def at_optimum(cls, objective: Objective, optimum: Optimum) -> "NormalApproximation":
        point, covariance = optimum.result.point, objective.covariance(optimum)
        return cls(optimum.criterion.space, point, covariance, optimum.result.status, optimum.at_edge)

    @classmethod
    def of(cls, found: Estimate) -> "NormalApproximation":
        """From the numbers of a fit. They hold no data, so the likelihood is not compiled again."""
        if found.in_basis is not None:
            space, coordinates, covariance = found.in_basis
            return cls(space, as_point(coordinates), covariance, found.status, found.at_edge)
        family, stderr = type(found.dist), lax.stop_gradient(found.stderr)
        declared = declarations(family)
        units = {name: stderr[index] for index, name in enumerate(found.free) if declared[name].low == -np.inf}
        limits = found.span and limits_from_data(family, found.span)
        space = ParameterSpace.of(found.template, stderr.dtype, units, limits)
        point = space.point_at(found.dist)
        derivatives = space.jacobian_diagonal(point)
        # A variance leaves the range of floats long before its parameter does, as that of `rate` in rate * x**shape.
        sizes, floats = stderr[:, None] * stderr[None, :], jnp.finfo(stderr.dtype)
        lost = (sizes < floats.tiny / floats.eps) | (sizes == np.inf)
        variances = jnp.where(np.eye(stderr.size, dtype=bool), (found.stderr / derivatives)[None, :] ** 2, np.nan)
        covariance = jnp.where(lost, variances, found.cov / derivatives[:, None] / derivatives[None, :])
        if (edge := found.at_edge) is not None:
            covariance = jnp.where(edge[:, None] | edge[None, :], 0, covariance)
        return cls(space, point, covariance, found.status, edge)

    def status_of(self, linked: LinkedTarget) -> Code:
        if self.at_edge is None:
            return self.status
        return first_fault(self.status, edge_status(self.at_edge if linked.axis is None else self.at_edge[linked.axis]))


def is_constant(function: Callable[[Point], Scalar], point: Point, covariance: Matrix) -> Flag:
    """Whether a function ignores the coordinates. One that has merely underflowed does not survive NaN."""
    stderrs = jnp.sqrt(jnp.diagonal(covariance))
    values = jax.vmap(lambda score: function(moved(point, score * stderrs)))(
        np.array([0, -3, 3, np.nan], stderrs.dtype)
    )
    return optimization_barrier(jnp.all(values == values[0]))


class DeltaMethod(NamedTuple):
    """For a function with the gradient g."""

    stderr: Scalar  # √(gᵀΣg)
    direction: Float[Array, " size"]  # the move of the coordinates that adds one standard error: Σg / √(gᵀΣg)


def delta_method(function: Callable[[Point], Scalar], point: Point, covariance: Matrix) -> DeltaMethod:
    return _delta_method(gradient(function, point), covariance)


def _delta_method(grad: Float[Array, " size"], covariance: Matrix) -> DeltaMethod:
    size = lax.stop_gradient(jnp.max(jnp.abs(grad)))  # the square of a small derivative would underflow
    grad = jnp.where(size == 0, 1, grad / jnp.where(size == 0, 1, size))
    move = apply(covariance, grad)
    spread = jnp.sqrt(jnp.sum(grad * move))
    return DeltaMethod(size * spread, move / spread)


class Linearisation(NamedTuple):
    """A target as a function of the number of standard errors from its estimate.

    It is a straight line on the target's own scale, or else on the one that suits its range. Failing both, it is the
    target's value as the coordinates move, which is in range, and the same for any rising function of the target.
    """

    linked: LinkedTarget
    normal: NormalApproximation
    centre: Scalar
    stderr: Scalar
    direction: Float[Array, " size"]

    @classmethod
    def of(cls, normal: NormalApproximation, target: Target) -> "Linearisation":
        linked = LinkedTarget(normal.space, target)
        centre, grad = optimization_barrier(value_and_gradient(linked, normal.point))
        return cls(linked, normal, centre, *_delta_method(grad, normal.covariance))

    def at(self, score: Scalar) -> Scalar:
        """The target, on the linked scale, so many standard errors above its estimate."""
        if self.linked.covers_line:
            return self.centre + score * self.stderr
        return self.linked(moved(self.normal.point, score * self.direction))

    def _rises(self, scores: Ends, ends: Ends) -> Flag:
        return jnp.all(jnp.where(scores < 0, ends <= self.centre, ends >= self.centre)) & (ends[0] <= ends[1])

    def _on_scale_of_range(self, scores: Ends, along_coordinates: Ends) -> Ends:
        """The ends on the scale that suits the target's range; where none does, those that are given."""
        space, point, covariance, *_ = self.normal
        limits, reached, like_logarithm = find_range(self.linked.target, space.template, space.at(point))
        shifts = np.array([[0], [_NUDGE]], covariance.dtype) * self.direction
        grads = jax.vmap(lambda shift: gradient(self.linked, moved(point, shift)))(shifts)
        growth = jnp.log(jnp.sum(grads[1] * self.direction) / self.stderr) / _NUDGE
        position = Position.of(self.centre, limits, lax.stop_gradient(self.stderr / jnp.abs(growth)))
        like_survival = is_like_survival(space, point, covariance, position.log_shares, self.direction)
        ends, doubled = position.moved(jnp.stack([scores, 2 * scores]) * self.stderr, like_survival)
        # Curved coordinates alone can turn a target back. It is at a true peak or trough only if it can go no further.
        attainable = jnp.all((doubled >= reached[0]) & (doubled <= reached[1]))
        usable = jnp.all(position.gaps > 0) & (attainable | self._rises(scores, along_coordinates))

        # A function of one parameter keeps that parameter's interval.
        effects = jnp.abs(grads[0]) * jnp.sqrt(jnp.diagonal(covariance))
        usable &= jnp.count_nonzero(effects > epsilon(effects) ** 0.5 * jnp.max(effects)) > 1
        # On the whole line only a logarithm is its own scale. A difference of times, or a threshold, is skewed.
        straight = like_logarithm.astype(bool) & edges_of(space.family).moving.isdisjoint(space.free)
        usable &= jnp.any(jnp.isfinite(limits)) | straight
        least, most = jnp.fmin(reached[0], along_coordinates[0]), jnp.fmax(reached[1], along_coordinates[1])
        return jnp.where(usable, jnp.clip(ends, least, most), along_coordinates)

    def between(self, scores: Ends) -> Answer:
        """The ends at two scores."""
        ends = jax.vmap(self.at)(scores)
        if needs_range(self.linked.target, self.normal.space.template):
            ends = self._on_scale_of_range(scores, ends)
        # A target that turns back within the interval has no Wald interval, nor has one that moves without a slope.
        rising = self._rises(scores, ends)
        constant = is_constant(self.linked, self.normal.point, self.normal.covariance)
        usable = jnp.where(self.stderr == 0, constant, rising) & jnp.isfinite(self.centre + self.stderr)
        return Answer(
            self.linked.inverse(ends),
            first_fault(self.normal.status_of(self.linked), status_where(~usable, Status.UNDEFINED)),
        )


def normal_scores(level: ScalarLike, dtype: np.dtype) -> Ends:
    """-z and z, between which a standard normal lies with probability `level`."""
    return math.sqrt(2) * lax.erf_inv(jnp.asarray(level, dtype)) * np.array([-1, 1], dtype)


def wald_intervals(normal: NormalApproximation, targets: tuple[Target, ...], level: ScalarLike) -> Answer:
    """The two ends for each target."""
    scores = normal_scores(level, normal.covariance.dtype)
    return map_alike(lambda target, _: Linearisation.of(normal, target).between(scores), targets)


def wald_intervals_of_parameters(normal: NormalApproximation, level: ScalarLike) -> Answer:
    """The two ends for each free parameter. The program hardly grows with their number."""
    space, dtype = normal.space, normal.covariance.dtype
    mixing = space.mixing(dtype)
    stderrs = jnp.sqrt(jnp.sum(product(mixing, normal.covariance) * mixing, axis=1))
    ends = as_array(space.plain(normal.point))[:, None] + stderrs[:, None] * normal_scores(level, dtype)[None, :]
    at_edge = jnp.zeros(stderrs.shape, bool) if normal.at_edge is None else normal.at_edge
    statuses = status_where(at_edge, Status.AT_EDGE, status_where(~jnp.isfinite(stderrs), Status.UNDEFINED))
    return Answer(jax.vmap(space.constrain, 1, 1)(ends), first_fault(normal.status, statuses))


def _may_be_flat(target: Target, space: ParameterSpace) -> bool:
    """Whether it can be constant near the estimate alone, as a reliability is before a threshold."""
    if parameter_name(target):
        return False
    return target.link_scale(space.family) is None or not edges_of(space.family).moving.isdisjoint(space.free)


def normal_intervals(normal: NormalApproximation, targets: tuple[Target, ...], level: ScalarLike) -> Answer:
    """The estimate ± z standard errors for each target, wherever that may lie."""
    scores = normal_scores(level, normal.covariance.dtype)

    def interval(target: Target, _: Any) -> Answer:
        def value(point: Point) -> Scalar:
            return value_of(target, normal.space.at(point))

        stderr = delta_method(value, normal.point, normal.covariance).stderr
        ends = value(normal.point) + scores * stderr
        usable = jnp.all(jnp.isfinite(ends))
        if _may_be_flat(target, normal.space):
            usable &= (stderr != 0) | is_constant(value, normal.point, normal.covariance)
        defined = status_where(~usable, Status.UNDEFINED)
        return Answer(ends, first_fault(normal.status_of(LinkedTarget(normal.space, target)), defined))

    return map_alike(interval, targets)
