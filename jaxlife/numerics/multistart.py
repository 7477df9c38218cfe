"""The best of several Newton searches, with restarts if the first find no maximum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.numerics.arrays import Count, CountLike, Flag, epsilon, select, stack
from jaxlife.numerics.derivatives import Function
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.newton import MAX_STEPS, NewtonResult, newton, no_result
from jaxlife.numerics.xla import compute_flags_once, packed

_RESTART_STEPS = 100  # a restart that needs more would hold up a whole block of replications


class Starts(NamedTuple):
    """Where to search from. `reserve(i)` is the i-th of `restarts` further points."""

    first: list[Vector]
    reserve: Callable[[Count], Vector] | None = None
    restarts: int = 0
    has_pole: bool = False  # the function is expected to be unbounded at a boundary, and a local maximum is wanted


def multistart(function: Function, starts: Starts, max_steps: CountLike = MAX_STEPS, **options: Any) -> NewtonResult:
    """The highest maximum found from the starts, or the reason why there is none.

    A search that runs off to a boundary higher than every maximum shows that these are only local. With fewer steps
    than MAX_STEPS there are no restarts, and a search that needs them reports that it used all its steps.
    """
    function, width = lax.stop_gradient(function), len(starts.first)

    def search(points: list[Vector], limit: CountLike) -> NewtonResult:
        if width == 1:
            return newton(function, points[0], limit, **options)
        return _best(jax.vmap(lambda point: newton(function, point, limit, **options))(stack(points)), starts.has_pole)

    if (reserve := starts.reserve) is None:
        return search(starts.first, max_steps)

    # The first round runs inside the same loop as the restarts, so that Newton's method is compiled once.
    def wanted(state: tuple[Count, Count, Array]) -> Flag:
        return state[0] < state[1]

    def next_round(state: tuple[Count, Count, Array]) -> tuple[Count, Count, Array]:
        done, rounds, best = state
        others = [reserve(jnp.clip((done - 1) * width + i, 0, starts.restarts - 1)) for i in range(width)]
        limit = jnp.where(done == 0, max_steps, _RESTART_STEPS)
        limit *= wanted(state).astype(limit.dtype)  # under vmap, finished lanes idle
        found = search(select(done == 0, starts.first, others), limit)
        restart = (done == 0) & (found.status != 0) & (max_steps >= MAX_STEPS)
        rounds = jnp.where(restart, 1 + -(-starts.restarts // width), rounds)
        better = _betters(found, unpack(best), starts.has_pole) | (done == 0)
        return done + 1, rounds, jnp.where(compute_flags_once(better, done + 1, best.dtype), packed(found)[0], best)

    nothing = no_result(starts.first[0])
    first, unpack = packed(nothing)
    best = unpack(lax.while_loop(wanted, next_round, (nothing.steps, nothing.steps + 1, first))[2])
    return best._replace(steps=jnp.where(best.status != 0, max_steps, best.steps))


def _heights(results: NewtonResult, has_pole: bool, any_found: Flag) -> Any:
    """What ranks the results. A maximum wins a tie, to within rounding, against a search that did not converge."""
    found, values = results.status == 0, results.value
    if has_pole:
        return jnp.where(found | ~any_found, values, -np.inf)
    return values + jnp.where(found, 1e3 * epsilon(values) * (1 + jnp.abs(values)), 0)


def _betters(new: NewtonResult, old: NewtonResult, has_pole: bool) -> Flag:
    any_found = (new.status == 0) | (old.status == 0)
    return _heights(new, has_pole, any_found) > _heights(old, has_pole, any_found)


def _best(results: NewtonResult, has_pole: bool) -> NewtonResult:
    index = lax.argmax(_heights(results, has_pole, jnp.any(results.status == 0)), 0, np.int32)
    return jax.tree.map(lambda column: column[index], results)._replace(steps=jnp.max(results.steps))
