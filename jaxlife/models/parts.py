"""What the families that are made of labelled parts share: the names of their parameters, and their support."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxlife.core.arrays import ScalarLike, ValuesLike
from jaxlife.core.tree import build, leaf_names
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import FormulaTraits
from jaxlife.distributions.ends import is_positive_line, support_of
from jaxlife.distributions.parameters import Declaration, check_family, declarations, part_families
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, starting_values
from jaxlife.numerics.rows import Rows, join

Parts = tuple[tuple[Any, Any], ...]  # each label, beside its family


def checked_parts(construction: str, parts: Any, example: str) -> Parts:
    if not isinstance(parts, Mapping) or len(parts) < 2 or not all(isinstance(label, str | int) for label in parts):
        raise ValueError(
            f"{construction} takes a dict of at least two families by label, as in {example}, got {parts!r}."
        )
    for family in parts.values():
        check_family(family)
    return tuple(parts.items())


def title(construction: str, parts: Parts, shared: Iterable[str] = ()) -> str:
    listed = ", ".join(f"{label}: {family.__name__}" for label, family in parts)
    return f"{construction}({listed}{''.join(f'; shared {name}' for name in shared)})"


def name_in_whole(label: Any, name: str, shared: Iterable[str] = ()) -> str:
    return name if name in shared else f"{label}_{name}"


def parameters_of(parts: Parts, shared: tuple[str, ...] = (), **added: Declaration) -> dict[str, Declaration]:
    """The shared parameters, then each part's own, then the added ones."""
    found = {}
    for name in shared:
        ranges = [declarations(family)[name] for _, family in parts if name in leaf_names(family)]
        if len(ranges) < 2:
            families = ", ".join(f"{label} has {list(leaf_names(family))}" for label, family in parts)
            raise ValueError(f"{name!r} cannot be shared, since fewer than two parts have it: {families}.")
        found[name] = Declaration(max(one.low for one in ranges), min(one.high for one in ranges))
    own = [
        (name_in_whole(label, name), declared)
        for label, family in parts
        for name, declared in declarations(family).items()
        if name not in shared
    ]
    for name, declared in (*own, *added.items()):
        if name in found:
            raise ValueError(f"two parameters would be named {name!r}; choose other labels.")
        found[name] = declared
    return found


def traits_of(parts: Parts, smooth: bool = True) -> FormulaTraits:
    """Guesses would treat the parts alike, so there are no restarts."""
    traits = [family.formula_traits for _, family in parts]
    return FormulaTraits(smooth and all(one.smooth for one in traits), 0, max(one.cost for one in traits))


def parts_in(dist: Any, shared: Iterable[str] = ()) -> list[Distribution]:
    params = dist.params
    return [
        build(family, **{name: params[name_in_whole(label, name, shared)] for name in leaf_names(family)})
        for label, family in part_families(type(dist)).items()
    ]


def support_of_parts(parts: list[Distribution], choose_high: Callable[..., Any]) -> tuple[ValuesLike, ValuesLike]:
    supports = [support_of(part) for part in parts]
    if all(map(is_positive_line, supports)):
        return 0.0, math.inf
    lows, highs = zip(*(support.ends for support in supports), strict=True)

    def extreme(choose: Callable[..., Any], ends: tuple[Any, ...]) -> Any:
        if all(isinstance(end, int | float) for end in ends):
            return (min if choose is jnp.minimum else max)(ends)
        if choose is jnp.maximum and any(support.high is None for support in supports):
            return math.inf
        return functools.reduce(choose, ends)

    return extreme(jnp.minimum, lows), extreme(choose_high, highs)


def start_of_parts(
    family: Any, pilots: list[Pilot], fixed: Mapping[str, ScalarLike], shared: Iterable[str] = ()
) -> Start:
    """Each part's first start for its own pilot. A shared parameter takes its value from the first that has it."""
    start = dict(fixed)
    for (label, part), pilot in zip(part_families(family).items(), pilots, strict=True):
        names = {name: name_in_whole(label, name, shared) for name in leaf_names(part)}
        known = {name: start[whole] for name, whole in names.items() if whole in start}
        start |= {
            names[name]: value for name, value in starting_values(part, _without_columns(pilot), known)[0].items()
        }
    return start


def _without_columns(pilot: Pilot) -> Pilot:
    """The causes are those of the whole, and mean nothing to a part that has parts of its own."""

    def plain(rows: Rows) -> Rows:
        return Rows(rows.at._replace(columns=None), rows.counts)

    return pilot._replace(failures=plain(pilot.failures), censored=pilot.censored and plain(pilot.censored))


def reweighted(pilot: Pilot, of_failures: Any, as_censored: Any = None, of_censored: Any = 1) -> Pilot:
    """The pilot of some shares of the rows, where a share of each failure may count as a survivor."""
    failures, censored = pilot.failures, pilot.censored
    survivors = [None if as_censored is None else Rows(failures.at, failures.counts * as_censored)]
    survivors += [censored and Rows(censored.at, censored.counts * of_censored)]
    return Pilot.of(Rows(failures.at, failures.counts * of_failures), join(*survivors) if any(survivors) else None)
