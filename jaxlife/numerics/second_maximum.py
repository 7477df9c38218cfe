"""Looking along a line for a further maximum of a function of one coordinate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.core.arrays import Count, Flag, Scalar
from jaxlife.numerics.derivatives import Function
from jaxlife.numerics.newton import NewtonResult

# The basin of a higher maximum reaches more than half of the way to a lower one, so doubling distances fall into it.
_STANDARD_ERRORS = np.outer([-1, 1], 2.0 ** np.arange(10)).ravel()
_FARTHEST = 64.0  # a logarithm that has moved farther overflows in many formulas
_LEAST_RISE = 0.01  # over the distance from the maximum. Less is a plateau, or rounding error


def rising_point(function: Function, maximum: NewtonResult, rank: Count) -> tuple[Scalar, Flag]:
    """A point where the function is higher than at a maximum or rises away from it, and whether there is one.

    `rank` counts such points from the highest down.
    """
    (centre,), ((curvature,),) = maximum.point, maximum.curvature
    offsets = jnp.clip(_STANDARD_ERRORS.astype(centre.dtype) * lax.rsqrt(curvature), -_FARTHEST, _FARTHEST)
    values, rises = jax.vmap(lambda offset: jax.jvp(lambda u: function((u,)), (centre + offset,), (offset,)))(offsets)
    rising = jnp.isfinite(values + rises) & ((rises > _LEAST_RISE) | (values > maximum.value + _LEAST_RISE))
    values = jnp.where(rising, values, -np.inf)
    chosen = rising & (jnp.sum(values[None, :] > values[:, None], axis=1, dtype=np.int32) == rank)
    return centre + jnp.max(jnp.where(chosen, offsets, -_FARTHEST)), jnp.any(chosen) & (maximum.status == 0)
