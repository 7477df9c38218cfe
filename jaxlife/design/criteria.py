"""What a plan minimises: the generalised variance, or Σ gᵀ I⁻¹ g over some gradients g."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlife.core.arrays import Matrix, Scalar, float_dtype
from jaxlife.core.tree import replace
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import flat_params
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.linalg import factor, triangle
from jaxlife.numerics.logspace import softplus
from jaxlife.simulation.estimation_methods import Estimator
from jaxlife.simulation.study import Study
from jaxlife.targets import Target, TargetLike, as_target, names_of_targets, ready_to_compile

_NAMED = {"D": "generalised variance", "A": "total variance", "quantiles": "mean variance of log quantiles"}


def as_criterion(criterion: TargetLike, dist: Distribution) -> Target | str:
    """A parameter that is named "A" or "quantiles" keeps its name."""
    if isinstance(criterion, Estimator | Study):
        raise ValueError("for a simulated risk, give the target as criterion and the estimator as estimator=.")
    if isinstance(criterion, str) and criterion in _NAMED and (criterion == "D" or criterion not in dist.params):
        return criterion
    return as_target(criterion, [*names_of_targets(type(dist)), *_NAMED])


def weights_of(criterion: Target | str, dist: Distribution, free: tuple[str, ...]) -> tuple[str, np.ndarray]:
    """A label, and a square matrix whose rows stand for the gradients. It is zero for the generalised variance."""
    size, dtype = len(free), float_dtype(dist)
    if criterion in ("D", "A"):
        return _NAMED[criterion], np.eye(size, dtype=dtype) * (criterion == "A")
    if isinstance(criterion, str):
        label, gradients = _NAMED[criterion], _of_log_quantiles(dist, free)
    else:
        label, gradients = f"variance of {criterion.name_in_messages()}", _of_target(criterion, dist, free)
    return label, np.linalg.qr(np.vstack([gradients, np.zeros((size, size), dtype)])).R


def _with_gradients(function: Target, dist: Distribution, free: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    def at(values: Array) -> Array:
        return jnp.ravel(jnp.asarray(function(replace(dist, **dict(zip(free, values, strict=True)))), values.dtype))

    point = np.stack([flat_params(dist)[name] for name in free])
    return jax.device_get(jax.jit(lambda values: (at(values), jax.jacfwd(at)(values)))(point))


def _of_target(target: Target, dist: Distribution, free: tuple[str, ...]) -> np.ndarray:
    values, gradients = _with_gradients(ready_to_compile(target, type(dist), float_dtype(dist)), dist, free)
    name = target.name_in_messages()
    if not np.isfinite(values[:, None] + gradients).all():
        raise ValueError(f"the target {name} must be finite, but is {values.squeeze()}; choose another.")
    if not gradients.any():
        raise ValueError(f"the target {name} does not depend on the free parameters; choose another.")
    return gradients / values.size**0.5


def _log_quantiles(log_odds: np.ndarray, dist: Distribution) -> Array:
    return jnp.log(dist.invert_tails(Tail.pair(-softplus(log_odds), -softplus(-log_odds))))


def _of_log_quantiles(dist: Distribution, free: tuple[str, ...]) -> np.ndarray:
    """By the trapezoid rule in the log odds of the level."""
    reach = 15 if float_dtype(dist) == np.float32 else 30
    log_odds, step = np.linspace(-reach, reach, 8 * reach + 1, retstep=True, dtype=float_dtype(dist))
    _, gradients = _with_gradients(functools.partial(_log_quantiles, log_odds), dist, free)  # type: ignore[arg-type]
    gradients = gradients * np.sqrt(step / (2 + 2 * np.cosh(log_odds)))[:, None]
    sizes = np.sum(gradients**2, axis=1)
    if not sizes[[0, -1]].sum() < 1e-4 * sizes.sum() < np.inf:
        raise ValueError(
            f"the log quantiles of {dist} have no finite average variance; give some levels, as in "
            "criterion=lambda dist: jnp.log(dist.ppf(jnp.array([0.1, 0.5])))."
        )
    return gradients.astype(log_odds.dtype)


@jax.jit
def variance(information: Matrix, gradients: Float[Array, "size size"]) -> Scalar:
    factors = factor(triangle(information))
    generalised = jnp.exp(-jnp.mean(jnp.log(jnp.stack(factors.pivots))))
    total = jnp.sum(gradients.T * jnp.stack(factors.solve(list(gradients.T))))  # type: ignore[arg-type]
    return jnp.where(jnp.any(gradients != 0), total, generalised)
