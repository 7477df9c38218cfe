"""Starting values: a family's own, and guesses for the parameters that it gives none for."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.distributions.calls import log_tails
from jaxlife.distributions.parameters import Declaration, declarations
from jaxlife.distributions.pilot import Pilot
from jaxlife.numerics.arrays import CountLike, Scalar, ScalarLike, cast
from jaxlife.numerics.checks import check_choice
from jaxlife.numerics.lazy import lazy
from jaxlife.numerics.roots import value_and_slope
from jaxlife.numerics.rows import Points
from jaxlife.numerics.status import warn
from jaxlife.numerics.tree import build, leaf_names, replace

Start = dict[str, ScalarLike]

_OFFSETS = (-1.0, 0.7)  # of the log cumulative hazard from the pilot's level, at the two points that a guess must match
_MOST_GUESSES = 3**7
_SEVERAL_FROM = 3  # from so many free parameters on, a likelihood often has several summits, and gets four starts


def starting_values(family: Any, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
    """One or more values for every parameter."""
    known = {name: fixed[name] for name in leaf_names(family) if name in fixed}
    if len(known) == len(leaf_names(family)):
        return [known]
    given = _given_values(family, pilot, known)
    starts: list[Start] = []
    for start in [given] if isinstance(given, Mapping) else given:
        for name in start:
            check_choice(f"parameter in the initial values of {family.__name__}", name, leaf_names(family))
        values = {**cast(dict(start), pilot.level.dtype), **known}
        complete = len(values) == len(leaf_names(family))
        starts += [values] if complete else Guesses(family, pilot, values).best()
    return starts


def _given_values(family: Any, pilot: Pilot, known: Start) -> Any:
    method = family.initial_values
    on_class = isinstance(inspect.getattr_static(family, "initial_values"), classmethod | staticmethod)
    if on_class and len(inspect.signature(method).parameters) == 2:
        return method(pilot, known)
    warn(
        f"{family.__name__}.initial_values is not used; write it as a class method of (cls, pilot, fixed).", UserWarning
    )
    return {}


class Guesses:
    """Each free parameter tried as a scale, a rate, a shape and so on, and judged by its match to the pilot's line."""

    def __init__(self, family: Any, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> None:
        self._family, self._pilot, self._fixed = family, pilot, fixed
        free = {name: declared for name, declared in declarations(family).items() if name not in fixed}
        most = 6 if len(free) < 5 else 3
        self._options = {name: jnp.stack(_candidates(declared, pilot)[:most]) for name, declared in free.items()}
        self._sizes = [options.size for options in self._options.values()]
        self.count = min(math.prod(self._sizes), _MOST_GUESSES)

    def best(self) -> list[Start]:
        if len(self._options) >= _SEVERAL_FROM:
            return list(map(self.ranking(), range(4)))
        misfits = self._misfits
        return [self._guess(jnp.min(jnp.where(misfits == jnp.min(misfits), self._index, self.count)))]

    def ranking(self) -> Callable[[CountLike], Start]:
        """The guess of each rank. With few parameters there are few guesses, and any order will do."""
        if len(self._options) < _SEVERAL_FROM:
            return self._guess
        order = lax.sort((self._misfits, self._index), num_keys=1)[1]
        return lambda rank: self._guess(order[rank])

    @property
    def _index(self) -> Array:
        return lax.iota(np.int32, self.count)

    def _guess(self, index: Any) -> Start:
        if self.count == math.prod(self._sizes):
            picks = [index // math.prod(self._sizes[i + 1 :]) % size for i, size in enumerate(self._sizes)]
        else:  # too many to try them all: those that treat every parameter alike, and a fixed draw of the others
            table = np.random.default_rng(0).integers(3, size=(self.count, len(self._sizes)), dtype=np.int32)
            table[:3] = np.arange(3)[:, None]
            picks = list(jnp.asarray(table)[index])
        chosen = zip(self._options.items(), picks, strict=True)
        return {**self._fixed, **{name: options[pick] for (name, options), pick in chosen}}

    @lazy
    def _misfits(self) -> Array:
        points, level, size = _points(self._pilot), self._pilot.level, len(self._options)

        def misfit(values: Start) -> Any:
            dist = build(self._family, **values)
            return sum((log_tails(dist, t).log_cum - level - d) ** 2 for t, d in zip(points, _OFFSETS, strict=True))

        def on_grid(*values: Array) -> Array:
            return misfit({**self._fixed, **dict(zip(self._options, values, strict=True))})

        if self.count == math.prod(self._sizes):
            for axis in reversed(range(size)):  # an axis for each parameter, so that each value's log is taken once
                on_grid = jax.vmap(on_grid, tuple(0 if i == axis else None for i in range(size)))
            misfits = on_grid(*self._options.values()).ravel()
        else:
            misfits = jax.vmap(lambda index: misfit(self._guess(index)))(self._index)
        return jnp.where(misfits < np.inf, misfits, jnp.finfo(misfits.dtype).max)


def _points(pilot: Pilot) -> list[Points]:
    return [Points(jnp.exp(log_x), log_x) for log_x in (pilot.centre + offset / pilot.shape for offset in _OFFSETS)]


def natural_unit(dist: Any, name: str, pilot: Pilot) -> Scalar:
    """The change in a real parameter that changes the log cumulative hazard by 1. It follows the time unit."""

    def log_cums(value: Scalar) -> Array:
        return jnp.stack([log_tails(replace(dist, **{name: value}), t).log_cum for t in _points(pilot)])

    start = jnp.asarray(dist.params[name])
    unit = 1 / jnp.max(jnp.abs(value_and_slope(log_cums, start)[1]))
    return jnp.where((unit > 0) & (unit < np.inf), unit, jnp.where(start == 0, 1, jnp.abs(start)))


def _candidates(declared: Declaration, pilot: Pilot) -> list[Scalar]:
    low, high = declared.low, declared.high
    one, scale = jnp.ones_like(pilot.shape), pilot.scale
    if math.isfinite(low) and math.isfinite(high):
        return [one * (low + share * (high - low)) for share in (0.5, 0.15, 0.85)]
    if math.isfinite(low) or math.isfinite(high):
        sizes = [one, scale, 1 / scale, pilot.shape, 1 / pilot.shape, jnp.exp(-pilot.shape * pilot.log_scale)]
        return [low + size if math.isfinite(low) else high - size for size in sizes]
    # None is zero, where a formula such as expm1(b x) / b is undefined.
    location = jnp.where(jnp.abs(pilot.log_scale) < 0.1, 0.1, pilot.log_scale)
    return [location, scale, 1 / scale, one, -location * pilot.shape, -0.1 / scale]
