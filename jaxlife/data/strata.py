"""The rows of several independent tests, end to end."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import cast, float_dtype, is_concrete
from jaxlife.core.labels import UNKNOWN, Labels
from jaxlife.core.tree import Labelled
from jaxlife.data.covariates import joined
from jaxlife.data.groups import Table


class Strata(NamedTuple):
    """The scheme of each of several tests, and their covariates."""

    schemes: tuple[Any, ...]
    covariates: Labelled


class Stratum(NamedTuple):
    table: Table
    covariates: Labelled
    causes: Labels | None
    n_exact: int | None  # if known: so many rows of failures come first


def joined_rows(strata: Sequence[Stratum], levels: Labelled) -> Stratum:
    """`levels` has each further covariate's value in each test. If each has its failures first, so has the whole."""
    dtype, names = float_dtype(strata[0].table.times), strata[0].covariates.keys()
    if any(one.covariates.keys() != names for one in strata):
        raise ValueError("the samples have different covariates of their own; give them all the same ones.")
    if both := levels.keys() & names:
        raise ValueError(f"the samples have the covariate {min(both)!r} already; give it in one place only.")
    xp: Any = np if is_concrete(levels, [one.table for one in strata]) else jnp
    in_order = all(one.n_exact is not None for one in strata)
    pieces = [(i, slice(one.n_exact if in_order else None)) for i, one in enumerate(strata)]
    pieces += [(i, slice(one.n_exact, None)) for i, one in enumerate(strata) if in_order]

    def column(own: list[Any], otherwise: Callable[[Table], Any] = lambda table: None) -> Any:
        if all(values is None for values in own):
            return None
        whole = [otherwise(one.table) if values is None else values for one, values in zip(strata, own, strict=True)]
        return joined([jax.tree.map(operator.itemgetter(rows), cast(whole[i], dtype)) for i, rows in pieces])

    times, events, counts, upper, entry, _ = map(list, zip(*(one.table for one in strata), strict=True))
    table = Table(
        column(times),
        column(events),
        column(counts),
        column(upper, lambda table: xp.where(table.events > 0, table.times, np.inf)),
        column(entry, lambda table: np.zeros(table.times.shape)),
        None,
    )
    tests = np.concatenate([np.full(times[i].size, i, np.int32)[rows] for i, rows in pieces])
    covariates = jax.tree.map(lambda values: xp.asarray(values, dtype)[tests], levels)
    covariates.update({name: column([one.covariates[name] for one in strata]) for name in names})
    causes = column([one.causes for one in strata], lambda table: Labels(np.full(table.times.shape, UNKNOWN), ()))
    return Stratum(table, covariates, causes, sum(one.n_exact or 0 for one in strata) if in_order else None)
