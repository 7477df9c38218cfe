"""The ends of a family's support, and how they depend on its parameters."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.backend.tracing import sources
from jaxlife.core.arrays import Scalar, ValuesLike, default_dtype, epsilon, is_concrete
from jaxlife.core.tree import build, until_retired
from jaxlife.distributions.parameters import declarations, example_of, leaf_blocks, parameter_names
from jaxlife.formula.replay import probe_ends
from jaxlife.numerics.bounds import Bounds, MaybeInfinite

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Distribution, Family

_ULPS = 16  # more than the rounding of a power law and of its inverse


def support_of(dist: Distribution, family: Family | None = None) -> Bounds:
    """The range of the lifetimes, as `family` declares it. By default that is the distribution's own class."""
    family = family or type(dist)
    doubtful = (False, False) if isinstance(family.support, tuple) else _doubtful_ends(type(dist), family)
    support = _declared_support(dist, family)
    if any(doubtful):
        return MaybeInfinite(support.low, support.high, from_zero=support.from_zero, doubtful=doubtful)
    return support


@until_retired
def _doubtful_ends(kind: Family, family: Family) -> tuple[bool, ...]:
    """Which ends are infinite for some parameters only, as the upper one of a generalized Pareto is."""
    return tuple(end is not None and not np.isfinite(end).all() for end in _probed_ends(kind, family)[1])


def _probed_ends(kind: Family, family: Family) -> tuple[list[np.ndarray], list[np.ndarray | None]]:
    def ends(*values: Scalar) -> tuple[Any, Any]:
        support = _declared_support(build(kind, **dict(zip(parameter_names(kind), values, strict=True))), family)
        return support.low, support.high

    try:
        return probe_ends(ends, [(one.low, one.high) for one in declarations(kind).values()], default_dtype())
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"the support of {kind.__name__} branches on a parameter, or passes one to numpy or math; write it with "
            "jax.numpy, as in jnp.where(self.shape < 0, -self.scale / self.shape, jnp.inf)."
        ) from error


def _declared_support(dist: Distribution, family: Family) -> Bounds:
    declared = family.support
    ends = declared.__get__(dist) if hasattr(declared, "__get__") else declared
    if callable(ends) and not inspect.signature(ends).parameters:  # a method, as in SciPy
        ends = ends()
    if not (isinstance(ends, tuple | list) and len(ends) == 2):
        raise ValueError(f"the support of {type(dist).__name__} must be a pair (low, high), got {ends!r}.")
    if all(isinstance(end, int | float) for end in ends) and not ends[0] < ends[1] and not hasattr(declared, "__get__"):
        raise ValueError(f"the support of {type(dist).__name__} needs low < high, got {ends!r}.")
    return Bounds.between(*ends)


def is_positive_line(support: Bounds) -> bool:
    return support.from_zero and support.high is None


def support_of_parts(parts: Iterable[Any], choose_high: Callable[..., Any]) -> tuple[ValuesLike, ValuesLike]:
    """From the least of some distributions' lower ends to the `jnp.minimum` or `jnp.maximum` of their upper ones."""
    supports = [support_of(part) for part in parts]
    if all(map(is_positive_line, supports)):
        return 0.0, math.inf
    lows, highs = zip(*(support.ends for support in supports), strict=True)
    if all(support.from_zero for support in supports):
        lows = (0.0,)

    def extreme(choose: Callable[..., Any], ends: tuple[Any, ...]) -> Any:
        if all(isinstance(end, int | float) for end in ends):
            return (min if choose is jnp.minimum else max)(ends)
        if choose is jnp.maximum and any(support.high is None for support in supports):
            return math.inf
        return functools.reduce(choose, ends)

    return extreme(jnp.minimum, lows), extreme(choose_high, highs)


class PowerLaw(NamedTuple):
    """An end of a support as factor · parameter ** power. Most often it is the parameter itself."""

    name: str
    factor: float = 1.0
    power: float = 1.0

    def parameter_at(self, time: Scalar, outwards: int) -> Scalar:
        """The value that puts the end at a time, or by rounding just beyond it in the direction `outwards`."""
        if self.factor == self.power == 1:
            return time
        return (time * (1 + outwards * _ULPS * epsilon(time)) / self.factor) ** (1 / self.power)


class Edges(NamedTuple):
    """How the support of a family depends on its parameters."""

    moving: frozenset[str]  # the parameters that move an end
    lower: str | None  # the parameter that is the lower end, if one is: a threshold
    laws: tuple[PowerLaw | None, ...]  # of the lower and the upper end, where they have one
    positive: bool  # whether every lifetime is, whatever the parameters


@until_retired
def edges_of(family: Family) -> Edges:
    blocks, constants = leaf_blocks(family), []

    def ends(dist: Distribution) -> tuple[ValuesLike, ValuesLike]:
        low, high = support_of(dist, family).ends
        constants.append(low if is_concrete(low) else -math.inf)
        return low, high

    found = sources(ends, example_of(family, default_dtype()))
    moved_by = [[name for i in sorted(used) for name in blocks[i].names] for used, _ in found]
    lower = moved_by[0][0] if found[0][1] else None
    laws = tuple(
        None if len(names) != 1 else PowerLaw(names[0]) if is_itself else _power_law(family, end, names[0])
        for end, (names, (_, is_itself)) in enumerate(zip(moved_by, found, strict=True))
    )
    least = declarations(family)[lower].low if lower else constants[0]
    return Edges(frozenset().union(*moved_by), lower, laws, bool(np.all(least >= 0)))


def _power_law(family: Family, end: int, parameter: str) -> PowerLaw | None:
    trials, ends = _probed_ends(family, family)
    values, times = trials[parameter_names(family).index(parameter)], ends[end]
    if times is None or not np.all((values > 0) & (times > 0) & (times < np.inf)):
        return None
    power = float(Fraction(np.polyfit(np.log(values), np.log(times), 1)[0]).limit_denominator(12))
    factors = times / values**power
    if not power or np.ptp(factors) > 1e-12 * factors[0]:
        return None
    return PowerLaw(parameter, float(np.median(factors)), power)
