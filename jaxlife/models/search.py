"""The coordinates in which to search for the parameters of a family or of a model, and where to start."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxlife.core.arrays import Scalar
from jaxlife.core.tree import build, leaf_names, replace
from jaxlife.data.groups import Groups
from jaxlife.distributions.conditions import covariate_names, family_within, is_model
from jaxlife.distributions.ends import edges_of
from jaxlife.distributions.parameters import base_family, declarations, fixed_in, free_in, part_families
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, guesses_for, natural_unit, starting_values
from jaxlife.distributions.time_unit import Scaling, scaling_of
from jaxlife.models.matching import matched_starts
from jaxlife.models.mixture import Mixture, exchangeable
from jaxlife.models.predictors import design_blocks
from jaxlife.models.regression import Regression, coefficient_names, designs_of, link_of, offsets_in
from jaxlife.models.space import ParameterSpace, limits_from_data
from jaxlife.models.spikes import in_order, is_spike
from jaxlife.models.terms import has_causes
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import Vector, apply
from jaxlife.numerics.multistart import Starts
from jaxlife.numerics.shear import Shear
from jaxlife.numerics.whitening import Basis, Whitening, product

_MOST_ON_RIDGES = 6  # parameters. The searches along a ridge make a program that grows with their square
_SCATTERED_STARTS = 8


def search_space(template: Any, groups: Groups, supports: Mapping[str, Bounds] | None) -> tuple[ParameterSpace, Starts]:
    """With the `supports` of priors, each parameter keeps a coordinate of its own, and no maximum is ruled out."""
    family, free = type(template), free_in(template)
    data, frozen = lax.stop_gradient((groups, template))
    pilot, limits = data.pilot(), limits_from_data(family, groups.span) if edges_of(family).moving else {}
    starts, guesses, units, basis = _beginnings(frozen, data, pilot, lax.stop_gradient(limits))
    if supports is not None and basis is not None:
        units, basis = units | {free[axis]: spread for axis, spread in basis.spreads().items()}, None
    for name, support in (supports or {}).items():
        limits[name] = limits[name].intersect(support) if name in limits else support
    space = replace(ParameterSpace.of(template, data.dtype, units, limits), basis=basis)

    still = lax.stop_gradient(space)
    found = Starts(list(map(still.point_of, starts)), ridges=_has_ridges(family, len(free)))
    if guesses is not None:
        ranked, count = guesses
        found = found._replace(reserve=lambda rank: still.point_of(ranked(rank)), restarts=count)
        if not is_model(family) and len(free) > 1 and (scaling := scaling_of(family)):
            found = found._replace(shear=_without_time_unit(scaling, still, jnp.log(data.span.latest)))
    elif is_model(family) and not issubclass(family, Regression):
        found = found._replace(reserve=functools.partial(_scattered, found.first[0]), restarts=_SCATTERED_STARTS)
    if issubclass(family_within(family), Mixture) and supports is None:
        found = found._replace(is_spike=functools.partial(is_spike, still, data))
        if exchangeable(template) and not has_causes(data.failures.columns):
            found = found._replace(in_order=functools.partial(in_order, still))
    return space, found


Guesses = tuple[Callable[[Any], Start], int] | None  # the guess of each rank, and how many there are


def _beginnings(
    template: Any, groups: Groups, pilot: Pilot, limits: Mapping[str, Bounds]
) -> tuple[list[Start], Guesses, dict[str, Scalar], Basis | None]:
    """The first starts and those in reserve, and the units and the basis of the coordinates."""
    family, fixed = type(template), fixed_in(template)
    if issubclass(family, Regression):
        return _of_regression(template, groups, pilot, limits)
    if covariate_names(family):
        starts, basis = matched_starts(template, groups, pilot)
        return starts, None, {}, basis
    starts = matched_starts(template, groups, pilot)[0] if is_model(family) else starting_values(family, pilot, fixed)
    return (
        starts,
        _guesses(family, pilot, fixed),
        _units(build(family, **starts[0]), free_in(template), pilot, limits),
        None,
    )


def _guesses(family: Any, pilot: Pilot, fixed: Start) -> Guesses:
    if not family.formula_traits.restarts or len(fixed) == len(leaf_names(family)):
        return None
    guesses = guesses_for(family, pilot, fixed)
    return guesses.ranking(), min(family.formula_traits.restarts, guesses.count)


def _of_regression(template: Any, groups: Groups, pilot: Pilot, limits: Mapping[str, Bounds]) -> Any:
    """Each predictor starts as near as it can to its parameter's start for the pooled data."""
    model, free, fixed = type(template), free_in(template), fixed_in(template)
    family = base_family(model)
    known = {name: value for name, value in fixed.items() if name in leaf_names(family)}
    pooled = starting_values(family, pilot, known)
    units = _units(build(family, **pooled[0]), tuple(n for n in leaf_names(family) if n not in known), pilot, limits)
    matrices, places, projections = [], [], {}
    kinds = [rows for rows in (groups.failures, groups.censored, groups.intervals) if rows is not None]
    for name, design in designs_of(model).items():
        names, unit = coefficient_names(model, name), units.pop(name, None)
        if not (own := [i for i, one in enumerate(names) if one in free]):
            continue
        blocks, all_free = design_blocks(model, name, groups), len(own) == len(names)
        chosen = blocks if all_free else [block[:, np.array(own, np.int32)] for block in blocks]
        whitening = Whitening.of(chosen, design.has_intercept and own[0] == 0)
        matrices.append(whitening.basis * (unit if unit is not None and link_of(model, name).high is None else 1))
        places.append(tuple(free.index(names[i]) for i in own))
        offsets = [offsets_in(model, rows.columns).get(name, 0) for rows in kinds]
        if not all_free:
            held = jnp.stack([fixed.get(one, jnp.zeros((), groups.dtype)) for one in names])
            offsets = [offset + product(block, held) for offset, block in zip(offsets, blocks, strict=True)]
        projections[name] = (
            [names[i] for i in own],
            whitening,
            blocks,
            chosen,
            offsets,
            design.has_intercept and all_free and not design.formula.offsets,
        )

    def coefficients(values: Start) -> Start:
        start = dict(values)
        for name, (names, whitening, blocks, chosen, offsets, by_intercept) in projections.items():
            level = link_of(model, name).near(values[name])
            if by_intercept:
                start |= dict.fromkeys(names, jnp.zeros_like(level)) | {names[0]: level}
                continue
            gaps = [jnp.full(len(b), level) - offset for b, offset in zip(blocks, offsets, strict=True)]
            means: Any = sum(product(gap, whitening.whitened(x)) for gap, x in zip(gaps, chosen, strict=True))
            start |= zip(names, jnp.unstack(apply(whitening.basis, means / sum(map(len, blocks)))), strict=True)
        return start

    guesses = _guesses(family, pilot, known)
    reserve = guesses and (lambda rank: coefficients(guesses[0](rank)), guesses[1])
    return list(map(coefficients, pooled)), reserve, units, Basis(tuple(matrices), tuple(places))


