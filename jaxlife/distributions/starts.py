"""Starting values: a family's own, and guesses for the parameters that it gives none for."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import CountLike, Scalar, ScalarLike, cast, stack
from jaxlife.core.checks import check_choice
from jaxlife.core.lazy import lazy
from jaxlife.core.tree import build, replace
from jaxlife.distributions.blocks import Declaration
from jaxlife.distributions.composition import name_in_whole
from jaxlife.distributions.conditions import is_model
from jaxlife.distributions.parameters import declarations, flat_params, flat_values, held_families, parameter_names
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.support_ends import edges_of
from jaxlife.distributions.time_unit import Scaling, scaling_of
from jaxlife.numerics.roots import value_and_derivative
from jaxlife.numerics.rows import Points

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Distribution, Family

Start = dict[str, ScalarLike]

_OFFSETS = (-1.0, 0.7)  # of the log cumulative hazard from the pilot's level, at the two points that a guess must match
_MOST_GUESSES = 3**7
_SCATTERED_GUESSES = 256
_SEVERAL_FROM = 3  # from so many free parameters on, a likelihood often has several summits, and gets several starts


def number_of_starts(free: int) -> int:
    return 1 if free < _SEVERAL_FROM else 4 if free == _SEVERAL_FROM else 8


def starting_values(family: Family, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
    """One or more values for every parameter."""
    known = {name: fixed[name] for name in parameter_names(family) if name in fixed}
    if len(known) == len(parameter_names(family)):
        return [known]
    starts: list[Start] = []
    for values in own_starts(family, pilot, known):
        complete = len(values) == len(parameter_names(family))
        starts += [values] if complete else guesses_for(family, pilot, values).best()
    return starts


def guesses_among_starts(family: Family, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> int:
    """How many of the best guesses `starting_values` gives as they are."""
    known = {name: fixed[name] for name in parameter_names(family) if name in fixed}
    free = len(parameter_names(family)) - len(known)
    if free < _SEVERAL_FROM or all(len(values) > len(known) for values in own_starts(family, pilot, known)):
        return 0
    return number_of_starts(free)


def own_starts(family: Family, data: Any, known: Start, dtype: np.dtype | None = None) -> list[Start]:
    """What a family's `initial_values` makes of a pilot or of data, with the known parameters. Some may be missing."""
    on_class = isinstance(inspect.getattr_static(family, "initial_values"), classmethod | staticmethod)
    if not (on_class and len(inspect.signature(family.initial_values).parameters) == 2):
        raise ValueError(f"write {family.__name__}.initial_values as a class method of (cls, pilot, fixed).")
    given = family.initial_values(data, known)
    starts = [flat_values(family, start) for start in ([given] if isinstance(given, Mapping) else given)]
    for name in (name for start in starts for name in start):
        check_choice(f"parameter in the initial values of {family.__name__}", name, parameter_names(family))
    return [{**cast(start, dtype or data.level.dtype), **known} for start in starts]


def start_of_parts(family: Family, pilots: Sequence[Pilot], fixed: Mapping[str, ScalarLike]) -> Start:
    """Each part's first start for its own pilot. A shared parameter takes its value from the first that has it."""
    start = dict(fixed)
    for (label, part), pilot in zip(held_families(family).items(), pilots, strict=True):
        names = {name: name_in_whole(family, label, name) for name in parameter_names(part)}
        known = {name: start[whole] for name, whole in names.items() if whole in start}
        start |= {names[name]: x for name, x in starting_values(part, pilot.without_columns(), known)[0].items()}
    return start


