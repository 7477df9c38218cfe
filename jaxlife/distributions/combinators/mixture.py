"""Finite mixtures: populations that are made of several kinds of unit."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import ScalarLike, Values, float_dtype, is_concrete
from jaxlife.core.lazy import computed
from jaxlife.core.tree import replace
from jaxlife.distributions.blocks import Block, Declaration
from jaxlife.distributions.causes import HasComponents, guarded_log_pdf, guarded_log_survival, logsumexp_of
from jaxlife.distributions.combinators.composite import Composite, checked_parts
from jaxlife.distributions.composition import compose, held_in, name_in_whole
from jaxlife.distributions.conditions import CAUSE
from jaxlife.distributions.distribution import ComposedFamily, Distribution
from jaxlife.distributions.likelihood_defaults import FormulaTraits, times_at
from jaxlife.distributions.parameters import flat_params, held_families, parameter_names
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, start_of_parts
from jaxlife.distributions.support_ends import support_of_parts
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.logspace import log1p
from jaxlife.numerics.rows import Points

_SPLITS = (0.5, 0.25, 0.75, 0.1, 0.9)  # of the failures, for the first part of two
_OVERLAP = 0.002  # the share that each part has of the others' rows, which keeps it from starting as a spike
_BINS = 64
_LOG_HALF = float(np.log(0.5))


class Mixture(Composite, HasComponents):
    """The density is a weighted sum of the parts' own."""

    _construction = "mixture"
    formula_traits = FormulaTraits(restarts=0)  # guesses would treat the parts alike

    @classmethod
    def _own_blocks(cls, labels: tuple[Any, ...]) -> list[Block]:
        return [Block(f"{label}_weight", Declaration(high=1.0)) for label in labels[:-1]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_concrete(self) and np.any(np.asarray(weights_in(self)[-1]) <= 0):
            raise ValueError(f"the weights of {type(self).__name__} must leave some for the last part; lower them.")

    def _weighted_components(self) -> list[tuple[Values, Any]]:
        return list(zip(weights_in(self), parts_in(self), strict=True))

    @computed
    def parts(self) -> dict[Any, Distribution]:
        """The distribution of each kind of unit, by label."""
        return held_in(self)

    @computed
    def weights(self) -> dict[Any, Values]:
        """The share of each kind of unit, by label."""
        return dict(zip(held_families(type(self)), weights_in(self), strict=True))

    support = computed(lambda self: support_of_parts(parts_in(self), jnp.maximum))

    def log_tails(self, t: Points) -> Tail:
        tails, log_weights = [part.log_tails(t) for part in parts_in(self)], list(map(log, weights_in(self)))

        def mixed(logs: Any) -> Values:
            return logsumexp_of([weight + one for weight, one in zip(log_weights, logs, strict=True)])

        upper = functools.cache(lambda: mixed(map(guarded_log_survival, tails)))
        lower = functools.cache(lambda: mixed(tail.other.log_p for tail in tails))

        def accurate(own: Values, other: Values) -> Values:
            near_one = other < _LOG_HALF
            return jnp.where(near_one, log1p(-jnp.exp(jnp.where(near_one, other, -1))), own)

        survival = Tail.pair(
            lambda: accurate(upper(), lower()),
            lambda: accurate(lower(), upper()),
            lambda: mixed(map(guarded_log_pdf, tails)),
        )
        return Tail(
            log_p=lambda: survival.log_p,
            log_cumhazard=lambda: survival.log_cumhazard,
            log_pdf=lambda: survival.log_pdf,
            log_hazard=lambda: survival.log_hazard,
            log_factor=upper,
            other=lambda: survival.other,
        )

    def mean(self) -> Values:
        return sum(weight * part.mean() for weight, part in zip(weights_in(self), parts_in(self), strict=True))  # type: ignore[return-value]

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        """From splits of the failures by their times, and from a narrow part inside a wide one. Known kinds hold."""
        labels, families = zip(*held_families(cls).items(), strict=True)
        size, ranks, kinds = len(labels), _ranks(pilot), (pilot.failures.at.columns or {}).get(CAUSE)
        others = np.linspace(0, 1, size)[1:-1]
        cuts = [[share, *(share + (1 - share) * others)] for share in (2 * s / size for s in _SPLITS)]
        cuts += [[1 - cut for cut in reversed(one)] for one in cuts[1:]] * (size > 2)
        places = [np.array([0, *one, 1 + 1e-6]) for one in cuts]
        ranges = [np.column_stack([one[:-1], one[1:]]) for one in places]
        ranges.append(np.array([[0.5 - 0.5 / (j + 1) ** 1.5, 0.5 + 0.5 / (j + 1) ** 1.5 + 1e-6] for j in range(size)]))
        # Parts of one family can change places afterwards. Others are tried in each order.
        alike = len(set(families)) == 1 and not fixed and kinds is None
        orders = [range(size)] if alike else list(itertools.permutations(range(size)))[:6]
        table = np.array([one[list(order)] for order in orders for one in ranges[:: 1 if len(orders) < 3 else 3]])

        def start(ends: Any) -> Any:
            shares = [_shares_within(ranks, ends, j) for j in range(size)]
            if kinds is not None:
                known = [((kinds == j).astype(ends.dtype) + _OVERLAP) / (1 + size * _OVERLAP) for j in range(size)]
                shares = [(jnp.where(kinds < 0, own, known[j]), rest) for j, (own, rest) in enumerate(shares)]
            pilots = [pilot.reweighted(own, of_censored=rest) for own, rest in shares]
            units = [sum(jnp.sum(rows.counts) for rows in (one.failures, one.censored) if rows) for one in pilots]
            weights = {f"{label}_weight": n / sum(units) for label, n in zip(labels[:-1], units, strict=False)}
            return weights | start_of_parts(cls, pilots, fixed)

        starts = jax.vmap(start)(table.astype(pilot.level.dtype))
        return [{name: values[i] for name, values in starts.items()} for i in range(len(table))]


def parts_in(dist: Mixture) -> list[Distribution]:
    return list(dist.components.values())


def weights_in(dist: Mixture) -> list[Any]:
    return [*dist.own.values(), 1 - sum(dist.own.values())]


def _ranks(pilot: Pilot) -> list[Values | None]:
    """For the failures and the survivors: about the share of the failures that came earlier. It needs no sort."""
    failures = pilot.failures
    marks = pilot.centre + jnp.maximum(pilot.spread, 1e-9) * np.linspace(-4, 4, _BINS, dtype=pilot.level.dtype)
    earlier = jnp.sum(jnp.where(failures.at.log[None] < marks[:, None], failures.counts[None], 0), axis=1)
    shares = earlier / jnp.maximum(jnp.sum(failures.counts), 1e-9)
    return [None if rows is None else jnp.interp(rows.at.log, marks, shares) for rows in (failures, pilot.censored)]


def _shares_within(ranks: list[Values | None], ends: Array, part: int) -> tuple[Any, Any]:
    """One part's share of each failure, and of each survivor, which may belong to any part that has not ended."""

    def share(claims: Array) -> Values:
        claims = claims.astype(ends.dtype) + _OVERLAP
        return claims[part] / jnp.sum(claims, axis=0)

    failed, survived = ranks
    of_failures = share((failed[None] >= ends[:, :1]) & (failed[None] < ends[:, 1:]))  # type: ignore[index]
    return of_failures, 1 if survived is None else share(survived[None] < ends[:, 1:])


def exchangeable(template: Distribution) -> list[list[int]]:
    """The sets of parts that could change places: those of one family, with none of their parameters known."""
    if not isinstance(template, Mixture):
        return []
    sets: dict[Any, list[int]] = {}
    weights = list(template.own.values())
    weights.append(None if any(weight is None for weight in weights) else 1)
    for index, (part, weight) in enumerate(zip(parts_in(template), weights, strict=True)):
        if weight is None and not jax.tree.leaves(part):
            sets.setdefault(type(part), []).append(index)
    return [members for members in sets.values() if len(members) > 1]


def order_by_medians(dist: Mixture, sets: list[list[int]]) -> Array:
    """For each place, the part that belongs there."""
    parts = parts_in(lax.stop_gradient(dist))
    order = jnp.arange(len(parts), dtype=np.int32)
    for members in sets:
        medians = jnp.stack([times_at(parts[i], jnp.asarray(-_LOG_HALF, float_dtype(dist))) for i in members])
        places = np.array(members, np.int32)
        order = order.at[places].set(lax.sort((medians, jnp.asarray(places)), num_keys=1)[1])
    return order


def reordered(dist: Mixture, sets: list[list[int]], order: Array) -> Mixture:
    labels, parts, weights = list(held_families(type(dist))), parts_in(dist), weights_in(dist)
    changes = {}
    for members in sets:
        columns = {
            name: [flat_params(parts[i])[name] for i in members] for name in parameter_names(type(parts[members[0]]))
        }
        for name, values in (columns | {"weight": [weights[i] for i in members]}).items():
            for place in members:
                chosen = jnp.select([order[place] == i for i in members], values, jnp.zeros_like(values[0]))
                changes[name_in_whole(type(dist), labels[place], name)] = chosen
    return replace(dist, **changes)


def mixture(parts: Mapping[Any, type[Distribution]]) -> ComposedFamily:
    """The family of a population in which each unit is of one of several kinds, each with a family of its own.

    A parameter is named by its label, as in `weak_scale`, and each part but the last has a share, `weak_weight`. A fit
    reads the sample's `causes` as the kinds of the failed units, of which some may be unknown. Without them, parts of
    one family are in order of their medians. An instance has its `parts` and `weights` by label.

    >>> family = jl.mixture({"weak": jl.Exponential, "strong": jl.Exponential})
    >>> round(float(family(weak_rate=1.0, strong_rate=0.1, weak_weight=0.2).mean()), 9)
    8.2
    """
    return compose(Mixture, checked_parts("mixture", parts, "{'weak': jl.Weibull, 'strong': jl.Weibull}"), ())
