"""A Newton-Raphson maximiser with a trust region, driven by autodiff.

It works in coordinates in which a change of 1 is a large one, such as logarithms, on a function with the scale of a
log-likelihood. Nothing here has derivatives: `with_implicit_derivatives` adds them.
"""

import functools
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.backend.barriers import compute_flags_once, optimization_barrier
from jaxlife.backend.simplify import simplified, with_shared_work_stored
from jaxlife.core.arrays import Count, CountLike, Flag, Scalar, epsilon, is_single, select
from jaxlife.core.status import Code, Status, status_where
from jaxlife.numerics.derivatives import Function, value_grad_hessian
from jaxlife.numerics.linalg import ArrayFactors, Factors, Symmetric, factor
from jaxlife.numerics.points import P, Point, as_point, distance, elementwise, in_form_of, max_norm, total

MAX_STEPS = 300
_FIRST_RADIUS, _MAX_RADIUS = 2, 16
_FAR = 8.0  # a coordinate that has moved this far from its start, a factor of 3,000, is on its way out
_STEADY_RISE = 0.02  # a function that still gains this much for each unit out there is unbounded
_ROUNDING = 100  # the rounding error of a sum over the rows, in units of its last place
# Below this predicted gain, rounding may hide the actual one. The value may then seem to fall by `_HIDDEN_LOSS`.
_SMALL_GAIN, _HIDDEN_LOSS = 1e-3, 0.01
_SINGLE_FLOOR, _DOUBLE_FLOOR = 1e-3, 1e-7
_SHARPEST_BEND = 100  # the curvature of a ridge's own path. It is near 1, or near a Weibull's shape
_ON_PLATEAU = -1


class NewtonResult(NamedTuple, Generic[P]):
    """Where a search ended."""

    point: P
    value: Scalar
    curvature: Symmetric  # minus the Hessian
    status: Code
    steps: Count  # one more than the limit, if that cut it short


class _Iterate(NamedTuple):
    point: Point
    value: Scalar
    curvature: Symmetric
    step: Point  # Newton's
    gain: Scalar  # what that step is predicted to add; infinite where the function is not concave


class _StepTests(NamedTuple):
    accepted: Flag
    concave: Flag
    converged: Flag
    flat: Flag


class _State(NamedTuple):
    best: _Iterate
    radius: Scalar
    value_before_far: Scalar
    passes: Count  # how many iterates in a row have passed the test of convergence, or _ON_PLATEAU
    steps: Count


def newton(
    function: Function,
    start: P,
    max_steps: CountLike = MAX_STEPS,
    tolerance: float = 0.0,
    polish: bool = False,
    exact_gradients: bool = False,
    to_beat: Scalar | None = None,
) -> NewtonResult[P]:
    """Maximise a function from `start`.

    The search converges when the function is firmly concave and the Newton step is below `tolerance`. That last step
    is taken too, so the error is near the square of the tolerance. With `polish`, the value and the curvature are
    those of the final point and not of the one before it. With `exact_gradients`, float32 trusts as small a curvature
    as float64 does. A search that has gone far, and is still below the value `to_beat`, is abandoned.
    """
    function, origin = lax.stop_gradient((function, as_point(start)))
    function, eps = simplified(function, origin), epsilon(origin[0])
    tolerance = tolerance or min(eps ** (1 / 3), 2e-3)
    passes_needed = 2 if polish else 1

    def unfinished(state: _State) -> Flag:
        going = (state.passes < passes_needed) & (state.passes != _ON_PLATEAU) & (state.radius > eps**0.75)
        if to_beat is None:
            return going
        return going & ((state.best.value >= to_beat) | (distance(state.best.point, origin) < 2 * _FAR))

    def running(state: _State) -> Flag:
        return unfinished(state) & (state.steps < max_steps)

    def advance(state: _State) -> _State:
        # One evaluation a step, accepted or not, keeps the program small and the elements of a batch in step.
        steps, length = state.steps + 1, max_norm(state.best.step)
        fraction = jnp.minimum(1, state.radius / length)
        point = elementwise(lambda u, d: u + fraction * d, state.best.point, state.best.step)
        trial, tests = _try_point(function, point, state.best, tolerance, exact_gradients)
        tests = compute_flags_once(tests, steps, trial.value.dtype)
        accepted = _State(
            best=trial._replace(gain=jnp.where(tests.concave, trial.gain, np.inf)),
            radius=jnp.clip(2 * fraction * length, state.radius, _MAX_RADIUS),
            value_before_far=jnp.where(distance(point, origin) < _FAR, trial.value, state.value_before_far),
            passes=jnp.where(tests.flat, _ON_PLATEAU, jnp.where(tests.converged, state.passes + 1, 0)),
            steps=steps,
        )
        # If the step that polishes a converged point is rejected, that point stands as it is.
        rejected = state._replace(radius=fraction * length / 4, passes=state.passes * 2, steps=steps)
        return select(tests.accepted, accepted, rejected)

    first = _first_state(origin)
    many_sums = to_beat is not None and isinstance(origin, tuple) and len(origin) > 2  # and many steps, to repay it
    step = with_shared_work_stored(advance, first) if many_sums else simplified(advance, first, last_derivative=True)
    end = lax.while_loop(running, step, first)
    best, converged = end.best, end.passes >= passes_needed
    point = elementwise(lambda u, d: jnp.where(converged, u + d, u), best.point, best.step)
    status = status_where(converged, Status.OK, _why_not(end, distance(best.point, origin)))
    return NewtonResult(
        in_form_of(start, point), best.value, best.curvature, status, end.steps + unfinished(end).astype(np.int32)
    )


