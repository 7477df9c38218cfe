"""The least of a function over the ways to share out whole units among stages.

The best plan often lies at a corner or on an edge of the simplex, and the relaxed problem can have several minima.
So the search descends from several starts, and every corner competes with what the descents find.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

Removals = tuple[int, ...]

_STEPS = 80
_CORNERS = 2  # how many of the best corners a descent starts near
_POLISHED = 4  # how many of the best candidates the local search starts from


class Problem(NamedTuple):
    """An objective in real-valued removals."""

    value: Callable[[np.ndarray], Any]  # always the same for the same removals
    estimate: Callable[[Array, Array], Array]  # of the removals and a step's number; differentiable, perhaps noisy
    dtype: np.dtype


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
    rounded = [whole_removals(shares, spare) for shares in _relax(problem, spare, starts)]
    candidates = sorted(dict.fromkeys([*rounded, *best_corners]), key=value)[:_POLISHED]
    polished = [_polish(value, plan, tolerance) for plan in candidates]
    return _improved(value, corners[0], polished, tolerance)


def _relax(problem: Problem, spare: int, starts: list[np.ndarray]) -> list[np.ndarray]:
    """The shares of the spare units at which a descent from each start ends."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.5, _STEPS, alpha=0.05), b1=0.7, b2=0.9, eps=1e-12)

    @jax.jit
    def advance(logits: Array, state: Any, index: Array) -> tuple[Array, Any]:
        level, slope = jax.value_and_grad(lambda u: problem.estimate(spare * jax.nn.softmax(u), index))(logits)
        slope = slope / jnp.abs(level)
        updates, state = optimizer.update(jnp.where(jnp.all(jnp.isfinite(slope)), slope, 0), state)
        return logits + updates, state

    ends = []
    for number, start in enumerate(starts):
        logits = np.log(start).astype(problem.dtype)
        state = jax.device_get(optimizer.init(logits))
        for step in range(_STEPS):
            logits, state = jax.device_get(advance(logits, state, np.uint32(number * _STEPS + step)))
        ends.append(np.exp(logits - logits.max()))
    return ends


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


def _transfers(plan: Removals, source: int) -> Iterable[Removals]:
    held = plan[source]
    for amount in sorted({held, *(1 << power for power in range(held.bit_length()))} - {0}):
        for sink in range(len(plan)):
            if sink != source:
                yield tuple(count + amount * ((i == sink) - (i == source)) for i, count in enumerate(plan))


def _improved(
    value: Callable[[Removals], float], plan: Removals, others: Iterable[Removals], tolerance: float
) -> Removals:
    """The best of the others, if it beats the plan by more than rounding error."""
    best = min(others, key=value, default=plan)
    return best if value(best) + tolerance * abs(value(best)) < value(plan) else plan
