"""Weighted sums over the rows of a data set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.numerics.logspace import log
from jaxlife.numerics.tree import Real

BLOCK = 4096  # rows evaluated at once, so that the temporaries of a long sum stay in the cache


class Points(NamedTuple):
    """Positive numbers beside their logarithms, which are taken once and not at every Newton step."""

    x: Real
    log: Real

    @classmethod
    def of(cls, x: Real) -> "Points":
        return cls(x, log(x))


class Rows(NamedTuple):
    """A pytree of equally long columns, and a weight for each row."""

    at: Real
    counts: Real

    def total(self, term: Callable[[Real], Real]) -> Real:
        """Σ counts · term(at), for each array that `term` returns. A zero count cancels an infinite term."""
        size = self.counts.shape[0]
        if size <= BLOCK or size % BLOCK:
            return jax.tree.map(self._weigh, term(self.at))
        blocks = jax.tree.map(lambda column: column.reshape(-1, BLOCK), self)
        return jax.tree.map(jnp.sum, lax.map(lambda block: block.total(term), blocks))

    def _weigh(self, values: Array) -> Array:
        return jnp.sum(self.counts * jnp.where((self.counts != 0) | jnp.isfinite(values), values, 0))


def running_total(x: Array) -> Array:
    """`jnp.cumsum` of a vector, which is five times slower on a CPU for a short one, and counts in 64 bits on a GPU."""
    size = x.shape[0]
    if size <= 64 and jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.matmul(x, np.triu(np.ones((size, size), x.dtype)), precision=lax.Precision.HIGHEST)
    return lax.platform_dependent(x, cpu=jnp.cumsum, default=lambda x: lax.associative_scan(jnp.add, x))


def join(*groups: Rows | None) -> Rows:
    """The rows of all the groups that are present."""
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *(rows for rows in groups if rows is not None))
