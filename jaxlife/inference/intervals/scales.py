"""The scale that suits a target's range: the one that a built-in target with that range has."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.distributions.calls import invert_tails, log_tails
from jaxlife.distributions.tail import Tail
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.arrays import Flag, Matrix, Scalar, Values
from jaxlife.numerics.derivatives import gradient
from jaxlife.numerics.linalg import Vector, apply
from jaxlife.numerics.rows import Points


class Scale(NamedTuple):
    """The log of the distance from a single limit; the value itself if there is none.

    Between two limits it is log(-log R), where R is the share of the way from one of them to the other.
    """

    low: Scalar
    high: Scalar
    like_survival: Flag  # whether R is 0 at `low`, as for a reliability, or at `high`, as for an unreliability

    def moved(self, value: Scalar, change: Values) -> Values:
        """The result of a step that is straight on this scale, and is `change` to first order."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        # A missing limit gets a harmless one, so that the branches not taken keep finite derivatives.
        room = lax.stop_gradient(jnp.abs(value) + jnp.max(jnp.abs(change)))
        low, high = jnp.where(has_low, self.low, value - room), jnp.where(has_high, self.high, value + room)

        limit = jnp.where(has_low, low, high)
        one_sided = limit + (value - limit) * jnp.exp(change / (value - limit))

        dead, new = jnp.where(self.like_survival, low, high), jnp.where(self.like_survival, high, low)
        survived, failed = (value - dead) / (new - dead), (new - value) / (new - dead)
        cumhazard = -jnp.where(failed < 0.5, jnp.log1p(-jnp.minimum(failed, 0.5)), jnp.log(survived))
        cumhazards = cumhazard * jnp.exp(-change / (value - dead) / cumhazard)
        two_sided = jnp.where(
            self.like_survival, dead + (new - dead) * jnp.exp(-cumhazards), new + (new - dead) * jnp.expm1(-cumhazards)
        )
        return jnp.where(has_low & has_high, two_sided, jnp.where(has_low | has_high, one_sided, value + change))


def is_like_survival(space: ParameterSpace, point: Vector, covariance: Matrix, share: Scalar, direction: Any) -> Flag:
    """Whether a probability is more like the reliability that has its value, or like the unreliability that has.

    It is the one with which its estimate is the more correlated. `direction` adds a standard error to the probability.
    """
    space, point, covariance, share, direction = lax.stop_gradient((space, point, covariance, share, direction))
    logs = jnp.stack([jnp.log(share), jnp.log1p(-share)])
    times = invert_tails(space.at(point), Tail.pair(logs, logs[::-1]))

    def correlation_with_cumhazard(time: Scalar) -> Scalar:
        slopes = gradient(lambda u: log_tails(space.at(u), Points.of(time)).log_cum, point)
        return jnp.sum(slopes * direction) / jnp.sqrt(jnp.sum(slopes * apply(covariance, slopes)))

    correlations = jax.vmap(correlation_with_cumhazard)(times)
    # Where survival levels off, one of the two times may not exist.
    return jnp.sum(jnp.where(jnp.isnan(correlations), np.zeros((), share.dtype), correlations)) <= 0
