"""The removal probability of a progressive test with binomial removals.

If spare units left A times and stayed B times, over all failures but the last, the likelihood of the probability
p is p ** A (1 - p) ** B. It does not involve the lifetimes.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxlife.decision.priors import Prior, weighted_log
from jaxlife.inference.grids import Landscape
from jaxlife.inference.integrator import Answer, survey
from jaxlife.inference.model import Model
from jaxlife.inference.posterior import Posterior, check_overlap, integrate
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.checks import check_instance
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.logspace import log, log1p
from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.numerics.status import Status, answer, flag, warn_if_failed
from jaxlife.numerics.tree import Node, Real, cast, float_dtype
from jaxlife.sampling.sample import Sample
from jaxlife.sampling.schemes import removal_counts


class Chance(Node):
    """What stands in for a distribution when the only parameter is `p`."""

    p: Real

    @property
    def params(self) -> dict[str, Real]:
        return {"p": self.p}


def _removals(sample: Any) -> Real:
    if not isinstance(sample, Sample) or sample.removed is None:
        raise ValueError("the removal probability needs the removals; make the sample with jl.Sample.progressive.")
    return sample.removed


def share_removed(removed: Real) -> Answer:
    """A / (A + B), and a status."""
    left, stayed = removal_counts(jnp.asarray(removed))
    return left / (left + stayed), flag(left + stayed == 0, Status.UNDEFINED)


def removal_mle(sample: Sample) -> Array:
    """The maximum likelihood estimate of the binomial removal probability. It may be 0 or 1.

    >>> float(jl.removal_mle(jl.Sample.progressive([1.0, 2.0, 3.0], removed=[1, 2, 1])).round(6))
    0.428571
    """
    value, status = share_removed(_removals(sample))
    warn_if_failed("the removal probability", status, "; no unit could have been withdrawn before the last failure")
    return answer(value, status)


def _log_likelihood(left: Array, stayed: Array, chance: Chance) -> Array:
    return weighted_log(left, log(chance.p)) + weighted_log(stayed, log1p(-chance.p))


def survey_removals(removed: Real, prior: Prior, limit: Real = MAX_STEPS) -> tuple[Landscape, Array, Array]:
    """`survey`, for the posterior of the removal probability."""
    left, stayed = removal_counts(removed)
    bounds = cast(Bounds(0.0, 1.0).intersect(prior._support()), removed.dtype)
    start = (left + 1) / (left + stayed + 2)
    model = Model(Chance(start), (bounds,), Partial(_log_likelihood, left, stayed), (prior,), ("p",))
    return survey(model, [(bounds.near(start),)], False, limit)


_survey_removals = quick_jit(survey_removals)


def removal_posterior(sample: Sample, prior: Prior | Mapping[str, Prior]) -> Posterior:
    """The posterior of the binomial removal probability, whose name is "p".

    `prior` is a prior, usually `jl.priors.Beta`, or a dict that holds one under "p".

    >>> sample = jl.Sample.progressive([1.0, 2.0, 3.0], removed=[1, 2, 1])
    >>> round(float(jl.removal_posterior(sample, jl.priors.Beta(1.0, 2.0)).estimate("p")), 10)
    0.4
    """
    removed = _removals(sample)
    chosen: Any = prior.get("p") if isinstance(prior, Mapping) else prior
    check_instance("the prior of p", chosen, Prior, "jl.priors.Beta(1.0, 1.0)")
    check_overlap("p", chosen, 0, 1)
    landscape, surveyed, _ = _survey_removals(*cast((removed, chosen), float_dtype(removed)))
    return integrate(landscape, surveyed, None, "the posterior of the removal probability")
