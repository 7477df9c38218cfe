"""The information and the duration of a scheme of which nothing is known but how to draw from it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.data.sample import Sample, as_sample, groups_of
from jaxlife.distributions.base import Distribution
from jaxlife.models.likelihood import log_likelihood
from jaxlife.numerics.arrays import cast, float_dtype
from jaxlife.numerics.status import Answer, Status, nan_unless_ok, status_where
from jaxlife.numerics.tree import replace
from jaxlife.schemes.base import Scheme

NOISE = 0.05  # the largest standard error, as a share of the value, at which an average still counts as an answer
_BLOCK = 125


@functools.partial(jax.jit, static_argnums=(0, 4))
def information(free: tuple[str, ...], dist: Distribution, scheme: Scheme, key: Array, replications: int) -> Answer:
    """The average observed information at the true parameters."""

    def observed(sample: Sample) -> Array:
        likelihood = log_likelihood(replace(dist, **dict.fromkeys(free)), groups_of(sample))

        def at(values: Array) -> Array:
            return likelihood(replace(dist, **dict(zip(free, values, strict=True))))

        return -jax.jacfwd(jax.jacfwd(at))(jnp.stack([dist.params[name] for name in free]))

    mean, error = _average(observed, dist, scheme, key, replications)
    status = status_where(jnp.all(jnp.diag(error) <= NOISE * jnp.diag(mean)), Status.OK, Status.NOT_CONVERGED)
    return Answer(nan_unless_ok((mean + mean.T) / 2, status), status)


@functools.partial(jax.jit, static_argnums=3)
def duration(dist: Distribution, scheme: Scheme, key: Array, replications: int) -> Answer:
    """The average of the latest time at which a sample records anything."""

    def latest(sample: Sample) -> Array:
        ends = sample.times if sample.upper is None else jnp.where(sample.upper < np.inf, sample.upper, sample.times)
        return ends[jnp.argmax(jnp.where(sample.counts > 0, ends, -np.inf))]

    mean, error = _average(latest, dist, scheme, key, replications)
    status = status_where(error <= NOISE * mean, Status.OK, Status.NOT_CONVERGED)
    return Answer(nan_unless_ok(mean, status), status)


def _average(
    statistic: Callable[[Sample], Array], dist: Distribution, scheme: Scheme, key: Array, replications: int
) -> tuple[Array, Array]:
    """The mean of a statistic over the samples of a scheme, and its standard error."""
    if not scheme.smooth:
        dist, scheme = _without_derivatives((dist, scheme))

    def replicate(index: Array) -> Array:
        sample = as_sample(scheme.draw(jax.random.fold_in(key, index), dist))
        return statistic(cast(sample, float_dtype(dist)))

    indices = np.arange(-(-replications // _BLOCK) * _BLOCK, dtype=np.uint32).reshape(-1, _BLOCK)
    values = lax.map(jax.checkpoint(jax.vmap(replicate)), np.minimum(indices, replications - 1))
    values = values.reshape(indices.size, *values.shape[2:])[:replications]
    return jnp.mean(values, axis=0), jnp.std(lax.stop_gradient(values), axis=0, ddof=1) / replications**0.5


@jax.custom_jvp
def _without_derivatives(setting: tuple[Distribution, Scheme]) -> tuple[Distribution, Scheme]:
    return setting


@_without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        f"the samples of {type(primals[0][1]).__name__} may change in jumps, which a derivative would miss. If for a "
        "fixed key they change continuously, say so with `smooth = True` in the class."
    )