def _has_ridges(family: Any, size: int) -> bool:
    """Those of a composed family, or of a regression, are the ridges of the families that it is made of."""
    if issubclass(family, Regression):
        within = base_family(family)
        return size <= _MOST_ON_RIDGES and len(leaf_names(within)) > 2 and _has_ridges(within, size)
    if parts := part_families(family).values():
        return size <= _MOST_ON_RIDGES and any(len(leaf_names(part)) > 2 for part in parts)
    return size <= _MOST_ON_RIDGES or not is_model(family)


def _scattered(start: Vector, rank: Any) -> Vector:
    moves = jnp.asarray(np.random.default_rng(0).normal(size=(_SCATTERED_STARTS, len(start))), start[0].dtype)[rank]
    return tuple(u + moves[i] for i, u in enumerate(start))


def _without_time_unit(scaling: Scaling, space: ParameterSpace, log_time: Scalar) -> Shear | None:
    """In `rate * x**shape`, the log rate lies on a curved ridge near -shape · log x. This takes that term out."""
    names, unitless = leaf_names(space.family), ~(scaling.powers.any(axis=1) | scaling.shifts.any(axis=1))
    rows = [
        scaling.powers[names.index(name), 1:] * (bounds.from_zero and bounds.high is None)
        for name, bounds in zip(space.free, space.bounds, strict=True)
    ]
    if not np.any(rows) or np.any(np.array(rows)[:, ~unitless]):
        return None

    def offsets(space: ParameterSpace, log_time: Scalar, point: Vector) -> Vector:
        values = space.at(point).params.values()
        return tuple(log_time * sum(c * x for c, x in zip(row.tolist(), values, strict=True) if c) for row in rows)

    return Shear(Partial(offsets, space, log_time))


def along_product(space: ParameterSpace, starts: Starts) -> Starts:
    """Search in one of two parameters and in their product, if the family's slopes are exact there."""
    if space.free != space.family.formula_traits.product:
        return starts
    return starts._replace(shear=Shear(Partial(_to_product)), exact_slopes=True)


def _to_product(point: Vector) -> Vector:
    return jnp.zeros_like(point[0]), -point[0]


def _units(start: Any, free: tuple[str, ...], pilot: Pilot, limits: Mapping[str, Bounds]) -> dict[str, Scalar]:
    """How large a change is a large one, for each free parameter that may be any real number."""
    units = {}
    for name, (low, high) in declarations(type(start)).items():
        if name not in free or low > -jnp.inf:
            continue
        if name in limits and limits[name].high is not None:
            room = limits[name].high - start.params[name]
            units[name] = jnp.where(room > 0, room, pilot.first_failure)
        elif high == jnp.inf:
            units[name] = natural_unit(start, name, pilot)
    return units
