"""Everything a family needs, from nothing but its log survival function or log CDF."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logform import Quantity, replay
from jaxlife.numerics.logspace import epsilon, is_single, log
from jaxlife.numerics.quadrature import alternating
from jaxlife.numerics.roots import find_root, value_and_slope
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tree import Real, float_dtype

MEAN_NODES = (161, 2561)  # for a smooth formula, and for a user's, which may have kinks
MANY_STARTS = 48


def survival(dist: Any, t: Points) -> Tail:
    """The survival function from the methods that a user wrote. Its density is their derivative."""
    density = {"log_pdf": lambda: dist.logpdf(t.x)} if "logpdf" in dist._written else {}
    if {"logsf", "logcdf"} <= dist._written:
        upper, lower = _written_tail(dist, "logsf", t), _written_tail(dist, "logcdf", t)
        derived = lambda: jnp.where(upper.log_p < lower.log_p, upper.log_pdf, lower.log_pdf)  # noqa: E731
        return Tail.pair(lambda: upper.log_p, lambda: lower.log_p, density.get("log_pdf", derived))
    if "logsf" in dist._written:
        tail = _written_tail(dist, "logsf", t)
    else:
        tail = _written_tail(dist, "logcdf", t).other if "logcdf" in dist._written else dist._formula(t)
    return Tail.pair(lambda: tail.log_p, lambda: tail.other.log_p, **density) if density else tail


def _written_tail(dist: Any, method: str, t: Points) -> Tail:
    signs = [1 if dist._range(name)[0] >= 0 else 0 for name in dist._leaves]
    in_log_space = []

    def formula(x: Real, *values: Real) -> Real:
        return getattr(dist._unflatten((), values), method)(x)

    def evaluate(x: Real, log_x: Real, values: tuple[Real, ...]) -> tuple[Real, Real]:
        result = replay(formula, [Quantity.of(x, 1, log_x), *map(Quantity.of, values, signs)])
        in_log_space.append(result.sign < 0)
        if result.sign > 0:
            raise ValueError(f"{type(dist).__name__}.{method} is positive; it must give the log of the probability.")
        if result.sign < 0:
            return result.value, result.log
        value = result.value + jnp.where(result.value > 1e-5, np.nan, jnp.zeros_like(x))  # no log of a probability
        return value, log(jnp.maximum(-value, 0))

    def derivative(x: Real, log_x: Real, *values: Real) -> Real:
        _, (of_log_p, of_log_cum) = jax.jvp(
            lambda y, log_y: evaluate(y, log_y, values), (x, log_x), (x, jnp.ones_like(x))
        )
        rising = 1 if method == "logcdf" else -1
        return log(-rising * of_log_cum if in_log_space[0] else rising * of_log_p) - log_x

    arguments = (*t, *dist.params.values())
    log_p, log_cum = jnp.vectorize(lambda x, log_x, *values: evaluate(x, log_x, values))(*arguments)
    name = "log_slope" if in_log_space[0] else "log_rate"
    density: dict[str, Real] = {name: lambda: jnp.vectorize(derivative)(*arguments)}
    return Tail(log_p=log_p, log_cum=log_cum, **density)


def _excess_cumhazard(dist: Any, log_cum: Array, log_x: Array) -> Array:
    return dist._survival(Points(jnp.exp(log_x), log_x)).log_cum - log_cum


def quantile(dist: Any, survival: Tail, guess: Real = None) -> Array:
    """The root in log x of the log cumulative hazard, which for most lifetimes is nearly a straight line."""
    target = survival.log_cum
    if guess is None:  # one Newton step from x = 1, which costs one evaluation for all the points
        at_one = jnp.zeros((), target.dtype)
        value, slope = value_and_slope(Partial(_excess_cumhazard, lax.stop_gradient(dist), at_one), at_one)
        guess = jnp.clip(jnp.nan_to_num((target - value) / slope, posinf=0, neginf=0), -25, 25)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((dist, target))))
    start = jnp.broadcast_to(jnp.asarray(guess, target.dtype), shape)
    return jnp.exp(find_root(Partial(_excess_cumhazard, dist, target), start, np.asarray(4, target.dtype)))


def mean(dist: Any) -> Array:
    """The integral of x(h) exp(-h) over the cumulative hazard h, by the double-exponential rule."""
    dtype = float_dtype(dist)
    t = np.linspace(-3.5, 4.2 if is_single(np.zeros((), dtype)) else 6.2, MEAN_NODES[dist._is_users()])
    log_h = t - np.exp(-t)
    weights = ((t[1] - t[0]) * (1 + np.exp(-t)) * np.exp(log_h - np.exp(log_h))).astype(dtype)
    # A first pass finds the nodes that overflow, which then stay out of the derivative.
    log_cum = jnp.asarray(log_h.astype(dtype))
    terms = weights * lax.stop_gradient(dist)._quantile(Tail(log_cum=log_cum))
    finite = jnp.isfinite(terms)
    total = jnp.sum(jnp.where(finite, weights, 0) * dist._quantile(Tail(log_cum=jnp.where(finite, log_cum, 0))))
    last = terms[jnp.max(jnp.where(finite, np.arange(t.size, dtype=np.int32), 0))]
    unresolved = jnp.where(last >= jnp.max(jnp.where(finite, terms, 0)), np.inf, np.asarray(np.nan, dtype))
    ripple = jnp.abs(jnp.sum(jnp.where(finite, terms, 0) * alternating(terms, 0)))
    resolved = (jnp.abs(last) < epsilon(total) ** 0.6 * jnp.abs(total)) & (ripple < 1e-4 * jnp.abs(total))
    return jnp.where(resolved, total, unresolved)


def starts(family: Any, pilot: Pilot, fixed: Mapping[str, Real], many: bool = False) -> list[dict[str, Real]]:
    """Try each parameter as a scale, a rate, a shape and so on, and keep what best matches the pilot's line."""
    free = [name for name in family._leaves if name not in fixed]
    options = [jnp.stack(_candidates(family._range(name), pilot)[: 6 if len(free) < 5 else 3]) for name in free]
    points = _points(pilot)

    def misfit(*values: Real) -> Real:
        dist = family._build(**fixed, **dict(zip(free, values, strict=True)))
        gaps = (dist._survival(t).log_cum - pilot.level - offset for t, offset in zip(points, _OFFSETS, strict=True))
        return sum(gap**2 for gap in gaps)

    for axis in reversed(range(len(free))):  # an axis for each parameter, so that each value's log is taken once
        misfit = jax.vmap(misfit, tuple(0 if i == axis else None for i in range(len(free))))
    errors = misfit(*options)
    index, found = lax.iota(np.int32, errors.size).reshape(errors.shape), []
    errors = jnp.where(errors < np.inf, errors, jnp.finfo(errors.dtype).max)
    if len(free) < 3 and not many:
        ranked = jnp.min(jnp.where(errors == jnp.min(errors), index, errors.size))[None]
    else:
        ranked = lax.sort((errors.ravel(), index.ravel()), num_keys=1)[1][: MANY_STARTS if many else 4]
    for best in ranked:
        picks = [best // math.prod(errors.shape[i + 1 :]) % size for i, size in enumerate(errors.shape)]
        found.append({name: values[pick] for name, values, pick in zip(free, options, picks, strict=True)})
    return found


_OFFSETS = (-1.0, 0.7)  # of the log cumulative hazard from the pilot's level


def _points(pilot: Pilot) -> list[Points]:
    return [Points(jnp.exp(log_x), log_x) for log_x in (pilot.centre + offset / pilot.shape for offset in _OFFSETS)]


def natural_unit(dist: Any, name: str, pilot: Pilot) -> Array:
    """The change in a real parameter that changes the log cumulative hazard by 1. It follows the time unit."""

    def log_cums(value: Array) -> Array:
        return jnp.stack([dist._replace(**{name: value})._survival(t).log_cum for t in _points(pilot)])

    start = jnp.asarray(dist.params[name])
    unit = 1 / jnp.max(jnp.abs(value_and_slope(log_cums, start)[1]))
    return jnp.where((unit > 0) & (unit < np.inf), unit, jnp.abs(start))


def _candidates(allowed: tuple[float, float], pilot: Pilot) -> list[Real]:
    low, high = allowed
    one, scale = jnp.ones_like(pilot.shape), jnp.exp(pilot.log_scale)
    if math.isfinite(low) and math.isfinite(high):
        return [one * (low + share * (high - low)) for share in (0.5, 0.15, 0.85)]
    if math.isfinite(low) or math.isfinite(high):
        sizes = [one, scale, 1 / scale, pilot.shape, 1 / pilot.shape, jnp.exp(-pilot.shape * pilot.log_scale)]
        return [low + size if math.isfinite(low) else high - size for size in sizes]
    # None is zero, where a formula such as expm1(b x) / b is undefined.
    location = jnp.where(jnp.abs(pilot.log_scale) < 0.1, 0.1, pilot.log_scale)
    return [location, scale, 1 / scale, one, -location * pilot.shape, -0.1 / scale]
