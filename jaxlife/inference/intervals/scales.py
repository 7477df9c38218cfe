"""The scale that suits a target's range: the one that a built-in target with that range has."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.core.arrays import Flag, Matrix, Scalar, Values, epsilon
from jaxlife.distributions.conditions import covariate_names, has_lifetimes
from jaxlife.distributions.tail import Tail
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.derivatives import gradient
from jaxlife.numerics.linalg import apply
from jaxlife.numerics.logspace import softplus
from jaxlife.numerics.points import Point
from jaxlife.numerics.rows import Points

_FEW_DIGITS = 100  # a distance of fewer units in the last place than this is mostly rounding error


class Position(NamedTuple):
    """A value within its range. Each pair holds the lower side and then the upper."""

    value: Scalar
    limits: Float[Array, "2"]
    gaps: Float[Array, "2"]  # the distances to them; 1 where there is no limit, which keeps derivatives finite

    @classmethod
    def of(cls, value: Scalar, limits: Float[Array, "2"], decay_length: Scalar) -> "Position":
        """A reliability of 1 - 1e-20 rounds to 1. Its gap is then the `decay_length`, slope² / curvature."""
        finite = jnp.isfinite(limits)
        gaps = (jnp.where(finite, limits, 0) - value) * np.array([-1, 1], limits.dtype)
        rounded = jnp.abs(gaps) < _FEW_DIGITS * epsilon(value) * jnp.abs(limits)
        return cls(value, limits, jnp.where(finite, jnp.where(rounded, decay_length, gaps), 1))

    @property
    def log_shares(self) -> Float[Array, "2"]:
        """Of the way from each of two limits to the other."""
        return -softplus(jnp.log(self.gaps[::-1]) - jnp.log(self.gaps))

    def moved(self, change: Values, like_survival: Flag) -> Values:
        """The result of a step that is `change` to first order, and is straight on the scale that suits the range.

        That is the log of the distance from a single limit, and the value itself if there is none. Between two it is
        log(-log R), where R runs from 0 at the lower limit if `like_survival`, and otherwise from 0 at the upper.
        """
        has_low, has_high = jnp.isfinite(self.limits)
        low, high = jnp.where(jnp.isfinite(self.limits), self.limits, 0)
        below, above = self.gaps

        gap = jnp.where(has_low, below, -above)
        one_sided = jnp.where(has_low, low, high) + gap * jnp.exp(jnp.where(has_low ^ has_high, change, 0) / gap)

        cumhazard = -jnp.where(like_survival, self.log_shares[0], self.log_shares[1])
        in_logs = jnp.where(has_low & has_high, change, 0) / jnp.where(like_survival, -below, above) / cumhazard
        cumhazards = cumhazard * jnp.exp(in_logs)
        two_sided = low + (high - low) * jnp.where(like_survival, jnp.exp(-cumhazards), -jnp.expm1(-cumhazards))
        return jnp.where(has_low & has_high, two_sided, jnp.where(has_low | has_high, one_sided, self.value + change))


def is_like_survival(
    space: ParameterSpace, point: Point, covariance: Matrix, logs: Float[Array, "2"], direction: Float[Array, " size"]
) -> Flag:
    """Whether a probability p is more like the reliability that has its value, or like the unreliability that has.

    It is the one with which its estimate is the more correlated. `logs` are those of p and of 1 - p, and `direction`
    adds a standard error to p.
    """
    if covariate_names(space.family) or not has_lifetimes(space.family):  # it has no one reliability to compare with
        return jnp.ones((), bool)
    space, point, covariance, logs, direction = lax.stop_gradient((space, point, covariance, logs, direction))
    times = space.at(point).invert_tails(Tail.pair(logs, logs[::-1]))

    def correlation_with_cumhazard(time: Scalar) -> Scalar:
        grad = gradient(lambda u: space.at(u).log_tails(Points.of(time)).log_cumhazard, point)
        return jnp.sum(grad * direction) / jnp.sqrt(jnp.sum(grad * apply(covariance, grad)))

    correlations = jax.vmap(correlation_with_cumhazard)(times)
    # Where survival levels off, one of the two times may not exist.
    return jnp.sum(jnp.where(jnp.isnan(correlations), np.zeros((), logs.dtype), correlations)) <= 0
