"""The range of a target that declares no scale, found by moving the parameters as far as they go.

A value says nothing of its range: a hazard of 1e-5 is no probability, and a difference of 3 may become negative. So
each end is sought by a coordinate search, in steps from the small to the huge. An end counts as a limit only if the
target levels off there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.distributions.parameters import declarations
from jaxlife.inference.linked import LinkedTarget
from jaxlife.models.space import ParameterSpace, positions
from jaxlife.numerics.arrays import Scalar, epsilon, is_single
from jaxlife.targets import Target

_STEPS = 14
_ROUNDS = 3  # each moves one coordinate: a mixture's reliability needs two to reach 0
# The target is looked at again at these multiples of the whole move. It has levelled off if it changes between them
# by less than `_LEVEL` of its whole change; one that grows linearly changes by a tenth.
_SHORT_OF, _BEYOND, _LEVEL = 0.9, 1.5, 0.01


class Range(NamedTuple):
    """Each field holds the lower side and then the upper."""

    limits: Float[Array, "2"]  # infinite where the target has none
    reached: Float[Array, "2"]  # the most extreme values that it was seen to take


def find_range(target: Target, template: Any, dist: Any, dtype: np.dtype) -> Range:
    """The range of a target as the template's free parameters vary. The search starts from those of `dist`."""
    target, template, dist = lax.stop_gradient((target, template, dist))
    space = ParameterSpace.of(template, dtype)
    linked, start = LinkedTarget(space, target), jnp.stack(space.point_of(dist.params))
    moves, rounds = _moves(space, start), min(start.size, _ROUNDS)

    def side(sign: Scalar) -> tuple[Scalar, Scalar]:
        def advance(best: Array, trials: Array) -> tuple[Array, Array]:
            # One call serves the search and, in a last round without moves, the look along the way that it came.
            along = start + (best - start) * np.array([[0], [1], [_SHORT_OF], [_BEYOND]], dtype)
            points = jnp.concatenate([along, best + trials])
            values = sign * jax.vmap(lambda point: linked(tuple(jnp.unstack(point))))(points)
            # What has cancelled to rounding error is zero. Followed further, it would grow into either sign.
            cancelled = jnp.abs(values) < 1e3 * epsilon(start) * jnp.abs(values[0])
            values = jnp.where(cancelled, 0, values)
            merit = jnp.where(jnp.isnan(values), -np.inf, values).at[2:4].set(-np.inf)
            return points[1 + jnp.argmax(merit[1:])], values[:4]

        _, seen = lax.scan(advance, start, jnp.stack([moves] * rounds + [0 * moves]))
        first, extreme, short_of, beyond = seen[-1]
        tolerance = _LEVEL * (extreme - first)
        level = (extreme - short_of < tolerance) & ~(jnp.abs(beyond - extreme) > tolerance)
        limit = jnp.fmax(extreme, beyond)
        for round_number in (sign, 0 * sign):  # 1 and 0, which a power law approaches but does not reach
            limit = jnp.where(jnp.abs(limit - round_number) <= jnp.abs(limit - short_of), round_number, limit)
        # A ratio of tail probabilities becomes 0 / 0 before it levels off, but it keeps its sign.
        limit = jnp.where(level, limit, jnp.where(extreme <= 0, 0, np.asarray(np.inf, dtype)))
        return sign * limit, sign * jnp.where(level, limit, extreme)

    return Range(*jax.vmap(side)(np.array([-1, 1], dtype)))


def _moves(space: ParameterSpace, start: Float[Array, " size"]) -> Float[Array, "moves size"]:
    """Steps along each axis, both ways: in the log of a bounded parameter, and in multiples of a real one."""
    declared, places = declarations(space.family), positions(space.family, space.free)
    real = np.concatenate([np.full(places[n].size, declared[n].high == np.inf == -declared[n].low) for n in space.free])
    in_logs = np.geomspace(1 / 64, 25 if is_single(start) else 128, _STEPS, dtype=start.dtype)[:, None]
    multiples = np.geomspace(1e-3, 1e10, _STEPS, dtype=start.dtype)[:, None]
    lengths = jnp.where(real, multiples * jnp.where(start == 0, 1, jnp.abs(start)), in_logs)
    steps = (lengths[:, :, None] * np.eye(start.size, dtype=start.dtype)).reshape(-1, start.size)
    return jnp.concatenate([steps, -steps])
