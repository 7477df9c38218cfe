"""Stochastic descent on the average, or the largest, of several noisy risks."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.core.arrays import select

if TYPE_CHECKING:
    import optax

Risks = Callable[[Array, Array], tuple[Array, Array]]  # (point, key) -> each risk, and each one's gradient

# The worst case is the saddle point of Σ weight · risk. A risk's log weight is the running sum of its relative
# excess, which makes the largest risks equal in the end, plus a multiple of its last excess, which damps the
# circling that the sum alone would cause. The largest of the noisy risks would have a biased gradient.
_SUM_GAIN, _LAST_GAIN, _LEAST_LOG_WEIGHT = 0.5, 5.0, -10.0


class Path(NamedTuple):
    """A row for each step of a descent."""

    points: np.ndarray
    objectives: np.ndarray
    gradients: np.ndarray  # as a share of the objective
    taken: np.ndarray  # false where the gradient was not finite, and the point stayed

    def tail(self) -> "Path":
        """The last third, without the steps that were not taken."""
        start = 2 * len(self.taken) // 3
        return Path(*(column[start:][self.taken[start:]] for column in self))

    def has_settled(self) -> bool:
        """Whether the gradient over the last third is within its noise, or below 1% of the objective a unit."""
        gradients = self.tail().gradients
        if len(gradients) < max(5, 0.3 * len(self.taken)):
            return False
        noise = gradients.std(axis=0, ddof=1) / np.sqrt(len(gradients))
        return bool(np.all(np.abs(gradients.mean(axis=0)) <= 0.01 + 4 * noise))


class _State(NamedTuple):
    point: Array
    optimizer: "optax.OptState"
    level: Array  # the recent size of the objective; zero before the first step
    log_weights: Array
    excess: Array


def default_optimizer(steps: int) -> "optax.GradientTransformation":
    """Adam, with a short memory and a step that falls from 0.15 to nearly nothing."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.15, steps, alpha=0.01), b1=0.7, b2=0.95)


def descend(
    risks: Risks,
    count: int,
    start: np.ndarray,
    key: Array,
    steps: int,
    optimizer: "optax.GradientTransformation",
    worst_case: bool,
    check_first: Callable[[np.ndarray, np.ndarray], None],
) -> Path:
    """Descend on `count` risks, with one compilation. `check_first` sees the first risks and their gradients."""
    import optax

    @jax.jit
    def advance(state: _State, index: Array) -> tuple[_State, tuple[Array, ...], tuple[Array, Array]]:
        values, gradients = risks(state.point, jax.random.fold_in(key, index))
        # The weights and the level come from earlier steps, so they are independent of this step's noise.
        weights = jax.nn.softmax(state.log_weights + _LAST_GAIN * state.excess)
        objective = jnp.max(values) if worst_case else jnp.mean(values)
        level = jnp.where(state.level > 0, state.level, jnp.abs(objective))
        gradient = jnp.sum(weights[:, None] * gradients, axis=0) / level
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its count of steps with floats
            updates, inner = optimizer.update(gradient, state.optimizer, state.point)
        excess = jnp.clip((values - objective) / level, -1, 0) * float(worst_case)
        log_weights = state.log_weights + _SUM_GAIN * excess
        log_weights = jnp.maximum(log_weights - jnp.max(log_weights), _LEAST_LOG_WEIGHT)
        point = optax.apply_updates(state.point, updates)
        moved = _State(point, inner, 0.8 * level + 0.2 * jnp.abs(objective), log_weights, excess)
        taken = jnp.isfinite(objective + jnp.sum(gradient))
        return select(taken, moved, state), (state.point, objective, gradient, taken), (values, gradients)

    zeros = np.zeros(count, start.dtype)
    first = _State(jnp.asarray(start), optimizer.init(start), jnp.zeros((), start.dtype), *jnp.asarray([zeros, zeros]))
    state, rows = jax.tree.map(np.asarray, first), []
    for index in range(steps):
        state, row, raw = jax.device_get(advance(state, np.uint32(index)))
        if index == 0:
            check_first(*raw)
        rows.append(row)
    return Path(*map(np.stack, zip(*rows, strict=True)))
