"""The log product of spacings (Cheng and Amin, 1983), with ties and right-censoring."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.distributions.base import Distribution, log_survival_total
from jaxlife.distributions.tail import log_between
from jaxlife.inference.likelihood import Score
from jaxlife.numerics.logspace import epsilon, log1mexp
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
    times = jnp.where(real, times, last)
    # A gap near the rounding error has no digits left. It is a tie, whose spacing is a constant times the density.
    gaps = times - _previous(times, -np.inf)
    tied = (gaps <= epsilon(times) ** 0.5 * jnp.minimum(jnp.abs(times), last - times[0])) | ~real
    total = _from_one_tail if groups.typical else _from_both_tails
    return Partial(total, Points.of(times), counts, tied, groups.censored and with_logs(groups.censored))


def _previous(values: Array, before_first: float) -> Array:
    return lax.pad(values, np.asarray(before_first, values.dtype), [(1, -1, 0)])


def _sum(below: Array, above_last: Array, counts: Array, log_pdf: Array) -> Array:
    terms = below + jnp.where(counts != 1, (counts - 1) * log_pdf, 0)
    return jnp.sum(jnp.where(counts > 0, terms, 0)) + jnp.where(counts[0] > 0, above_last, 0)


def _from_both_tails(times: Points, counts: Array, tied: Array, censored: Rows | None, dist: Distribution) -> Array:
    survival = dist._survival(times)
    # Each is read at two offsets, and unless it is stored, XLA computes it twice and in scalar code.
    logcdf, logsf = (stored(values, times.x) for values in (survival.other.log_p, survival.log_p))
    below = log_between((_previous(logcdf, -np.inf), _previous(logsf, 0)), (logcdf, logsf), tied, survival.log_pdf)
    return _sum(below, logsf[-1], counts, survival.log_pdf) + log_survival_total(censored, dist)


def _from_one_tail(times: Points, counts: Array, tied: Array, censored: Rows | None, dist: Distribution) -> Array:
    """The same sum at half the cost. The log of one tail is as accurate, unless the other tail underflows."""
    survival = dist._survival(times)
    values = stored((survival.other if survival.is_complement else survival).log_p, times.x)
    if survival.is_complement:
        larger, smaller, above_last = values, _previous(values, -np.inf), log1mexp(-values[-1])
    else:
        larger, smaller, above_last = _previous(values, 0), values, values[-1]
    below = jnp.where(tied, survival.log_pdf, larger + log1mexp(jnp.where(tied, 1, larger - smaller)))
    return _sum(below, above_last, counts, survival.log_pdf) + log_survival_total(censored, dist)
