"""The methods that SciPy's users know, from a family's tails and their inverse, on the whole real line."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.distributions.calls import support_of, times_at
from jaxlife.distributions.inversion import mean_by_quadrature
from jaxlife.distributions.parameters import base_family, example_of
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import Numbers, Values, ValuesLike, cast, epsilon, float_dtype, is_single
from jaxlife.numerics.checks import as_numbers
from jaxlife.numerics.interface import written_methods
from jaxlife.numerics.logspace import log1p
from jaxlife.numerics.random import exponentials
from jaxlife.numerics.rows import Points, Rows
from jaxlife.numerics.tracing import evaluating, is_evaluating, watch
from jaxlife.numerics.xla import log, quick_jit

_LEVEL = 1e-3  # a log density that changes by less than this on its way to the lower end has a limit there


def _everywhere(
    pick: Callable[[Tail], Values], before: float, after: float, family: Any, dist: Any, x: Values, limit: bool = False
) -> Values:
    """A function of the tails, with its values outside the support. With `limit`, its limit at the lower end."""
    support = support_of(dist, family)
    low, high = support.ends
    inside = jnp.where((x <= low) | (x >= high), support.constrain(jnp.zeros((), x.dtype)), x)
    value = pick(family.log_tails(dist, Points.of(inside)))
    value = jnp.where(x <= low, np.asarray(before, x.dtype), jnp.where(x >= high, np.asarray(after, x.dtype), value))
    if not limit or support.low is None:
        return value
    frozen, end = lax.stop_gradient((dist, jnp.asarray(low, x.dtype)))
    tiny = (1e-36, 1e-30) if is_single(x) else (1e-300, 1e-250)
    points = (
        end + jnp.maximum(gap, ulps * epsilon(x) * jnp.abs(end)) for gap, ulps in zip(tiny, (4, 400), strict=True)
    )
    nearer, near = (pick(family.log_tails(frozen, Points.of(point))) for point in points)
    trend = jnp.where(nearer > near, np.asarray(np.inf, x.dtype), -np.inf)
    return jnp.where(x == low, jnp.where(jnp.abs(nearer - near) < _LEVEL, nearer, trend), value)


def _log_density(tail: Tail) -> Values:
    return jnp.where(jnp.minimum(tail.log_p, tail.other.log_p) == -np.inf, -np.inf, tail.log_pdf)


_logsf = functools.partial(_everywhere, lambda tail: tail.log_p, 0, -np.inf)
_logcdf = functools.partial(_everywhere, lambda tail: tail.other.log_p, -np.inf, 0)
_logpdf = functools.partial(_everywhere, _log_density, -np.inf, -np.inf, limit=True)
_log_hazard = functools.partial(_everywhere, lambda tail: tail.log_rate, -np.inf, np.nan, limit=True)


def _quantile(upper: bool, family: Any, dist: Any, q: Values) -> Values:
    """The time that has the probability `q` below it, or above it if `upper`."""
    inside = (q > 0) & (q < 1)
    safe = jnp.where(inside, q, 0.5)
    time = family.invert_tails(
        dist, Tail.pair(log(safe), log1p(-safe)) if upper else Tail.pair(log1p(-safe), log(safe))
    )
    at_zero, at_one = support_of(dist, family).ends[:: -1 if upper else 1]
    return jnp.where(inside, time, jnp.where(q == 0, at_zero, jnp.where(q == 1, at_one, np.nan * q)))


POINTWISE: dict[str, Callable[[Any, Any, Values], Values]] = {
    "logsf": _logsf,
    "logcdf": _logcdf,
    "logpdf": _logpdf,
    "sf": lambda *arguments: jnp.exp(_logsf(*arguments)),
    "cdf": lambda *arguments: jnp.exp(_logcdf(*arguments)),
    "pdf": lambda *arguments: jnp.exp(_logpdf(*arguments)),
    "hazard": lambda *arguments: jnp.exp(_log_hazard(*arguments)),
    "cumhazard": lambda *arguments: 0 - _logsf(*arguments),
    "ppf": functools.partial(_quantile, False),
    "isf": functools.partial(_quantile, True),
}


def refresh_family(family: Any, dtype: Any) -> None:
    """Make sure that no compiled program holds an earlier meaning of the family's formulas."""
    formulas = written_methods(family, POINTWISE)
    tails = written_methods(family, ["log_tails"], unless="formula_traits")
    if formulas or tails:
        example = example_of(family, dtype), np.ones((), dtype)
        watch(formulas if isinstance(family.support, tuple) else [_support_ends, *formulas], *example)
        watch(tails, *example, call=lambda method, dist, x: method(dist, Points.of(x)).log_p)
    if starts := written_methods(family, ["initial_values"], unless="formula_traits"):
        watch(starts, example_of(family, dtype), np.ones(2, dtype), call=_with_pilot)
    if base := base_family(family):
        refresh_family(base, dtype)


