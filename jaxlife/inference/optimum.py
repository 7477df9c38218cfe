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
from jaxlife.numerics.compiling import quick_jit, tiny_jit
from jaxlife.numerics.newton import MAX_STEPS, Peak, attach_curvature, expand
from jaxlife.numerics.smallmatrix import factor
from jaxlife.numerics.status import Status, answer, flag
from jaxlife.numerics.tree import Real, float_dtype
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
    many_starts: bool = False,
) -> Optimum:
    """Maximise the objective that `method` names, in at most `limit` Newton steps."""
    model, starts = build_model(family, groups, fixed, METHODS[method], many_starts=many_starts)
    peak = climb(model, starts, jnp.where(groups.n_failed == 0, 0, np.int32(1)) * limit, polish=polish)
    return Optimum(model, without_failures(peak, groups))


class Numbers(NamedTuple):
    """What a fit reports. All are NaN unless the status is OK."""

    estimates: Array
    stderr: Array
    cov: Array
    loglik: Array
    status: Array


@functools.partial(quick_jit, static_argnums=(0, 1, 4))
def summarise(
    method: str, family: type[Distribution], groups: Groups, fixed: Any, many_starts: bool = False
) -> Numbers:
    """Fit one sample. The results are separate arrays, so that a derivative compiles only those that are used."""
    optimum = optimise(method, family, groups, fixed, polish=True, many_starts=many_starts)
    model, peak = optimum
    dist, covariance = optimum.dist, optimum.covariance()
    loglik = attach_curvature(model, peak).value if method == "mle" else likelihood(dist, groups, model.free)(dist)
    slopes = jnp.exp(jnp.stack([bounds.log_slope(u) for bounds, u in zip(model.bounds, peak.point, strict=True)]))
    stderr = slopes * jnp.sqrt(jnp.stack([covariance[i, i] for i in range(len(model.free))]))
    estimates = jnp.stack([getattr(dist, name) for name in model.free])
    parts = estimates, stderr, covariance * slopes[:, None] * slopes[None, :], loglik
    return Numbers._make([*(answer(part, peak.status) for part in parts), peak.status])


def _packed(method: str, family: type[Distribution], groups: Groups, fixed: Any) -> Array:
    return jnp.concatenate(
        [part.ravel() for part in summarise(method, family, groups, fixed)], dtype=float_dtype(groups)
    )


_PACKED, _PACKED_TINY = quick_jit(_packed, (0, 1)), tiny_jit(_packed, (0, 1))


def summarise_on_host(method: str, family: type[Distribution], groups: Groups, fixed: Any) -> Numbers:
    """`summarise`, for concrete input. It fetches one array, since each costs a good part of what a small fit does."""
    counts = groups.failures.counts
    plain = not family._is_users() and family._width() == 1
    tiny = plain and counts.size <= 256 and counts.dtype == np.float64 and jax.default_backend() == "cpu"
    flat, k = (_PACKED_TINY if tiny else _PACKED)(method, family, groups, fixed), len(family._leaves) - len(fixed)
    if not isinstance(flat, jax.core.Tracer):  # it is one inside a `jit`, even for concrete input
        flat = np.asarray(flat)
        if flat[-1] not in (Status.OK, Status.NO_FAILURES) and family._is_users() and not family._has_threshold:
            # The starts of a user's family are guesses, so many more are tried before saying that there is no answer.
            return Numbers._make(np.asarray(part)[()] for part in summarise(method, family, groups, fixed, True))
    return Numbers(flat[:k], flat[k : 2 * k], flat[2 * k : -2].reshape(k, k), flat[-2], flat[-1].astype(np.int32))


def resume(method: str, dist: Distribution, groups: Groups, free: tuple[str, ...]) -> Optimum:
    """The optimum at estimates that are known already, rebuilt without a search."""
    fixed = {name: value for name, value in dist.params.items() if name not in free}
    model, _ = build_model(type(dist), groups, fixed, METHODS[method])
    point = tuple(bounds.unconstrain(getattr(dist, name)) for bounds, name in zip(model.bounds, free, strict=True))
    value, _, curvature = expand(model, point)
    status = flag(~jnp.isfinite(value), Status.UNDEFINED)
    return Optimum(model, Peak(point, value, curvature, status, jnp.zeros((), np.int32)))
