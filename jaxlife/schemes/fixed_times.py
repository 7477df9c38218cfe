"""Draws that meet fixed times, in a form that has unbiased derivatives.

Which failures fall before a time changes in jumps, and a derivative along the sample path would miss them. So each
draw is also written as a change of variables that keeps every failure between the same two times as they move: the
cumulative hazards between two times are stretched, and those after the last are shifted. The density of that move is
the weight that `jl.risk` differentiates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlife.backend.elementary import log
from jaxlife.backend.selection import searchsorted
from jaxlife.core.arrays import Values, ValuesLike
from jaxlife.distributions.distribution import Distribution
from jaxlife.numerics.derivatives import only_derivatives
from jaxlife.numerics.rows import Points


class Pinned(NamedTuple):
    cumhazards: Values  # equal to those that were drawn, but for their derivatives
    log_jacobians: Values  # of the change of variables


def cumhazard_at(dist: Distribution, times: ValuesLike) -> Values:
    """Finite, even beyond the support."""
    return jnp.minimum(-dist.log_tails(Points.of(times)).log_p, 1e30)


def gaps(totals: Array) -> Array:
    """The inverse of a running total."""
    return totals - jnp.concatenate([jnp.zeros(1, totals.dtype), totals[:-1]])


def pinned(drawn: Array, limits: Array) -> Pinned:
    """Tie drawn cumulative hazards to the rising ones of some times."""
    starts = jnp.append(0 * limits[:1], limits)
    widths = jnp.append(gaps(limits), 0 * limits[:1])
    drawn, held_starts, held_widths = lax.stop_gradient((drawn, starts, widths))
    growth = only_derivatives(widths) / jnp.where(held_widths > 0, held_widths, 1)
    piece = searchsorted(held_starts[1:], drawn)
    shift = starts[piece] + growth[piece] * (drawn - held_starts[piece])
    return Pinned(drawn + only_derivatives(shift), log(1 + growth)[piece])