def _with_pilot(initial_values: Any, dist: Any, times: Values) -> Any:
    return initial_values(Pilot.of(Rows(times, times).as_points(), None), {})


def _support_ends(dist: Any, x: Values) -> tuple[ValuesLike, ValuesLike]:
    return support_of(dist).ends


def _prepared(dist: Any, *arguments: Any) -> Any:
    dtype = float_dtype(dist, *arguments)
    refresh_family(type(dist), dtype)
    return cast((dist, *arguments), dtype)


def as_definition(family: Any, formula: Callable[..., Any]) -> Callable[..., Any]:
    """A subclass's new formula. Inside it, the methods that derive from it would be circular, and are the parent's."""

    @functools.wraps(formula)
    def method(*arguments: Any, **named: Any) -> Any:
        with evaluating((family, "formula")):
            return formula(*arguments, **named)

    return method


def derived_method(name: str, family: Any, dist: Any, x: Numbers) -> Values:
    if is_evaluating((family, "formula")):
        return getattr(super(family, dist), name)(x)
    return pointwise(name, family, dist, x)


def pointwise(name: str, family: Any, dist: Any, x: Numbers) -> Values:
    """The method of this name, as `family` defines it, with the parameters and the argument in one float type."""
    values = x if isinstance(x, int | float | jax.Array) else as_numbers("the argument", x)
    return _pointwise(name, family, *_prepared(dist, values))


@functools.partial(quick_jit, static_argnums=(0, 1))
def _pointwise(name: str, family: Any, dist: Any, x: Values) -> Values:
    return POINTWISE[name](family, dist, x)


def generic_mean(family: Any, dist: Any) -> Values:
    return _generic_mean(family, *_prepared(dist))


@functools.partial(quick_jit, static_argnums=0)
def _generic_mean(family: Any, dist: Any) -> Values:
    leaves, structure = jax.tree.flatten(dist)
    return jnp.vectorize(lambda *values: mean_by_quadrature(family, jax.tree.unflatten(structure, values)))(*leaves)


def closed_form(method: Callable[[Any], Any]) -> Callable[[Any], Values]:
    """Compile a method without arguments, for parameters of one float type."""
    compiled = quick_jit(method)
    return functools.wraps(method)(lambda self: compiled(cast(self, float_dtype(self))))


def random_lifetimes(dist: Any, key: Array, shape: int | tuple[int, ...]) -> Values:
    return _random_lifetimes(*_prepared(dist), key, (shape,) if isinstance(shape, int | np.integer) else tuple(shape))


@functools.partial(quick_jit, static_argnums=2)
def _random_lifetimes(dist: Any, key: Array, shape: tuple[int, ...]) -> Values:
    shape = jnp.broadcast_shapes(shape, *(value.shape for value in dist.params.values()))
    return times_at(dist, exponentials(key, shape, float_dtype(dist)))
