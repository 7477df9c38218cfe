"""Profile-likelihood intervals, for any target.

Whatever is added to the log-likelihood, if it depends on the target alone then the maximum of the sum lies on the
target's profile. So no parameter is ever solved for: a spring pulls the target towards a chosen value, Newton's
method finds where it comes to rest, and the tension that is left is the slope of the profile there. That slope
gives a Newton step on the root of the deviance, which is nearly a straight line, towards the normal quantile.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.decision.targets import Target
from jaxlife.inference.optimum import Optimum
from jaxlife.inference.wald import Linked, normal_scores, steepest
from jaxlife.numerics.logspace import epsilon
from jaxlife.numerics.newton import search
from jaxlife.numerics.smallmatrix import Vector
from jaxlife.numerics.status import Status, answer, first_fault, flag
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, select

_MAX_STAGES = 150
_MAX_STEPS = 100  # of each search
_SLACK = 0.2  # the spring's give, in standard errors. A stiffer one makes a narrow, curved valley, which is slow
_FAR = 12.0  # a coordinate must move this far before a level profile is taken to stay level

_RUNNING, _CROSSED, _AT_LIMIT, _ENDLESS, _TURNED, _POLE, _STUCK = np.arange(7, dtype=np.int32)


class _Pulled(Node):
    """The objective, with the target pulled to `aim` units from `origin` and `tension` to hold it there."""

    linked: Linked
    origin: Real
    unit: Real
    aim: Real
    tension: Real
    slack: Real

    def stretch(self, u: Vector) -> Array:
        return (self.linked(u) - self.origin) / self.unit - self.aim

    def __call__(self, u: Vector) -> Array:
        stretch = self.stretch(u)
        return self.linked.model(u) + stretch * (self.tension - stretch / (2 * self.slack**2))


class _Station(NamedTuple):
    """A point of the profile. Its unit is measured on the spot, since a plain function may span many decades."""

    point: Vector
    value: Array  # the target, with the sign that makes it rise along this side
    unit: Array  # its standard error here
    stride: Array  # how far the coordinates move for one unit
    drop: Array  # of the objective below its maximum
    tension: Array  # the slope of the drop, per unit


class _Walk(NamedTuple):
    here: _Station
    start: Vector  # the last proper maximum: a search could not come back from a plateau
    inside: Array  # the values between which the end is known to lie
    outside: Array
    reach: Array  # the longest move to try, in the coordinates
    slack: Array
    outcome: Array
    stages: Array


def profile_interval(optimum: Optimum, target: Target, level: Real) -> tuple[Array, Array]:
    """The two ends and their status, as a pure function. The ends are NaN unless the status is OK.

    The objective is the optimum's own: the likelihood, or the product of spacings. Where the profile never falls
    to the cut-off, the end is that of the target's range. The ends have first derivatives, and refuse higher ones.
    """
    dtype = float_dtype(optimum.peak.point)
    linked = Linked(optimum.model, cast(target, dtype))
    scores, top = normal_scores(level, dtype), optimum.model(optimum.peak.point)
    frozen = lax.stop_gradient((linked, optimum.peak.point, optimum.covariance(), top))

    def end(score: Array) -> tuple[Array, Array]:
        here, outcome = _walk(*frozen, lax.stop_gradient(score), optimum.status == 0)
        # One more Newton step, from quantities that can be differentiated: the envelope theorem.
        shortfall = score**2 / 2 - (top - optimum.model(here.point))
        step = jnp.where(outcome == _CROSSED, here.unit / jnp.where(outcome == _CROSSED, here.tension, 1), 0)
        value = linked(here.point) + jnp.sign(score) * step * shortfall
        return jnp.where(outcome == _ENDLESS, jnp.where(score < 0, -np.inf, np.inf).astype(dtype), value), outcome

    ends, outcomes = jax.vmap(end)(scores)
    status = first_fault(
        optimum.status,
        flag(~jnp.isfinite(linked(optimum.peak.point)) | jnp.any(outcomes == _TURNED), Status.UNDEFINED),
        flag(jnp.any(outcomes == _POLE), Status.UNBOUNDED),
        flag(jnp.any((outcomes == _RUNNING) | (outcomes == _STUCK) | jnp.isnan(ends)), Status.NOT_CONVERGED),
    )
    return answer(linked.undo(_first_order_only(ends)), status), status


@jax.custom_jvp
def _first_order_only(x: Array) -> Array:
    return x


@jax.custom_jvp
def _unit_slope(x: Array) -> Array:
    return jnp.ones_like(x)


@_unit_slope.defjvp
def _refuse_second_order(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise ValueError("a profile interval has first derivatives only; use method='wald' for higher ones.")


_first_order_only.defjvp(lambda x, dx: (_first_order_only(*x), _unit_slope(*x) * dx[0]))


def _walk(
    linked: Linked, peak: Vector, covariance: Array, top: Array, score: Array, wanted: Array
) -> tuple[_Station, Array]:
    """Follow the profile from the peak until the root of the deviance is `score`, on the side of its sign."""
    side, goal, eps = jnp.sign(score), jnp.abs(score), epsilon(top)
    floats = np.finfo(top.dtype)
    span, least = math.log(floats.max), float(floats.tiny) / eps**2
    enough = eps ** (1 / 3) * goal + 4 * eps * jnp.abs(top)

    def station(point: Vector, tension: Array) -> _Station:
        unit, move = steepest(linked, point, covariance)
        value, drop = side * linked(point), top - linked.model(point)
        return _Station(point, value, unit, jnp.max(jnp.abs(move)), drop, tension * unit)

    def distance(a: Vector, b: Vector) -> Array:
        return jnp.max(jnp.abs(jnp.stack(a) - jnp.stack(b)))

    def advance(walk: _Walk) -> _Walk:
        here = walk.here
        root = jnp.sqrt(2 * jnp.maximum(here.drop, 0))
        slope = jnp.where(root > goal / 100, here.tension / root, 1)
        longest = walk.reach / here.stride
        aim = jnp.where(slope > 0, (goal - root) / slope, np.inf)
        low, high = ((value - here.value) / here.unit for value in (walk.inside, walk.outside))
        aim = jnp.where(((aim > low) & (aim < high)) | (high == np.inf), aim, (low + high) / 2)
        aim = jnp.clip(aim, -longest, longest)
        tension = jnp.maximum(slope, 0) * jnp.maximum(root + slope * aim, 0)
        # Near a pole of the target the unit is huge, and a spring as loose as that would not hold it.
        grip = jnp.clip(jnp.maximum(first.unit / here.unit, jnp.abs(aim)), eps**0.2, 1)
        slack = walk.slack * grip / jnp.maximum(slope, 1)

        pulled = _Pulled(linked, side * here.value, side * here.unit, aim, tension, slack)
        rest = search(pulled, walk.start, _MAX_STEPS)
        stretch = pulled.stretch(rest.point)
        there = station(rest.point, (tension - stretch / slack**2) / here.unit)

        # Any point above the cut-off belongs to the interval. One below it rules values out only if nothing better
        # exists at its value: at a maximum, or on a plateau where another parameter has run to its boundary.
        proper = rest.status == Status.OK.value
        best = proper | (rest.status == Status.NO_MAXIMUM.value)
        within = there.drop < goal**2 / 2
        usable = jnp.isfinite(there.value + there.drop + there.unit) & (best | (within & (there.value >= here.value)))
        crossed = best & (jnp.abs(there.drop - goal**2 / 2) < enough) & (there.tension > 0)

        growth = there.unit / first.unit
        stalled = within & (distance(there.point, here.point) < eps**0.6) & (aim > 1e-3)
        level = (distance(there.point, peak) > _FAR) & (
            there.tension * span < (goal**2 / 2 - there.drop) * there.stride
        )
        overflowing = distance(there.point, peak) > 0.8 * span
        open_ended = within & (level | overflowing) & (walk.outside == np.inf)
        saturated = (there.unit <= jnp.maximum(eps * jnp.abs(there.value), least)) & (growth < 1)
        beyond_floats = linked.covers_line & (linked.undo(side * there.value) == linked.undo(side * np.inf))
        outcome = jnp.select(
            [
                ~best & (there.drop < -enough),
                ~usable,
                crossed,
                (open_ended & (growth > 0.1)) | (stalled & (growth > 1e3)) | (within & beyond_floats),
                (within & saturated) | (stalled & (growth < 1e-3)) | (open_ended & (growth < eps)),
            ],
            [_POLE, _RUNNING, _CROSSED, _ENDLESS, _AT_LIMIT],
            _RUNNING,
        )
        moved = _Walk(
            here=there,
            start=select(proper, there.point, walk.start),
            inside=jnp.where(within, jnp.maximum(there.value, walk.inside), walk.inside),
            outside=jnp.where(within, jnp.where(there.value < walk.outside, walk.outside, np.inf), there.value),
            reach=jnp.where(within, jnp.minimum(2 * walk.reach, span / 8), walk.reach),
            slack=jnp.clip(walk.slack * jnp.where(stretch * aim < -(aim**2) / 2, 0.3, 1.5), _SLACK / 30, _SLACK),
            outcome=outcome,
            stages=walk.stages + 1,
        )
        reach = jnp.abs(aim) * here.stride / 4
        # Against a pole of the target, as where a mean stops existing, no step is short enough.
        blocked = jnp.where((here.unit > 1e3 * first.unit) & (walk.outside == np.inf), _ENDLESS, _STUCK)
        stuck = jnp.where((outcome == _RUNNING) & ~(reach > eps**0.5), blocked, outcome)
        return select(usable, moved, walk._replace(reach=reach, outcome=stuck, stages=walk.stages + 1))

    zero = jnp.zeros_like(top)
    first = station(peak, zero)
    # A target with no slope is either constant, as a fixed parameter is, or cannot be followed.
    constant = linked.is_constant(peak, covariance)
    outcome = jnp.where(first.unit > 0, _RUNNING, jnp.where(constant, _AT_LIMIT, _STUCK))
    outcome = jnp.where(wanted & jnp.isfinite(first.value), outcome, _STUCK)
    walk = _Walk(first, peak, first.value, zero + np.inf, zero + 2, zero + _SLACK, outcome, jnp.zeros((), np.int32))
    walk = lax.while_loop(lambda walk: (walk.outcome == _RUNNING) & (walk.stages < _MAX_STAGES), advance, walk)
    # A target that turns back inside the region has a second branch, which may hold the other end.
    beyond = side * linked(tuple(2 * u - u0 for u, u0 in zip(walk.here.point, peak, strict=True)))
    turned = (walk.outcome == _AT_LIMIT) & (beyond < walk.here.value - (walk.here.value - first.value) / 100)
    return walk.here, jnp.where(turned, _TURNED, walk.outcome)
