"""Estimates that maximise something: the likelihood, or the product of spacings."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.distributions.base import Distribution
from jaxlife.inference.likelihood import likelihood
from jaxlife.inference.model import Method, Model, build_model, climb, without_failures
from jaxlife.inference.spacings import spacings
from jaxlife.numerics.newton import MAX_STEPS, Peak, attach_curvature, expand
from jaxlife.numerics.smallmatrix import factor
from jaxlife.numerics.status import Status, answer, flag
from jaxlife.numerics.tree import Real
from jaxlife.sampling.groups import Groups

METHODS: dict[str, Method] = {"mle": likelihood, "mps": spacings}


class Optimum(NamedTuple):
    """A model at the end of its search. The numbers mean something only if the status is OK."""

    model: Model
    peak: Peak

    @property
    def dist(self) -> Distribution:
        return self.model.at(self.peak.point)

    @property
    def status(self) -> Array:
        return self.peak.status

    def covariance(self) -> Array:
        """The inverse of the curvature, in the unconstrained coordinates."""
        return factor(attach_curvature(self.model, self.peak).curvature).inverse()


def optimise(
    method: str,
    family: type[Distribution],
    groups: Groups,
    fixed: Mapping[str, Real],
    limit: Real = MAX_STEPS,
    polish: bool = False,
) -> Optimum:
    """Maximise the objective that `method` names, in at most `limit` Newton steps."""
    model, starts = build_model(family, groups, fixed, METHODS[method])
    peak = climb(model, starts, jnp.where(groups.n_failed == 0, 0, np.int32(1)) * limit, polish=polish)
    return Optimum(model, without_failures(peak, groups))


@functools.partial(jax.jit, static_argnums=(0, 1))
def summarise(method: str, family: type[Distribution], groups: Groups, fixed: Any) -> tuple[Array, Array]:
    """The status, and one vector of the estimates, their standard errors and covariance, and the log-likelihood.

    One vector, because each array that leaves the device costs a good part of what a small fit does.
    """
    optimum = optimise(method, family, groups, fixed, polish=True)
    model, peak = optimum
    dist = optimum.dist
    if method == "mle":
        loglik = attach_curvature(model, peak).value
    else:
        loglik = likelihood(dist, groups, model.free)(dist)
    slopes = jnp.exp(jnp.stack([bounds.log_slope(u) for bounds, u in zip(model.bounds, peak.point, strict=True)]))
    covariance = optimum.covariance()
    stderr = slopes * jnp.sqrt(jnp.stack([covariance[i, i] for i in range(len(model.free))]))
    estimates = jnp.stack([getattr(dist, name) for name in model.free])
    parts = [estimates, stderr, (covariance * slopes[:, None] * slopes[None, :]).ravel(), loglik[None]]
    return peak.status, answer(jnp.concatenate(parts), peak.status)


def resume(method: str, dist: Distribution, groups: Groups, free: tuple[str, ...]) -> Optimum:
    """The optimum at estimates that are known already, rebuilt without a search."""
    fixed = {name: value for name, value in dist.params.items() if name not in free}
    model, _ = build_model(type(dist), groups, fixed, METHODS[method])
    point = tuple(bounds.unconstrain(getattr(dist, name)) for bounds, name in zip(model.bounds, free, strict=True))
    value, _, curvature = expand(model, point)
    status = flag(~jnp.isfinite(value), Status.UNDEFINED)
    return Optimum(model, Peak(point, value, curvature, status, jnp.zeros((), np.int32)))
