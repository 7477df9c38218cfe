"""A safeguarded Newton-Raphson maximiser, driven by autodiff and differentiated implicitly."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.numerics.logspace import epsilon, is_single
from jaxlife.numerics.smallmatrix import Triangle, Vector, factor
from jaxlife.numerics.status import Status, flag
from jaxlife.numerics.tree import Real, select, stored

MAX_STEPS = 300
_FAR = 8.0  # a coordinate that has moved this far from its start, a factor of 3,000, is on its way out

Objective = Callable[[Vector], Array]  # also a pytree, whose leaves are what a solution is differentiated by


class Peak(NamedTuple):
    """Where a search ended."""

    point: Vector
    value: Array
    curvature: Triangle  # minus the Hessian
    status: Array
    steps: Array


class _Search(NamedTuple):
    point: Vector  # the best point so far, and what is known there
    value: Array
    curvature: Triangle
    step: Vector
    gain: Array  # what a full step is predicted to add; infinite where the objective is not concave
    radius: Array
    value_when_far: Array
    settled: Array  # how many points in a row have passed the convergence test; -1 on a plateau
    steps: Array


def expand(objective: Objective, point: Vector) -> tuple[Array, Vector, Triangle]:
    """The value, the gradient and minus the Hessian.

    Each entry is differentiated in its own two coordinates, so whatever does not depend on them costs nothing,
    and XLA merges what the entries have in common.
    """

    def partial(function: Callable[[Vector], Any], i: int) -> Callable[[Vector], Any]:
        return lambda u: jax.jvp(lambda v: function((*u[:i], v, *u[i + 1 :])), (u[i],), (jnp.ones_like(u[i]),))

    slopes, curvature = [], []
    for i in range(len(point)):
        entries = [partial(partial(objective, i), j)(point) for j in range(i + 1)]
        value, slope = entries[-1][0]
        slopes.append(slope)
        curvature.append(tuple(-second for _, (_, second) in entries))
    return value, tuple(slopes), tuple(curvature)


def search(
    objective: Objective, start: Vector, limit: Real = MAX_STEPS, tolerance: float | None = None, polish: bool = False
) -> Peak:
    """Climb from `start`, in coordinates where a change of 1 is a large one, such as logarithms.

    The search converges when the objective is firmly concave and the Newton step is below `tolerance`.
    That last step is taken too, so the error is near the square of the tolerance. With `polish`, the value
    and curvature are those of the final point and not of the one before it. Nothing here has derivatives:
    `attach` adds them.
    """
    objective, start = lax.stop_gradient((objective, start))
    eps, floor = epsilon(start[0]), curvature_floor(start[0])
    enough = tolerance or min(eps ** (1 / 3), 2e-3)
    needed = 2 if polish else 1

    def travelled(point: Vector) -> Array:
        return _size(tuple(u - u0 for u, u0 in zip(point, start, strict=True)))

    def running(s: _Search) -> Array:
        return (s.steps < limit) & (s.settled < needed) & (s.settled >= 0) & (s.radius > eps**0.75)

    def advance(s: _Search) -> _Search:
        # One evaluation a step, accepted or not, keeps the program small and the lanes of a batch in step.
        length = _size(s.step)
        fraction = jnp.minimum(1, s.radius / length)
        point = tuple(u + fraction * d for u, d in zip(s.point, s.step, strict=True))
        # XLA would hoist each entry's copy of the constant work out of the loop, and then fail to merge the copies.
        held = lax.optimization_barrier((objective, point)) if len(point) > 1 else (objective, point)
        value, slopes, curvature = expand(*held)
        factors = factor(curvature, floor)
        step = factors.solve(slopes)
        gain: Real = sum(g * d for g, d in zip(slopes, step, strict=True)) / 2
        margins = [pivot - 100 * eps * row[-1] for pivot, row in zip(factors.pivots, curvature, strict=True)]
        least = functools.reduce(jnp.minimum, margins)
        concave = least > floor

        # Close to the top, rounding hides the gain in value, and a smaller predicted gain is the evidence.
        closer = concave & (s.gain < 1e-3) & (gain < s.gain) & (value > s.value - 0.01 - 100 * eps * jnp.abs(value))
        better = jnp.isfinite(value + gain + sum(factors.pivots)) & ((value > s.value) | closer)
        passes = concave & (_size(step) < enough) & (gain < 1e3 * enough**2)
        flat = (jnp.abs(least) <= floor + 100 * eps * sum(factors.divisors)) & ~concave & (gain < floor / 10)
        # The four tests travel as one stored number, or XLA would work them all out for each field of the state.
        tests = (better, better & concave, better & passes, better & flat)
        code = stored(sum(test.astype(gain.dtype) * 2**i for i, test in enumerate(tests)), s.steps + 1)
        better, concave, passes, flat = code > 0, (code == 3) | (code == 7), code == 7, code == 9
        accepted = _Search(
            point=point,
            value=value,
            curvature=curvature,
            step=step,
            gain=jnp.where(concave, gain, np.inf),
            radius=jnp.clip(2 * fraction * length, s.radius, 16),
            value_when_far=jnp.where(travelled(point) < _FAR, value, s.value_when_far),
            settled=jnp.where(flat, -1, jnp.where(passes, s.settled + 1, 0)),
            steps=s.steps + 1,
        )
        rejected = s._replace(radius=fraction * length / 4, settled=s.settled * 2, steps=s.steps + 1)
        return select(better, accepted, rejected)

    zero, count = jnp.zeros_like(start[0]), jnp.zeros((), np.int32)
    identity = tuple(tuple(zero + (i == j) for j in range(i + 1)) for i in range(len(start)))
    still = tuple(zero for _ in start)
    first = _Search(start, zero - np.inf, identity, still, zero + np.inf, zero + 2, zero, count, count)
    end = lax.while_loop(running, advance, first)

    converged, flat, distance = end.settled >= needed, end.settled < 0, travelled(end.point)
    rising = (end.value - end.value_when_far > 0.02 * (distance - _FAR + 2)) & ~flat
    status = flag(flat, Status.NO_MAXIMUM, Status.NOT_CONVERGED)
    status = flag(distance > _FAR, flag(rising, Status.UNBOUNDED, Status.NO_MAXIMUM), status)
    status = flag(converged, Status.OK, flag(jnp.isfinite(end.value), status, Status.UNDEFINED))
    point = tuple(jnp.where(converged, u + d, u) for u, d in zip(end.point, end.step, strict=True))
    return Peak(point, end.value, end.curvature, status, end.steps)


def curvature_floor(like: Real) -> float:
    """The least curvature that rounding error cannot fake: a standard error of 3,000 (30 in float32)."""
    return 1e-3 if is_single(like) else 1e-7


def _size(vector: Vector) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, vector))


@jax.custom_jvp
def _solution(objective: Objective, point: Vector) -> Vector:
    return point


@_solution.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    # The implicit function theorem. The rule calls `_solution` itself, so that it applies again at every order.
    objective, point = primals[0], _solution(*primals)
    _, drift = jax.jvp(lambda f: gradient(f, point), (objective,), (tangents[0],))
    return point, factor(expand(objective, point)[2]).solve(drift)


def attach(objective: Objective, peak: Peak) -> Peak:
    """Give the point of a maximum its derivatives in the leaves of the objective."""
    return peak._replace(point=_solution(objective, peak.point))


def gradient(objective: Objective, point: Vector) -> Vector:
    """The gradient, in forward mode."""

    def along(i: int) -> Array:
        return jax.jvp(lambda v: objective((*point[:i], v, *point[i + 1 :])), (point[i],), (jnp.ones_like(point[i]),))[
            1
        ]

    return tuple(along(i) for i in range(len(point)))


@jax.custom_jvp
def _known(objective: Objective, point: Vector, value: Array, curvature: Triangle) -> tuple[Array, Triangle]:
    return value, curvature


@_known.defjvp
def _known_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda f, u: expand(f, u)[::2], primals[:2], tangents[:2])


def attach_curvature(objective: Objective, peak: Peak) -> Peak:
    """Give the value and the curvature of an attached peak their derivatives too. Unused, they cost nothing."""
    value, curvature = _known(objective, peak.point, peak.value, peak.curvature)
    return peak._replace(value=value, curvature=curvature)
