"""Posteriors that a prior or a support cuts off, and targets that jump. No grid can integrate either."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.tracing import may_jump
from jaxlife.core.status import Answer
from jaxlife.distributions.conditions import has_own_likelihood
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import example_of, free_in
from jaxlife.distributions.support_ends import edges_of
from jaxlife.inference.bayes.importance_nodes import AT_A_CLIFF
from jaxlife.numerics.derivatives import only_derivatives
from jaxlife.priors import Joint, Prior


def cutting_parameters(template: Distribution) -> list[str]:
    """An end of the support that is no power of one parameter makes a cliff, on which NUTS diverges too."""
    if has_own_likelihood(type(template)):
        return []
    edges = edges_of(type(template))
    cutting = edges.moving - {law.name for law in edges.laws if law}
    return [name for name in free_in(template) if name in cutting]


def may_have_cliff(template: Distribution, priors: Iterable[Prior], dtype: np.dtype) -> bool:
    """Whether a joint prior, such as one that orders parameters, or an end of the support may cut the posterior off."""
    joints = (prior for prior in priors if isinstance(prior, Joint))
    return bool(cutting_parameters(template)) or any(
        may_jump(one.at, example_of(type(template), dtype)) for one in joints
    )


def grid_or_draws(by_grid: Answer, by_draws: Answer) -> Answer:
    """Of two traced answers, the grid's unless it fails as at a cliff. The derivatives of the other are NaN."""
    fails = jnp.any(by_grid.status == np.array(AT_A_CLIFF, np.int32))
    instead = by_draws.value + only_derivatives(by_grid.value * jnp.where(fails, np.nan, 0))
    return Answer(jnp.where(fails, instead, by_grid.value), jnp.where(fails, by_draws.status, by_grid.status))
