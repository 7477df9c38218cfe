"""Targets that the parameters do not move, such as the reliability at time 0 or before a threshold."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.backend.xla import quick_jit
from jaxlife.core.arrays import stack
from jaxlife.core.status import Answer, Status, first_fault, status_where
from jaxlife.core.tree import replace
from jaxlife.distributions.ends import edges_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.targets import Target, value_of


@quick_jit
def constant_interval(found: Estimate, target: Target, intervals: Mapping[str, Array]) -> Answer:
    """The interval of no width, if the target is the same at the ends of these intervals of the free parameters.

    A hazard at time 0 may jump between 0 and infinity as a shape passes 1. Its interval then holds both.
    """
    dist, moving = found.dist, edges_of(type(found.dist)).moving
    # A value that has merely underflowed does not survive NaN. An end of the support is needed to tell the sides apart.
    blank = replace(dist, **{name: dist.params[name] * np.nan for name in found.free if name not in moving})
    at_ends = [replace(dist, **{name: ends[side]}) for name, ends in intervals.items() for side in (0, 1)]
    values = jax.vmap(lambda member: value_of(target, member))(stack([blank, dist, *at_ends]))
    constant = jnp.all(values == values[0]) | jnp.all((values == 0) | (values == np.inf))
    known = jnp.all(jnp.array([~jnp.isnan(ends) for ends in intervals.values()], bool))
    status = first_fault(found.status, status_where(~(constant & known), Status.UNDEFINED))
    return Answer(jnp.stack([jnp.min(values[1:]), jnp.max(values[1:])]), status)
