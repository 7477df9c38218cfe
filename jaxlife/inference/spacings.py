"""The log product of spacings (Cheng and Amin, 1983), with ties and right-censoring."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.distributions.base import Distribution, log_survival_total
from jaxlife.distributions.tail import log_between
from jaxlife.inference.likelihood import Score
from jaxlife.numerics.logspace import epsilon
from jaxlife.numerics.rows import Points, Rows
from jaxlife.numerics.tree import stored
from jaxlife.sampling.groups import Groups, with_logs


def spacings(dist: Distribution, groups: Groups, free: tuple[str, ...]) -> Score:
    """Σ log(F(xᵢ) - F(xᵢ₋₁)) over the ordered failures, from F = 0 up to F = 1.

    A failure tied with the one before contributes the density, and each censored unit its log survival.
    """
    for rows, kind in ((groups.intervals, "left- or interval-censored"), (groups.entries, "left-truncated")):
        if rows is not None:
            raise ValueError(f"the product of spacings has no definition for {kind} data; use jl.mle or jl.posterior.")
    times, counts = groups.failures
    if not groups.ordered:
        _, times, counts = lax.sort((jnp.where(counts > 0, times, np.inf), times, counts), num_keys=1)
    real = counts > 0
    last = jnp.where(real[0], jnp.max(jnp.where(real, times, -np.inf)), times[0])
    times = jnp.where(real, times, lax.stop_gradient(last))
    # The first time is repeated, so that every failure has a point before it. Its own is F = 0.
    points = jnp.concatenate([times[:1], times])
    # A gap near the rounding error has no digits left. It is a tie, whose spacing is a constant times the density.
    gaps = points[1:] - points[:-1]
    tied = (gaps <= epsilon(times) ** 0.5 * jnp.minimum(jnp.abs(times), last - times[0])) | ~real
    is_last = real & ~jnp.append(real[1:], False)
    return Partial(_total, Points.of(points), counts, tied, is_last, groups.censored and with_logs(groups.censored))


def _total(
    points: Points, counts: Array, tied: Array, is_last: Array, censored: Rows | None, dist: Distribution
) -> Array:
    survival = dist._survival(points)
    # Each is read at two offsets, and unless it is stored, XLA computes it twice and in scalar code.
    logcdf, logsf = (stored(values, points.x) for values in (survival.other.log_p, survival.log_p))
    logpdf = survival.log_pdf[1:]
    if_tied = jnp.where(lax.iota(np.int32, counts.shape[0]) == 0, logcdf[1:], logpdf)
    below = log_between((logcdf[:-1], logsf[:-1]), (logcdf[1:], logsf[1:]), tied, if_tied)
    terms = below + jnp.where(is_last, logsf[1:], 0) + jnp.where(counts != 1, (counts - 1) * logpdf, 0)
    return jnp.sum(jnp.where(counts > 0, terms, 0)) + log_survival_total(censored, dist)
