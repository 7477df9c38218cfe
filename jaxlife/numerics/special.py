"""Special functions in log space, accurate in both tails and differentiable to any order."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from jaxlife.backend.barriers import barrier_on_vectors
from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Values, ValuesLike, epsilon, is_single, polynomial
from jaxlife.numerics.logspace import log1mexp, log1p, log_near_one

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


@jax.jit
def log_gamma(a: ValuesLike) -> Values:
    """log Γ(a) for a > 0, by Stirling's series after a shift.

    JAX's own has derivatives that take seconds to compile; these are a few arithmetic operations.
    """
    small = a < 10
    b = jnp.where(small, a, 1)
    pair = b * (b + 9)
    shift = log(b) + log((b + 9) * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20))
    z = jnp.where(small, a + 10, a)
    return (z - 0.5) * log(z) - z + LOG_SQRT_2PI + _stirling_remainder(z) - jnp.where(small, shift, 0)


def _stirling_remainder(z: Values) -> Values:
    series, inverse = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156], 1 / z
    return inverse * polynomial(series, inverse * inverse)


@jax.jit
def log_beta(a: ValuesLike, b: ValuesLike) -> Values:
    """log B(a, b). Beside a large shape, log Γ(a + b) and its own log Γ would cancel."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    near, far = jnp.where(large < 10, large, 1), jnp.where(large < 10, 10, large)
    rise = small * (log(far) - 1) + (far + small - 0.5) * log1p(small / far)
    rise += _stirling_remainder(far + small) - _stirling_remainder(far)
    return log_gamma(small) - jnp.where(large < 10, log_gamma(near + small) - log_gamma(near), rise)


def log_incomplete_gamma(a: ValuesLike, x: ValuesLike, log_x: ValuesLike) -> tuple[Values, Values, Values]:
    """log P(a, x), log Q(a, x) and log(x f / Q), with f the standard gamma density.

    Below x = 2 a power series gives P. Above it, the smaller tail is x f times the integral over s > 0 of
    exp(±a s - x (exp(±s) - 1)), which falls monotonically and suits Gauss-Legendre nodes for any a.
    Nothing iterates, so autodiff gives every derivative in the shape.
    """
    log_norm = log_gamma(a)
    log_density_kernel = a * log_x - x - log_norm
    a, x, log_x = jnp.broadcast_arrays(a, x, log_x)
    dtype, near = x.dtype, x < 2
    upper = (x >= a) & ~near

    k = np.arange(1, 15 if is_single(x) else 25)
    coefficients = np.array([(-1.0) ** j / math.factorial(j) for j in k.tolist()], dtype)
    k = k.astype(dtype)[(None,) * x.ndim]
    powers = jnp.exp(k * jnp.where(near, log_x, 0)[..., None])
    series = jnp.sum(coefficients[(None,) * x.ndim] * powers / (a[..., None] + k), axis=-1)
    from_series = a * log_x - (log_norm + log(a)) + log1p(a * series)

    sign = jnp.where(upper, 1, -np.ones((), dtype))
    far_a, far_x = jnp.where(near, 3, a), jnp.where(near, 2, jnp.minimum(x, jnp.finfo(dtype).max ** 0.9))
    log_integral = log(_tail_integral(sign * (far_x - far_a), far_x, sign))

    smaller = jnp.minimum(jnp.where(near, from_series, log_density_kernel + log_integral), -(epsilon(x) ** 2))
    larger = log1mexp(-smaller)
    log_q = jnp.where(upper, smaller, larger)
    return jnp.where(upper, larger, smaller), log_q, jnp.where(upper, -log_integral, log_density_kernel - log_q)


def _tail_integral(gap: Values, x: Values, sign: Values) -> Values:
    """The integral over s > 0 of exp(-gap s - x (exp(sign s) - 1 - sign s))."""
    depth = -math.log(epsilon(x)) + 1
    g, y = lax.stop_gradient((gap, x))
    end = 2 * depth / (g + jnp.hypot(g, jnp.sqrt(2 * depth * y)))
    for _ in range(2):  # Newton's method for the point where the integrand has fallen by `depth`
        rise = jnp.expm1(sign * end)
        end -= (g * end + y * (rise - sign * end) - depth) / (g + y * sign * rise)
    nodes, weights = (v.astype(x.dtype)[(None,) * x.ndim] for v in np.polynomial.legendre.leggauss(32))
    s = end[..., None] * ((nodes + 1) / 2)
    signed = sign[..., None] * s
    exponent = gap[..., None] * s + x[..., None] * (jnp.expm1(signed) - signed)
    return end * jnp.sum(weights / 2 * jnp.exp(-exponent), axis=-1)


_MILLS_FROM = {False: 35.0, True: 12.0}  # in double and single precision


