"""The causes of the failures of a simulated test.

The earliest of several causes has one distribution, so every scheme draws it as it is. The cause is drawn afterwards,
in proportion to the hazards, and the log of its chance joins the score-function term.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.core.arrays import Column, Scalar
from jaxlife.core.labels import UNKNOWN, Labels
from jaxlife.core.tree import replace
from jaxlife.data.sample import Sample, covariates_of, has_failed, most_failures, with_causes, with_rows_repeated
from jaxlife.distributions.causes import cause_labels, cause_probabilities_between, log_cause_probabilities_at, of_cause
from jaxlife.distributions.conditions import columns_of
from jaxlife.distributions.distribution import Distribution
from jaxlife.numerics.derivatives import only_derivatives
from jaxlife.numerics.random import Stream, exponentials, stream_key
from jaxlife.numerics.rows import Points


def with_drawn_causes(key: Array, sample: Sample, dist: Distribution) -> tuple[Sample, Scalar]:
    """The sample, and the log weight of its causes."""
    labels, failed, log_shares = cause_labels(type(dist)), has_failed(sample), _log_shares(sample, dist)
    shares = lax.stop_gradient(jnp.exp(log_shares))
    causes: Column
    if most_failures(sample):  # each failure has a row of its own
        causes = _drawn(key, shares)
        log_chances = of_cause(log_shares, causes)
    else:
        counts = _shared_out(key, jnp.where(failed, sample.counts, 0), shares)
        counts = counts.at[0].add(jnp.where(failed, 0, sample.counts))
        sample = replace(with_rows_repeated(sample, len(labels)), counts=counts.ravel())
        causes, log_chances = np.repeat(np.arange(len(labels), dtype=shares.dtype), failed.size), log_shares.ravel()
        failed = jnp.tile(failed, len(labels))
    weight = jnp.sum(jnp.where(failed & (sample.counts > 0), sample.counts * log_chances, 0))
    return with_causes(sample, Labels(jnp.where(failed, causes, UNKNOWN), labels)), only_derivatives(weight)


def _log_shares(sample: Sample, dist: Distribution) -> Array:
    """A row for each cause."""
    columns, lower = columns_of(type(dist), covariates_of(sample)), sample.times
    upper = lower if sample.upper is None else jnp.where(sample.upper < np.inf, sample.upper, lower)
    upper = jnp.where(upper > 0, upper, jnp.max(upper))
    exact = jnp.stack(
        [jnp.broadcast_to(one, lower.shape) for one in log_cause_probabilities_at(dist, Points.of(upper, columns))]
    )
    if sample.upper is None:
        return exact
    wide = lower < upper
    return jnp.where(
        wide[None], jnp.log(cause_probabilities_between(dist, jnp.where(wide, lower, upper / 2), upper, columns)), exact
    )


def _drawn(key: Array, shares: Array) -> Array:
    """One cause for each row."""
    chances = jnp.exp(-exponentials(key, shares.shape[1:], shares.dtype))
    return sum((chances > sum(shares[: i + 1])).astype(shares.dtype) for i in range(len(shares) - 1))  # type: ignore[return-value]


def _shared_out(key: Array, counts: Column, shares: Array) -> Array:
    """A multinomial draw for each row, unit by unit. `jax.random.binomial` would need 64-bit integers."""
    counts, causes = lax.stop_gradient(jnp.asarray(counts)), np.arange(len(shares), dtype=shares.dtype)

    def add_unit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        unit, totals = state
        drawn = _drawn(stream_key(key, Stream.CAUSES, unit), shares)
        weights = jnp.clip(counts - unit.astype(counts.dtype), 0, 1)
        return unit + np.uint32(1), totals + jnp.where(drawn[None] == causes[:, None], weights[None], 0)

    first = jnp.zeros((), np.uint32), jnp.zeros_like(shares)
    return lax.while_loop(lambda state: state[0].astype(counts.dtype) < jnp.max(counts), add_unit, first)[1]
