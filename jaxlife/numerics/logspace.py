"""Logarithms, and arithmetic on numbers held as logarithms.

XLA's CPU back end builds `log1p` and `expm1` from several transcendental calls, so the functions here use one
`log` or one `exp` and a polynomial. JAX 0.10 also takes a float64 `log` through a scalar library call, four
times slower than vector code. There, on the CPU alone, the log of an array is a rational function.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.numerics.tree import Real


def epsilon(like: Real) -> float:
    """The spacing of floats at 1, for the type of `like`."""
    return float(jnp.finfo(jnp.result_type(like, float)).eps)


def is_single(like: Real) -> bool:
    """Whether `like` has single precision."""
    return epsilon(like) > 1e-10


def polynomial(coefficients: Sequence[Real], x: Real) -> Real:
    """Horner's rule, with the constant term first. A long one is split by parity, into two chains that run at once."""
    if len(coefficients) > 7:
        return polynomial(coefficients[::2], x * x) + x * polynomial(coefficients[1::2], x * x)
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@functools.cache
def _pade(n: int) -> tuple[list[float], list[float]]:
    """R and Q of the [n/n] Padé approximant log(1 + f) = f - f² R(f) / Q(f)."""
    q = [Fraction(math.comb(n, k) * math.comb(2 * n - k, n), math.comb(2 * n, n)) for k in range(n + 1)]
    r = [sum(q[k - j] * Fraction((-1) ** j, j + 2) for j in range(k + 1)) for k in range(n)]
    return [float(c) for c in r], [float(c) for c in q]


def _rational_log(x: Array) -> Array:
    """The log in float64, to two units in the last place."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), np.float64) - 1
    r, q = (polynomial(coefficients, f) for coefficients in _pade(8))
    numerator = (exponent.astype(np.int32).astype(np.float64) * math.log(2) + f) * q - f * f * r
    # Ending on a division makes XLA store the result, where it would redo the polynomials in each consumer.
    return jnp.where((x > 0) & (x < np.inf), numerator, jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))) / q


@jax.custom_jvp
@jax.jit
def _vector_log(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_rational_log, default=jnp.log)


_vector_log.defjvp(lambda x, dx: (_vector_log(*x), dx[0] / x[0]))
_SCALAR_LOG = jax.__version_info__ < (0, 11)


def log(x: Real) -> Array:
    """The natural logarithm."""
    # A scalar is a parameter. XLA's own log compiles faster, and cancels against the `exp` that made it.
    return _vector_log(x) if _SCALAR_LOG and jnp.ndim(x) and jnp.result_type(x) == np.float64 else jnp.log(x)


def log_near_one(u: Real, excess: Real) -> Array:
    """log(u), given u - 1 as well, which restores the digits that u has lost where it is near 1."""
    # The `maximum` keeps XLA from cancelling this 1 against the one in u.
    return log(u) + jnp.where(jnp.abs(u - 1) < 0.3, excess - (jnp.maximum(u, 0) - 1), 0)


@jax.custom_jvp
def log1p(x: Real) -> Array:
    """log(1 + x)."""
    return log_near_one(1 + x, x)


log1p.defjvp(lambda x, dx: (log1p(*x), dx[0] / (1 + x[0])))


@jax.jit
def _decay(h: Array) -> tuple[Array, Array]:
    """exp(-h) and 1 - exp(-h) for h ≥ 0, both to full relative accuracy, from one exponential."""
    left = jnp.exp(-h)
    series = [(-1) ** k / math.factorial(k + 1) for k in range(6 if is_single(h) else 12)]
    return left, jnp.where(h < 0.25, h * polynomial(series, h), 1 - left)


@jax.jit
def _log1mexp(h: Array) -> Array:
    left, gone = _decay(h)
    return log_near_one(gone, -left)


@jax.custom_jvp
def log1mexp(h: Real) -> Array:
    """log(1 - exp(-h)) for h ≥ 0."""
    return _log1mexp(h)


@jax.custom_jvp
def _odds(h: Real) -> Array:
    left, gone = _decay(h)
    return left / gone


@_odds.defjvp
def _odds_jvp(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Array, Array]:
    odds = _odds(*primals)
    return odds, -odds * ((1 + odds) * tangents[0])


log1mexp.defjvp(lambda h, dh: (log1mexp(*h), _odds(*h) * dh[0]))


@jax.custom_jvp
def log1mexp_of_log(h: Real, log_h: Real) -> Array:
    """log(1 - exp(-h)), given log h as well.

    It stays right where h underflows or overflows. Derivatives go through `log_h`, in which all are bounded.
    """
    return jnp.where(h < epsilon(h), log_h, _log1mexp(h))


@jax.custom_jvp
def _elasticity(h: Real, log_h: Real) -> Array:
    """h / (exp(h) - 1), the derivative of log(1 - exp(-h)) in log h."""
    left, gone = _decay(h)
    return jnp.where(h < epsilon(h), 1, jnp.minimum(h, 1e3) * left) / jnp.where(h < epsilon(h), 1, gone)


@log1mexp_of_log.defjvp
def _log1mexp_of_log_jvp(primals: tuple[Real, Real], tangents: tuple[Real, Real]) -> tuple[Array, Array]:
    return log1mexp_of_log(*primals), _elasticity(*primals) * tangents[1]


@_elasticity.defjvp
def _elasticity_jvp(primals: tuple[Real, Real], tangents: tuple[Real, Real]) -> tuple[Array, Array]:
    q = _elasticity(*primals)
    return q, q * (1 - q - jnp.minimum(primals[0], 1e3)) * tangents[1]


@jax.custom_jvp
def softplus(x: Real) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


@jax.custom_jvp
def sigmoid(x: Real) -> Array:
    """1 / (1 + exp(-x)), with derivatives that keep their relative accuracy in both tails."""
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x < 0, small, 1) / (1 + small)


softplus.defjvp(lambda x, dx: (softplus(*x), sigmoid(*x) * dx[0]))
sigmoid.defjvp(lambda x, dx: (sigmoid(*x), sigmoid(*x) * sigmoid(-x[0]) * dx[0]))
