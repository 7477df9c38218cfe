"""Arithmetic on numbers held as logarithms.

XLA's CPU back end builds `log1p` and `expm1` from several transcendental calls, so the functions here use one
`log` or one `exp` and a polynomial.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.backend.barriers import barrier_on_vectors, optimization_barrier
from jaxlife.backend.elementary import (
    bounded_exp,
    exp_in_parts,
    is_worth_a_polynomial,
    log,
    log1p_of_fraction,
    log_of_total,
    twice_atanh,
)
from jaxlife.backend.modes import is_on_vectors
from jaxlife.core.arrays import (
    Column,
    Scalar,
    Values,
    ValuesLike,
    economised,
    epsilon,
    is_concrete,
    is_single,
    polynomial,
)
from jaxlife.numerics.rows import Rows

SERIES_RANGE = 0.25
_MOST_FACTORS = 256  # each is above a quarter, so their product cannot underflow


def log_near_one(u: ValuesLike, excess: ValuesLike) -> Values:
    """log(u), given u - 1 as well, which restores the digits that u has lost where it is near 1."""
    # The `maximum` keeps XLA from cancelling this 1 against the one in u.
    return log(u) + jnp.where(jnp.abs(u - 1) < 0.3, excess - (jnp.maximum(u, 0) - 1), 0)


@jax.custom_jvp
def log1p(x: ValuesLike) -> Values:
    """log(1 + x)."""
    return log_near_one(1 + x, x)


log1p.defjvp(lambda x, dx: (log1p(*x), dx[0] / (1 + x[0])))


def small_expm1(x: Values) -> Values:
    """exp(x) - 1, for x within SERIES_RANGE of zero. Beyond that the plain difference is accurate."""
    return x * polynomial([1 / math.factorial(k + 1) for k in range(6 if is_single(x) else 12)], x)


@jax.jit
def _decay(h: Values) -> tuple[Values, Values]:
    """exp(-h) and 1 - exp(-h) for h ≥ 0, both to full relative accuracy, from one exponential."""
    left = bounded_exp(-h)
    return left, jnp.where(h < SERIES_RANGE, -small_expm1(-h), 1 - left)


@jax.jit
def _log1mexp(h: Values) -> Values:
    left, gone = _decay(h)
    return log_near_one(barrier_on_vectors(gone), -left)


@jax.custom_jvp
def log1mexp(h: ValuesLike) -> Values:
    """log(1 - exp(-h)) for h ≥ 0."""
    return _log1mexp(h)


@jax.custom_jvp
def _odds(h: ValuesLike) -> Values:
    left, gone = _decay(h)
    return left / gone


@_odds.defjvp
def _odds_jvp(primals: tuple[ValuesLike], tangents: tuple[ValuesLike]) -> tuple[Values, Values]:
    odds = _odds(*primals)
    return odds, -odds * ((1 + odds) * tangents[0])


log1mexp.defjvp(lambda h, dh: (log1mexp(*h), _odds(*h) * dh[0]))


@jax.custom_jvp
def log1mexp_of_log(h: ValuesLike, log_h: ValuesLike) -> Values:
    """log(1 - exp(-h)), given log h as well.

    It stays right where h underflows or overflows. Derivatives go through `log_h`, in which all are bounded.
    """
    return jnp.where(h < epsilon(h), log_h, _log1mexp(h))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_mean_decay(h: Values, log_h: Values, order: int = 0) -> Values:
    """log((1 - exp(-h)) / h) for h in [0, 1], or a derivative of it in log h, to full relative accuracy."""
    series = [1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800] if is_single(h) else _log_mean_decay_series()
    return h * (h * polynomial([term * (2 * k + 2) ** order for k, term in enumerate(series)], h * h) - 0.5)


log_mean_decay.defjvp(lambda order, h, dh: (log_mean_decay(*h, order), log_mean_decay(*h, order + 1) * dh[1]))


@functools.cache
def _log_mean_decay_series() -> list[float]:
    """The coefficients of log(sinh(h / 2) / (h / 2)) / h², as a polynomial in h²."""
    ratio, logs = [Fraction(1, 4**k * math.factorial(2 * k + 1)) for k in range(21)], [Fraction()]
    for n in range(1, len(ratio)):
        logs.append(ratio[n] - sum((k * logs[k] * ratio[n - k] for k in range(n)), Fraction()) / n)
    return economised([float(term) for term in logs[1:]], 0, 4, 9)


def log1mexp_total(counts: Column) -> Callable[[Rows], Scalar]:
    """What gives Σ count · log(1 - exp(-h)) to a small absolute error, for rows at (h, log h) with these counts."""
    few = is_on_vectors(counts) and counts.size <= _MOST_FACTORS
    return _log_of_product if few and is_concrete(counts) and np.isin(counts, (0, 1)).all() else _sum_of_logs


def _sum_of_logs(rows: Rows) -> Scalar:
    return rows.total(lambda at: log1mexp_of_log(*at))


@jax.custom_jvp
def _log_of_product(rows: Rows) -> Scalar:
    """One logarithm serves all rows of single units. A small h is taken out of its factor, so that none is small."""
    (h, log_h), present = rows.at, rows.counts != 0
    power, r, ratio = exp_in_parts(-h)
    # The sign of a factor tells that its h was taken out.
    factors = optimization_barrier(jnp.where(present, jnp.where(power >= 1, -ratio, 1 - power - power * r * ratio), 1))
    return jnp.sum(jnp.where(factors < 0, log_h, 0)) + log_of_total(jnp.abs(jnp.prod(factors)))


_log_of_product.defjvp(lambda rows, tangents: jax.jvp(_sum_of_logs, rows, tangents))


@jax.custom_jvp
def _elasticity(h: ValuesLike, log_h: ValuesLike) -> Values:
    """h / (exp(h) - 1), the derivative of log(1 - exp(-h)) in log h."""
    left, gone = _decay(h)
    return jnp.where(h < epsilon(h), 1, jnp.minimum(h, 1e3) * left) / jnp.where(h < epsilon(h), 1, gone)


@log1mexp_of_log.defjvp
def _log1mexp_of_log_jvp(
    primals: tuple[ValuesLike, ValuesLike], tangents: tuple[ValuesLike, ValuesLike]
) -> tuple[Values, Values]:
    return log1mexp_of_log(*primals), _elasticity(*primals) * tangents[1]


@_elasticity.defjvp
def _elasticity_jvp(
    primals: tuple[ValuesLike, ValuesLike], tangents: tuple[ValuesLike, ValuesLike]
) -> tuple[Values, Values]:
    q = _elasticity(*primals)
    return q, q * (1 - q - jnp.minimum(primals[0], 1e3)) * tangents[1]


@jax.custom_jvp
def softplus(x: ValuesLike) -> Values:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + (log1p_of_fraction if is_worth_a_polynomial(x) else log1p)(jnp.exp(-jnp.abs(x)))


@jax.custom_jvp
def sigmoid(x: ValuesLike) -> Values:
    """1 / (1 + exp(-x)), with derivatives that keep their relative accuracy in both tails."""
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x < 0, small, 1) / (1 + small)


@jax.custom_jvp
def log1p_of_log(x: Values, log_x: Values) -> Values:
    """log(1 + x) for a float64 x ≥ 0, given log x as well, through which derivatives go. It needs no `exp` or `log`."""
    large = x > 1
    return jnp.where(large, log_x, 0) + twice_atanh(jnp.where(large, 1, x) / jnp.where(large, 2 * x + 1, 2 + x))


log1p_of_log.defjvp(lambda x, dx: (log1p_of_log(*x), sigmoid(x[1]) * dx[1]))
softplus.defjvp(lambda x, dx: (softplus(*x), sigmoid(*x) * dx[0]))
sigmoid.defjvp(lambda x, dx: (sigmoid(*x), sigmoid(*x) * sigmoid(-x[0]) * dx[0]))


def log_minus(log_p: Values, log_complement: Values) -> Values:
    """log(-log P). Where P rounds to 1, it is log(1 - P)."""
    rounded = log_complement < math.log(epsilon(log_p))
    return jnp.where(rounded, log_complement, log(-jnp.where(rounded, -1, log_p)))


def weighted_log(weight: ValuesLike, logarithm: ValuesLike) -> Values:
    """weight · logarithm, where zero times infinity is zero."""
    return jnp.where((weight == 0) & jnp.isinf(logarithm), 0, logarithm) * weight
