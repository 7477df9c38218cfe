"""The least of a function over the ways to share out whole units among stages.

The best plan often lies at a corner or on an edge of the simplex, and the relaxed problem can have several minima.
So the search descends from several starts, and every corner competes with what the descents find.
"""

import heapq
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.backend.jit import bounded_jit

if TYPE_CHECKING:
    import optax

Removals = tuple[int, ...]
Estimate = Callable[[Array, Array], Array]  # of removals and a step's number; a differentiable pytree, perhaps noisy

_STEPS = 80
_CORNERS = 2  # how many of the best corners a descent starts near
_POLISHED = 4  # how many of the best candidates the local search starts from


class Problem(NamedTuple):
    """An objective in real-valued removals."""

    value: Callable[[np.ndarray], Array]  # always the same for the same removals
    estimate: Estimate
    dtype: np.dtype
    patience: int = 0  # how many more plans to try around the best ones, once no single transfer helps


def minimise(problem: Problem, spare: int, stages: int) -> Removals:
    """The best removals found. No transfer of 1, 2, 4, ... or all of one stage's removals to another improves them."""
    known: dict[Removals, float] = {}

    def value(plan: Removals) -> float:
        if plan not in known:
            result = float(problem.value(np.array(plan, problem.dtype)))
            known[plan] = np.inf if np.isnan(result) else result
        return known[plan]

    # Among equals the latest removals come first, because they end the test soonest.
    corners = [tuple(spare * (i == stage) for i in range(stages)) for stage in reversed(range(stages))]
    if spare == 0 or stages == 1:
        return corners[0]
    tolerance = 500 * float(np.finfo(problem.dtype).eps)
    best_corners = sorted(corners, key=value)[:_CORNERS]
    even, ends = np.full(stages, 1 / stages), np.add(corners[0], corners[-1]) / (2 * spare)
    starts = [even, *(0.8 * near + 0.2 * even for near in (ends, *np.divide(best_corners, spare)))]
    rounded = [whole_removals(_relax(problem, spare, *start), spare) for start in enumerate(starts)]
    candidates = sorted(dict.fromkeys([*rounded, *best_corners]), key=value)[:_POLISHED]
    polished = [_polish(value, plan, tolerance) for plan in candidates]
    found = _improved(value, corners[0], polished, tolerance)
    _explore(value, known, problem.patience)
    return _polish(value, _improved(value, found, list(known), tolerance), tolerance)


def _optimizer() -> "optax.GradientTransformation":
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.5, _STEPS, alpha=0.05), b1=0.7, b2=0.9, eps=1e-12)


def _relax(problem: Problem, spare: int, number: int, shares: np.ndarray) -> np.ndarray:
    """The shares of the spare units at which a descent ends. `number` gives it its own random numbers."""
    logits = np.log(shares).astype(problem.dtype)
    state = jax.device_get(_optimizer().init(logits))
    for step in range(number * _STEPS, (number + 1) * _STEPS):
        logits, state = jax.device_get(_advance(problem.estimate, spare, logits, state, np.uint32(step)))
    return np.exp(logits - logits.max())


@bounded_jit
def _advance(
    estimate: Estimate, spare: Array, logits: Array, state: "optax.OptState", step: Array
) -> tuple[Array, "optax.OptState"]:
    level, gradient = jax.value_and_grad(lambda u: estimate(spare * jax.nn.softmax(u), step))(logits)
    gradient = gradient / jnp.abs(level)
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its count of steps with floats
        updates, state = _optimizer().update(jnp.where(jnp.all(jnp.isfinite(gradient)), gradient, 0), state)
    return logits + updates.astype(logits.dtype), state


def whole_removals(shares: np.ndarray, spare: int) -> Removals:
    """Whole removals in these proportions. Rounding their running total moves no number at risk by more than 1/2."""
    totals = np.cumsum(shares, dtype=np.float64)
    return tuple(np.diff(np.rint(spare * totals / totals[-1]), prepend=0).astype(int).tolist())


def _polish(value: Callable[[Removals], float], plan: Removals, tolerance: float) -> Removals:
    """Make the best transfer from each stage in turn, until none helps."""
    while True:
        before = plan
        for source in range(len(plan)):
            plan = _improved(value, plan, _transfers(plan, source), tolerance)
        if plan == before:
            return plan


def _explore(value: Callable[[Removals], float], known: dict[Removals, float], patience: int) -> None:
    """Add to the known plans by every transfer from the best one not yet explored, even if none of them helps.

    The variance of one target can be least along a whole surface of real plans. The whole plans that lie nearest to
    that surface are then far from one another.
    """
    enough, waiting = len(known) + patience, sorted((result, plan) for plan, result in known.items())
    while waiting and len(known) < enough:
        _, plan = heapq.heappop(waiting)
        for other in (other for source in range(len(plan)) for other in _transfers(plan, source)):
            if other not in known and len(known) < enough:
                heapq.heappush(waiting, (value(other), other))


def _transfers(plan: Removals, source: int) -> Iterable[Removals]:
    held = plan[source]
    for amount in sorted({held, *(1 << power for power in range(held.bit_length()))} - {0}):
        for sink in range(len(plan)):
            if sink != source:
                moved = list(plan)
                moved[source], moved[sink] = held - amount, plan[sink] + amount
                yield tuple(moved)


def _improved(
    value: Callable[[Removals], float], plan: Removals, others: Iterable[Removals], tolerance: float
) -> Removals:
    """The best of the others, if it beats the plan by more than rounding error."""
    best = min(others, key=value, default=plan)
    return best if value(best) + tolerance * abs(value(best)) < value(plan) else plan
