"""Elementary functions as polynomials, for where XLA's own are slow on a CPU."""

import functools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.backend.jaxprs import open_jaxpr
from jaxlife.backend.modes import is_on_vectors
from jaxlife.backend.options import OLD_XLA
from jaxlife.core.arrays import Scalar, Values, ValuesLike, economised, polynomial

_LOG_2 = 22713 / 32768, 1.4286068203094173e-06  # a part whose multiples are exact, and the rest


def log(x: ValuesLike) -> Values:
    """The natural logarithm. On a CPU, JAX 0.10 takes that of a float64 array in scalar calls, four times slower."""
    return _vector_log(x) if OLD_XLA and is_worth_a_polynomial(x) else jnp.log(x)


def log_of_total(x: Scalar) -> Scalar:
    """`log` of a scalar that is no parameter. A study's `vmap` makes a vector of it."""
    return log(optimization_barrier(x[None]))[0] if is_on_vectors(x[None]) else log(x)


def is_worth_a_polynomial(x: ValuesLike) -> bool:
    """A scalar is a parameter. For it XLA's own log compiles faster, and cancels against the `exp` that made it."""
    return bool(jnp.ndim(x)) and jnp.result_type(x) == np.float64


def log1p_of_fraction(x: Values) -> Values:
    """log(1 + x) for x in [0, 1], as 2 atanh(s) with s = x / (2 + x). It takes a third of the operations of `log1p`."""
    return twice_atanh(x / (2 + x))


def twice_atanh(s: Values) -> Values:
    """For s within a third of zero."""
    return s * polynomial(_atanh_series(), s * s)


@functools.cache
def _atanh_series() -> list[float]:
    """Of 2 atanh(s) / s in s²."""
    return economised([2 / (2 * k + 1) for k in range(20)], 0, 1 / 9, 11)


def bounded_exp(x: Values) -> Values:
    """exp(x) for x below 709. On a CPU's vectors it takes two thirds of the time of XLA's own, which divides."""
    return optimization_barrier(_polynomial_exp(x)) if is_on_vectors(x) else jnp.exp(x)


@jax.custom_jvp
def _polynomial_exp(x: Values) -> Values:
    power, r, ratio = exp_in_parts(x)
    return power * (1 + r * ratio)


def exp_in_parts(x: Values) -> tuple[Values, Values, Values]:
    """A power of two, an r within log(2) / 2 of zero, and expm1(r) / r. In float64, exp(x) is that power · exp(r)."""
    x = jnp.clip(x, -709, 709)  # at the lower end, the bits of the power are those of zero
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG_2[0] - k * _LOG_2[1]
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(k + (2.0**52 + 1023), np.int64) << 52, np.float64)
    return power, r, polynomial(_expm1_series(), r)


_polynomial_exp.defjvp(lambda x, dx: (_polynomial_exp(*x), _polynomial_exp(*x) * dx[0]))


@functools.cache
def _expm1_series() -> list[float]:
    """Of expm1(r) / r."""
    return economised([1 / math.factorial(k + 1) for k in range(18)], -math.log(2) / 2, math.log(2) / 2, 11)


def sin_pi(x: Values) -> Values:
    """sin(πx), in vector code. On a CPU, XLA takes sines in scalar calls, five times slower."""
    x -= 2 * jnp.floor(x / 2 + 0.5)
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(14)]
    return x * polynomial(series, x * x)


@jax.custom_jvp
def arctan(x: Values) -> Values:
    """By the sine of half the angle. XLA's own costs a study its wide vectors, as `compile_for_cpu` explains."""
    x = jnp.clip(x, -1e17, 1e17)
    secant = jnp.sqrt(1 + x * x)
    return 2 * jnp.arcsin(x * lax.rsqrt(2 * secant * (secant + 1)))


arctan.defjvp(lambda x, dx: (arctan(*x), dx[0] / (1 + x[0] ** 2)))


@jax.custom_jvp
@jax.jit
def _vector_log(x: Values) -> Values:
    return lax.platform_dependent(x, cpu=_rational_log, default=jnp.log)


_vector_log.defjvp(lambda x, dx: (_vector_log(*x), dx[0] / x[0]))


def is_vector_log(program: ClosedJaxpr) -> bool:
    """Whether a traced call is one of `log` on a vector. Under `vmap`, one on more axes may also move them."""
    info, ranks = open_jaxpr(program).debug_info, {value.ndim for value in (*program.in_avals, *program.out_avals)}
    return ranks == {1} and info.func_name == "_vector_log" and info.func_filename == __file__


@functools.cache
def _pade(n: int) -> tuple[list[float], list[float]]:
    """R and Q of the [n/n] Padé approximant log(1 + f) = f - f² R(f) / Q(f)."""
    q = [Fraction(math.comb(n, k) * math.comb(2 * n - k, n), math.comb(2 * n, n)) for k in range(n + 1)]
    r = [sum(q[k - j] * Fraction((-1) ** j, j + 2) for j in range(k + 1)) for k in range(n)]
    return [float(c) for c in r], [float(c) for c in q]


def _rational_log(x: Values) -> Values:
    """The log in float64, to two units in the last place."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), np.float64) - 1
    r, q = (polynomial(coefficients, f) for coefficients in _pade(8))
    numerator = (exponent.astype(np.int32).astype(np.float64) * math.log(2) + f) * q - f * f * r
    # Ending on a division makes XLA store the result, where it would redo the polynomials in each consumer.
    return jnp.where((x > 0) & (x < np.inf), numerator, jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))) / q
