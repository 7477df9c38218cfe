"""Targets that the parameters do not move, such as the reliability at time 0 or before a threshold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlife.backend.jit import quick_jit
from jaxlife.core.status import Answer, Status, first_fault, status_where
from jaxlife.distributions.support_ends import edges_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.points import as_array, as_point
from jaxlife.targets import Target, value_of


@quick_jit
def constant_interval(found: Estimate, target: Target, intervals: Float[Array, "size 2"]) -> Answer:
    """The interval of no width, if the target is the same at the ends of these intervals of the free parameters.

    A hazard at time 0 may jump between 0 and infinity as a shape passes 1. Its interval then holds both.
    """
    space = ParameterSpace.of(found.template, intervals.dtype)
    estimates, moving = as_array(space.values_in(found.dist)), edges_of(space.family).moving
    # A value that has merely underflowed does not survive NaN. An end of the support is needed to tell the sides apart.
    blank = jnp.where(np.array([name in moving for name in found.free]), estimates, np.nan)
    at_ends = [jnp.where(np.eye(len(estimates), dtype=bool), ends[None], estimates[None]) for ends in intervals.T]
    values = jax.vmap(lambda row: value_of(target, space.member(as_point(row))))(
        jnp.vstack([blank, estimates, *at_ends])
    )
    constant = jnp.all(values == values[0]) | jnp.all((values == 0) | (values == np.inf))
    known = ~jnp.any(jnp.isnan(intervals))
    status = first_fault(found.status, status_where(~(constant & known), Status.UNDEFINED))
    return Answer(jnp.stack([jnp.min(values[1:]), jnp.max(values[1:])]), status)