def _mills_ratio(z: ValuesLike) -> Values:
    """Φ(z) / φ(z), far in the left tail."""
    return polynomial([1.0, -1.0, 3.0, -15.0, 105.0, -945.0, 10395.0], 1 / (z * z)) / -z


@jax.custom_jvp
def log_ndtr(z: ValuesLike) -> Values:
    """The log of the standard normal CDF."""
    edge = _MILLS_FROM[is_single(z)]
    smaller = 0.5 * special.erfc(jnp.abs(z) / math.sqrt(2))
    mills = _mills_ratio(z)
    lower = log(jnp.where(z < -edge, mills, smaller)) - jnp.where(z < -edge, z * z / 2 + LOG_SQRT_2PI, 0)
    return jnp.where(z < 0, lower, log1p(-smaller))


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[ValuesLike], tangents: tuple[ValuesLike]) -> tuple[Values, Values]:
    (z,) = primals
    value = log_ndtr(z)
    far = z < -_MILLS_FROM[is_single(z)]  # there the two logs are too large to be subtracted
    slope = jnp.exp(jnp.where(far, 0, -z * z / 2 - LOG_SQRT_2PI - value))
    return value, jnp.where(far, 1 / _mills_ratio(jnp.where(far, z, -1)), slope) * tangents[0]


@jax.custom_jvp
def ndtri_of_log(log_p: ValuesLike) -> Values:
    """The normal quantile of exp(log_p) ≤ 1/2, also where that probability underflows."""
    edge = -70.0 if is_single(log_p) else -600.0
    square = -2 * jnp.minimum(log_p, edge)
    z = -jnp.sqrt(square - log(square) - 2 * LOG_SQRT_2PI)
    for _ in range(2):
        z += (log_ndtr(z) - log_p) / (z + 1 / z)
    return jnp.where((log_p < edge) & (log_p > -np.inf), z, special.ndtri(jnp.exp(log_p)))


@ndtri_of_log.defjvp
def _ndtri_of_log_jvp(primals: tuple[ValuesLike], tangents: tuple[ValuesLike]) -> tuple[Values, Values]:
    z = ndtri_of_log(*primals)
    return z, jnp.exp(primals[0] + z * z / 2 + LOG_SQRT_2PI) * tangents[0]


@jax.custom_jvp
def x_minus_log1p(x: ValuesLike) -> Values:
    """x - log(1 + x) for x ≥ 0, without the cancellation near zero."""
    s = x / (2 + x)
    series = polynomial([2 / (2 * k + 3) for k in range(4 if is_single(x) else 10)], s * s)
    return jnp.where(x < 0.4, s * (x - s * s * series), x - log(1 + x))


x_minus_log1p.defjvp(lambda x, dx: (x_minus_log1p(*x), x[0] / (1 + x[0]) * dx[0]))


@jax.custom_jvp
def log_erlang_cdf(x: ValuesLike, log_x: ValuesLike) -> Values:
    """log(1 - (1 + x) exp(-x)), from one `exp` and one `log`. Derivatives go through `log_x`."""
    decay = jnp.exp(-x)
    left = (1 + jnp.minimum(x, 1e3)) * decay
    series = polynomial([1 / math.factorial(k + 2) for k in range(7 if is_single(x) else 13)], x)
    value = log_near_one(barrier_on_vectors(jnp.where(x < 0.5, x * x * series * decay, 1 - left)), -left)
    return barrier_on_vectors(jnp.where(x < epsilon(x), 2 * log_x - math.log(2), value))


@log_erlang_cdf.defjvp
def _log_erlang_cdf_jvp(
    primals: tuple[ValuesLike, ValuesLike], tangents: tuple[ValuesLike, ValuesLike]
) -> tuple[Values, Values]:
    (x, log_x), value = primals, log_erlang_cdf(*primals)
    return value, jnp.exp(2 * log_x - x - value) * tangents[1]


@jax.custom_jvp
def invert_x_minus_log1p(h: ValuesLike) -> Values:
    """The x ≥ 0 with x - log(1 + x) = h."""
    p = jnp.sqrt(2 * h)
    x = h + log1p(h + p / (1 + p / 6))  # within 0.3% everywhere
    # One step of the inverse Taylor series, to fifth order in the relative error s.
    t = (h - x_minus_log1p(x)) / x
    s = t / x
    terms = [1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5)), -1 / 2 + t * (5 / 6 - t * 13 / 12), 5 / 8 - t * 7 / 4, -7 / 8]
    x += (1 + x) * t * (1 - s * polynomial(terms, s))
    return jnp.where((h > 0) & (h < np.inf), x, h)


@invert_x_minus_log1p.defjvp
def _invert_jvp(primals: tuple[ValuesLike], tangents: tuple[ValuesLike]) -> tuple[Values, Values]:
    x = invert_x_minus_log1p(*primals)
    return x, (1 + 1 / x) * tangents[0]
