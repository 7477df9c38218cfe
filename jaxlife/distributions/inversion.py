"""Quantiles and means of a family that has no closed form for them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxlife.distributions.calls import is_positive_line, support_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import Scalar, Values, epsilon, float_dtype
from jaxlife.numerics.quadrature import alternating
from jaxlife.numerics.roots import find_root, value_and_slope
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tracing import evaluating, is_evaluating

Inverse = Callable[[Any, Tail], Values]

_FARTHEST_GUESS = 25  # in log time
_LARGE_STEP = 4


def _excess_cumhazard(family: Any, dist: Any, log_cum: Values, u: Values) -> Values:
    support = support_of(dist, family)
    t = Points(jnp.exp(u), u) if is_positive_line(support) else Points.of(support.constrain(u))
    return family.log_tails(dist, t).log_cum - log_cum


def invert_by_root(family: Any, dist: Any, survival: Tail, guess: Values | None = None) -> Values:
    """The root in log x of the log cumulative hazard, which for most lifetimes is nearly a straight line."""
    excess, target = functools.partial(_excess_cumhazard, family), survival.log_cum
    if guess is None:  # one Newton step from x = 1, which costs one evaluation for all the points
        origin = jnp.zeros((), target.dtype)
        value, slope = value_and_slope(Partial(excess, lax.stop_gradient(dist), origin), origin)
        guess = jnp.nan_to_num((target - value) / slope, posinf=0, neginf=0).clip(-_FARTHEST_GUESS, _FARTHEST_GUESS)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((dist, target))))
    start = jnp.broadcast_to(jnp.asarray(guess, target.dtype), shape)
    root = find_root(Partial(excess, dist, target), start, np.asarray(_LARGE_STEP, target.dtype))
    return support_of(dist, family).constrain(root)


def invert_by_formula(family: Any, method: str, otherwise: Inverse, dist: Any, survival: Tail) -> Values:
    """The times from a family's `ppf` or `isf`. So far out that its argument would round to 1, from `otherwise`."""
    if is_evaluating((family, "quantile")):  # one of the two is written in terms of the other
        return otherwise(dist, survival)
    given = survival.other if method == "ppf" else survival
    share, eps = jnp.exp(given.log_p), epsilon(given.log_p)
    usable = (share > 0) & (1 - share > eps**0.4)
    try:
        with evaluating((family, "quantile")):
            if survival.moderate:
                return getattr(family, method)(dist, jnp.minimum(share, 1 - eps))
            times = getattr(family, method)(dist, jnp.where(usable, share, 0.5))
    except jax.errors.JAXTypeError:  # it is written in NumPy, for its author's own use
        return otherwise(dist, survival)
    return jnp.where(usable, times, otherwise(dist, survival))


def mean_nodes(family: Any) -> int:
    return 161 if family.formula_traits.smooth else 2561


def mean_by_quadrature(family: Any, dist: Any) -> Scalar:
    """The integral of x(h) exp(-h) over the cumulative hazard h, by the double-exponential rule."""
    dtype = float_dtype(dist)
    t = np.linspace(-3.5, 4.2 if dtype == np.float32 else 6.2, mean_nodes(type(dist)))
    log_h = t - np.exp(-t)
    weights = ((t[1] - t[0]) * (1 + np.exp(-t)) * np.exp(log_h - np.exp(log_h))).astype(dtype)
    # A first pass finds the nodes that overflow, which then stay out of the derivative.
    log_cum = jnp.asarray(log_h.astype(dtype))
    terms = weights * family.invert_tails(lax.stop_gradient(dist), Tail(log_cum=log_cum))
    finite = jnp.isfinite(terms)
    times = family.invert_tails(dist, Tail(log_cum=jnp.where(finite, log_cum, 0)))
    total = jnp.sum(jnp.where(finite, weights, 0) * times)

    index = np.arange(t.size, dtype=np.int32)
    end = jnp.max(jnp.where(finite, index, 0))
    last, missed = terms[end], jnp.sum(jnp.where(~finite & (index < end), weights, 0))
    half_grid_error = jnp.abs(jnp.sum(jnp.where(finite, terms, 0) * alternating(terms, 0)))
    resolved = (jnp.abs(last) < epsilon(total) ** 0.6 * jnp.abs(total)) & (half_grid_error < 1e-4 * jnp.abs(total))
    resolved &= missed < epsilon(total) ** 0.6
    still_rising = last >= jnp.max(jnp.where(finite, terms, 0))
    return jnp.where(resolved, total, jnp.where(still_rising, np.inf, np.asarray(np.nan, dtype)))
