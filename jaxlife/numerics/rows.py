"""Weighted sums over the rows of a data set."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxlife.backend.elementary import log
from jaxlife.backend.vectors import row_sum
from jaxlife.core.arrays import Column, Scalar, Values, ValuesLike

BLOCK = 4096  # rows evaluated at once, so that the temporaries of a long sum stay in the cache

Columns: TypeAlias = dict[str, Any] | None  # further data of each row, such as covariates: arrays, or pytrees of them


class Points(NamedTuple):
    """Times beside their logarithms, which are taken once and not at every Newton step."""

    x: Values
    log: Values
    columns: Columns = None

    @classmethod
    def of(cls, x: ValuesLike, columns: Columns = None) -> "Points":
        return cls(x, log(x), columns)  # type: ignore[arg-type]


class Rows(NamedTuple):
    """A pytree of equally long columns, and a weight for each row."""

    at: Any
    counts: Column
    columns: Columns = None

    def total(self, term: Callable[[Any], Any]) -> Any:
        """Σ counts · term(at), for each array that `term` returns. A zero count cancels an infinite term."""
        size = self.counts.shape[0]
        if size <= BLOCK or size % BLOCK:
            return jax.tree.map(self._weigh, term(self.at))
        blocks = jax.tree.map(lambda column: column.reshape(-1, BLOCK, *column.shape[1:]), self)
        return jax.tree.map(jnp.sum, lax.map(lambda block: block.total(term), blocks))

    def _weigh(self, values: Values) -> Scalar:
        return row_sum(self.counts * jnp.where((self.counts != 0) | jnp.isfinite(values), values, 0))

    def as_points(self) -> "Rows":
        """Rows of times as rows of `Points`, which carry the further columns."""
        return Rows(Points.of(self.at, self.columns), self.counts)


def join(*groups: Rows | None) -> Rows:
    """The rows of all the groups that are present. Groups at the very same points add their counts."""
    first, *others = (rows for rows in groups if rows is not None)
    if others and all(rows.at is first.at and rows.columns is first.columns for rows in others):
        return first._replace(counts=sum((rows.counts for rows in others), first.counts))
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), first, *others)
