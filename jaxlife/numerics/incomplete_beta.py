"""The regularised incomplete beta function in log space, differentiable to any order in all its arguments."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Values, epsilon, select
from jaxlife.numerics.logspace import log1mexp
from jaxlife.numerics.special import log_beta

_DEPTH, _SHALLOWER = 96, 80  # pairs of terms. The fraction needs a few times the square root of the smaller shape


@jax.jit
def log_incomplete_beta(a: Values, b: Values, log_x: Values, log_y: Values) -> tuple[Values, Values]:
    """log I(x; a, b) and the log of its complement, where y = 1 - x. Both are NaN if the fraction has not converged.

    The continued fraction (DLMF 8.17.22) is summed from a fixed depth, on the side of the mean where it converges.
    """
    log_kernel = a * log_x + b * log_y - log_beta(a, b)
    a, b, log_x, log_y = jnp.broadcast_arrays(a, b, log_x, log_y)
    lower = log_x < log((a + 1) / (a + b + 2))
    p, q, log_z = select(lower, (a, b, log_x), (b, a, log_y))
    z = jnp.exp(log_z)

    def step(tails: tuple[Values, Values], m: Values | np.ndarray) -> tuple[tuple[Values, Values], None]:
        odd = -(p + m) * (p + q + m) * z / ((p + 2 * m) * (p + 2 * m + 1))
        even = (m + 1) * (q - m - 1) * z / ((p + 2 * m + 1) * (p + 2 * m + 2))
        deep, shallow = (1 + odd / (1 + even / tail) for tail in tails)
        return (deep, lax.stop_gradient(jnp.where(m < _SHALLOWER, shallow, 1))), None

    (fraction, check), _ = lax.scan(step, (jnp.ones_like(z),) * 2, np.arange(_DEPTH, dtype=z.dtype)[::-1])
    converged = jnp.abs(check / fraction - 1) < epsilon(z) ** 0.5
    direct = jnp.where(converged, jnp.minimum(log_kernel - log(p * fraction), -(epsilon(z) ** 2)), np.nan)
    return select(lower, (direct, log1mexp(-direct)), (log1mexp(-direct), direct))