def held_starts(family: Family, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
    """Each held family's start for all the data; then, if there are many parameters, a start that is all guesses."""
    if not held_families(family) or is_model(family):
        return [{}]
    start = start_of_parts(family, [pilot] * len(held_families(family)), fixed)
    few = len(parameter_names(family)) - len(fixed) < _SEVERAL_FROM
    return [start] if few or edges_of(family).moving else [start, {}]  # guesses know nothing of thresholds


class Guesses:
    """Values for the free parameters, judged by their match to the pilot's line."""

    count: int

    def __init__(self, family: Family, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> None:
        self._family, self._pilot, self._fixed = family, pilot, fixed
        self._free = {name: declared for name, declared in declarations(family).items() if name not in fixed}

    def best(self) -> list[Start]:
        if len(self._free) >= _SEVERAL_FROM:
            return list(map(self.ranking(), range(number_of_starts(len(self._free)))))
        misfits = self._misfits
        return [self._guess(jnp.min(jnp.where(misfits == jnp.min(misfits), self._index, self.count)))]

    def ranking(self) -> Callable[[CountLike], Start]:
        """The guess of each rank. With few parameters there are few guesses, and any order will do."""
        if len(self._free) < _SEVERAL_FROM:
            return self._guess
        order = lax.sort((self._misfits, self._index), num_keys=1)[1]
        return lambda rank: self._guess(order[rank])

    @property
    def _index(self) -> Array:
        return lax.iota(np.int32, self.count)

    def _guess(self, index: Any) -> Start:
        raise NotImplementedError

    def _of_each(self, function: Callable[[Start], Scalar]) -> Array:
        return jax.vmap(lambda index: function(self._guess(index)))(self._index)

    @lazy
    def _misfits(self) -> Array:
        points, level = stack(_points(self._pilot)), self._pilot.level

        def misfit(values: Start) -> Any:
            dist = build(self._family, **values)
            log_cumhazards = jax.vmap(lambda t: dist.log_tails(t).log_cumhazard)(points)
            return jnp.sum((log_cumhazards - level - np.array(_OFFSETS, level.dtype)) ** 2)

        misfits = self._of_each(misfit)
        return jnp.where(misfits < np.inf, misfits, jnp.finfo(misfits.dtype).max)


def useful_scaling(family: Family, fixed: Mapping[str, ScalarLike]) -> Scaling | None:
    """The family's rule for a change of unit. With few free parameters it is not worth its compilation."""
    return scaling_of(family) if len(parameter_names(family) - fixed.keys()) >= _SEVERAL_FROM else None


def guesses_for(family: Family, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> Guesses:
    scaling = useful_scaling(family, fixed)
    return _ByRole(family, pilot, fixed) if scaling is None else _Scattered(family, pilot, fixed, scaling)


class _ByRole(Guesses):
    """Each free parameter tried as a scale, a rate, a shape and so on."""

    def __init__(self, family: Family, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> None:
        super().__init__(family, pilot, fixed)
        size = len(self._free)
        # Two parts of a mixture that start alike stay alike.
        factors = np.geomspace(1, 2 if size >= _SEVERAL_FROM else 1, size).tolist()
        self._options = {
            name: jnp.stack(_candidates(declared, pilot, factor)[: 6 if size < 5 else 3])
            for (name, declared), factor in zip(self._free.items(), factors, strict=True)
        }
        self._sizes = [options.size for options in self._options.values()]
        self.count = min(math.prod(self._sizes), _MOST_GUESSES)

    def _guess(self, index: Any) -> Start:
        if self.count == math.prod(self._sizes):
            index = jnp.asarray(index, np.int32)
            strides = [np.int32(math.prod(self._sizes[i + 1 :])) for i in range(len(self._sizes))]
            picks = [lax.rem(lax.div(index, s), np.int32(n)) for s, n in zip(strides, self._sizes, strict=True)]
        else:  # too many to try them all: those that treat every parameter alike, and a fixed draw of the others
            table = np.random.default_rng(0).integers(3, size=(self.count, len(self._sizes)), dtype=np.int32)
            table[:3] = np.arange(3)[:, None]
            picks = list(jnp.asarray(table)[index])
        chosen = zip(self._options.items(), picks, strict=True)
        return {**self._fixed, **{name: lax.select_n(pick, *options) for (name, options), pick in chosen}}

    def _of_each(self, function: Callable[[Start], Scalar]) -> Array:
        if self.count < math.prod(self._sizes):
            return super()._of_each(function)

        def on_grid(*values: Array) -> Array:
            return function({**self._fixed, **dict(zip(self._options, values, strict=True))})

        size = len(self._options)
        for axis in reversed(range(size)):  # an axis for each parameter, so that each value's log is taken once
            on_grid = jax.vmap(on_grid, tuple(0 if i == axis else None for i in range(size)))
        return on_grid(*self._options.values()).ravel()


class _Scattered(Guesses):
    """A fixed scatter of values for times near 1, carried to the unit of the data. They are the same in any unit."""

    count = _SCATTERED_GUESSES

    def __init__(self, family: Family, pilot: Pilot, fixed: Mapping[str, ScalarLike], scaling: Scaling) -> None:
        super().__init__(family, pilot, fixed)
        rng, dtype = np.random.default_rng(0), pilot.shape.dtype
        unitless: dict[str, Any] = {}
        for (name, declared), power, shift in zip(declarations(family).items(), *scaling, strict=True):
            scores = rng.normal(0, 0.8, self.count).astype(dtype)
            # A parameter without a unit may set the slope of the line, or its reciprocal, or neither.
            slopes = rng.choice([0, 0, 1, 1, -1], self.count).astype(dtype)
            signs = rng.choice([1, 1, -1], self.count).astype(dtype)
            if shift.any():
                value = scores / pilot.shape
            elif math.isfinite(declared.low) and math.isfinite(declared.high):
                value = declared.low + (declared.high - declared.low) * jax.nn.sigmoid(1.5 * scores)
            else:
                pure_scale = power[0] and not power[1:].any()
                narrowed = scores / jnp.sqrt(pilot.shape) if pure_scale else scores
                value = _from_end(declared, jnp.exp(narrowed + (not power.any()) * slopes * log(pilot.shape)), signs)
            unitless[name] = fixed.get(name, value)
        self._values = scaling.apply(unitless, pilot.log_scale)

    def _guess(self, index: Any) -> Start:
        return {**self._fixed, **{name: self._values[name][index] for name in self._free}}


def _from_end(declared: Declaration, size: Array, sign: Any) -> Array:
    """The value at this distance from the end of a half-line, or from zero."""
    if math.isfinite(declared.low):
        return declared.low + size
    return declared.high - size if math.isfinite(declared.high) else sign * size


def _points(pilot: Pilot) -> list[Points]:
    return [Points(jnp.exp(log_x), log_x) for log_x in (pilot.centre + offset / pilot.shape for offset in _OFFSETS)]


def natural_unit(dist: Distribution, name: str, pilot: Pilot) -> Scalar:
    """The change in a real parameter that changes the log cumulative hazard by 1. It follows the time unit."""

    def log_cumhazards(value: Scalar) -> Array:
        return jnp.stack([replace(dist, **{name: value}).log_tails(t).log_cumhazard for t in _points(pilot)])

    start = jnp.asarray(flat_params(dist)[name])
    unit = 1 / jnp.max(jnp.abs(value_and_derivative(log_cumhazards, start)[1]))
    return jnp.where((unit > 0) & (unit < np.inf), unit, jnp.where(start == 0, 1, jnp.abs(start)))


def _candidates(declared: Declaration, pilot: Pilot, factor: float) -> list[Scalar]:
    low, high = declared.low, declared.high
    one, scale = jnp.ones_like(pilot.shape), pilot.scale
    if math.isfinite(low) and math.isfinite(high):
        return [one * (low + share * (high - low)) for share in (0.5, 0.15, 0.85)]
    if math.isfinite(low) or math.isfinite(high):
        sizes = [one, scale, 1 / scale, pilot.shape, 1 / pilot.shape, jnp.exp(-pilot.shape * pilot.log_scale)]
        return [_from_end(declared, factor * size, 1) for size in sizes]
    # None is zero, where a formula such as expm1(b x) / b is undefined.
    location = jnp.where(jnp.abs(pilot.log_scale) < 0.1, 0.1, pilot.log_scale)
    return [location, scale, 1 / scale, one, -location * pilot.shape, -0.1 / scale]