def _try_point(
    function: Function, point: Point, best: _Iterate, tolerance: float, exact_gradients: bool
) -> tuple[_Iterate, _StepTests]:
    rounding, floor = _ROUNDING * epsilon(best.value), _DOUBLE_FLOOR if exact_gradients else curvature_floor(best.value)
    if isinstance(point, tuple) and len(point) > 1:  # each entry of the Hessian has its own copy of the constant work
        function, point = optimization_barrier((function, point))
    value, gradient, curvature = value_grad_hessian(function, point)
    factors = factor(curvature, floor)
    step = factors.solve(gradient)
    gain = total(elementwise(jnp.multiply, gradient, step)) / 2

    margins = (pivot - rounding * entry for pivot, entry in zip(factors.pivots, factors.diagonal, strict=True))
    least_curvature = functools.reduce(jnp.minimum, map(jnp.min, margins))
    concave = least_curvature > floor
    singular = jnp.abs(least_curvature) <= floor + rounding * total(factors.divisors)

    # Close to the top, a smaller predicted gain is the evidence of progress.
    no_loss = value > best.value - _HIDDEN_LOSS - rounding * jnp.abs(value)
    flat = singular & ~concave & (gain < floor / 10)
    settled = flat if exact_gradients else flat & (distance(point, best.point) < tolerance)
    closer = (concave | settled) & (best.gain < _SMALL_GAIN) & (gain < best.gain) & no_loss
    isolated = _is_isolated(factors, gradient, least_curvature, rounding)
    tests = _StepTests(
        accepted=jnp.isfinite(value + gain + total(factors.pivots)) & ((value > best.value) | closer),
        concave=concave,
        converged=concave & isolated & (max_norm(step) < tolerance) & (gain < 1e3 * tolerance**2),
        flat=flat,
    )
    return _Iterate(point, value, curvature, step, gain), tests


def _is_isolated(factors: Factors | ArrayFactors, gradient: Point, least_pivot: Scalar, rounding: float) -> Flag | bool:
    """Whether the least curvature is real. Beside a level ridge that bends, it is a multiple of the gradient."""
    if len(gradient) == 1:
        return True
    # A pivot overstates the least eigenvalue if the ridge runs almost across its axis. Inverse iteration does not.
    least = jnp.minimum(least_pivot, 1 / max_norm(factors.solve(elementwise(jnp.ones_like, gradient))))
    pairs = zip(jax.tree.leaves(gradient), factors.diagonal, strict=True)
    beyond_rounding = (jnp.abs(g) - rounding * entry for g, entry in pairs)
    return least > _SHARPEST_BEND * functools.reduce(jnp.maximum, map(jnp.max, beyond_rounding))


def _why_not(end: _State, travelled: Scalar) -> Code:
    """The status of a search that did not converge."""
    flat = end.passes == _ON_PLATEAU
    rising = (end.best.value - end.value_before_far > _STEADY_RISE * (travelled - _FAR + 2)) & ~flat
    far_out = status_where(rising, Status.UNBOUNDED, Status.NO_MAXIMUM)
    nearby = status_where(flat, Status.NO_MAXIMUM, Status.NOT_CONVERGED)
    return status_where(jnp.isfinite(end.best.value), status_where(travelled > _FAR, far_out, nearby), Status.UNDEFINED)


def _first_state(origin: Point) -> _State:
    """A state whose step is zero, so that the loop's first evaluation is at the start."""
    zero = jnp.zeros_like(origin[0])
    none = zero.astype(np.int32)
    if isinstance(origin, tuple):
        identity: Symmetric = tuple(tuple(zero + int(i == j) for j in range(i + 1)) for i in range(len(origin)))
    else:
        identity = zero + jnp.eye(origin.size, dtype=zero.dtype)
    no_step = elementwise(lambda u: jnp.broadcast_to(zero, u.shape), origin)
    best = _Iterate(origin, zero - np.inf, identity, no_step, zero + np.inf)
    return _State(best, zero + _FIRST_RADIUS, zero, none, none)


def no_result(start: Point) -> NewtonResult:
    """The result of a search of no steps, which any other betters."""
    state = _first_state(as_point(start))
    return NewtonResult(
        start, state.best.value, state.best.curvature, state.steps + Status.UNDEFINED.value, state.steps
    )


def curvature_floor(like: Scalar) -> float:
    """The least curvature that rounding error cannot fake: a standard error of 3,000 (30 in float32)."""
    return _SINGLE_FLOOR if is_single(like) else _DOUBLE_FLOOR
