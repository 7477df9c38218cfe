"""The causes of the failures of a simulated test.

The earliest of several causes has one distribution, so every scheme draws it as it is. The cause is drawn afterwards,
in proportion to the hazards, and the log of its chance joins the score-function term.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.data.sample import Sample, covariates_of, has_failed, most_failures, with_causes, with_rows_repeated
from jaxlife.distributions.causes import cause_labels, log_shares_at, of_cause, shares_between
from jaxlife.distributions.conditions import columns_of
from jaxlife.numerics.arrays import Scalar
from jaxlife.numerics.derivatives import only_derivatives
from jaxlife.numerics.labels import UNKNOWN, Labels
from jaxlife.numerics.random import exponentials
from jaxlife.numerics.rows import Points
from jaxlife.numerics.tree import replace


def with_drawn_causes(key: Array, sample: Sample, dist: Any) -> tuple[Sample, Scalar]:
    """The sample, and the log weight of its causes."""
    labels, failed, log_shares = cause_labels(type(dist)), has_failed(sample), _log_shares(sample, dist)
    shares = lax.stop_gradient(jnp.exp(log_shares))
    causes: Any
    if most_failures(sample):  # each failure has a row of its own
        chances = jnp.exp(-exponentials(key, failed.shape, shares.dtype))
        causes = sum((chances > sum(shares[: i + 1])).astype(shares.dtype) for i in range(len(labels) - 1))
        log_chances = of_cause(log_shares, causes)
    else:
        counts = jnp.where(failed[None], _shared_out(key, sample.counts, shares), 0)
        counts = counts.at[0].add(jnp.where(failed, 0, sample.counts))
        sample = replace(with_rows_repeated(sample, len(labels)), counts=counts.ravel())
        causes, log_chances = np.repeat(np.arange(len(labels), dtype=shares.dtype), failed.size), log_shares.ravel()
        failed = jnp.tile(failed, len(labels))
    weight = jnp.sum(jnp.where(failed & (sample.counts > 0), sample.counts * log_chances, 0))
    return with_causes(sample, Labels(jnp.where(failed, causes, UNKNOWN), labels)), only_derivatives(weight)


def _log_shares(sample: Sample, dist: Any) -> Array:
    """A row for each cause."""
    columns, lower = columns_of(type(dist), covariates_of(sample)), sample.times
    upper = lower if sample.upper is None else jnp.where(sample.upper < np.inf, sample.upper, lower)
    upper = jnp.where(upper > 0, upper, jnp.max(upper))
    exact = jnp.stack([jnp.broadcast_to(one, lower.shape) for one in log_shares_at(dist, Points.of(upper, columns))])
    if sample.upper is None:
        return exact
    wide = lower < upper
    return jnp.where(
        wide[None], jnp.log(shares_between(dist, jnp.where(wide, lower, upper / 2), upper, columns)), exact
    )


def _shared_out(key: Array, counts: Any, shares: Array) -> Array:
    """A multinomial draw for each row, as one binomial after another."""
    left, parts = lax.stop_gradient(jnp.asarray(counts)), []
    for index, own_key in enumerate(jax.random.split(key, len(shares) - 1)):
        chance = jnp.nan_to_num(shares[index] / jnp.sum(shares[index:], axis=0)).clip(0, 1)
        parts.append(jax.random.binomial(own_key, left, chance, dtype=left.dtype))
        left = left - parts[-1]
    return jnp.stack([*parts, left])
