"""The distribution of a future failure: that of an order statistic, averaged over the members of a family.

Its density is laid on a line of nodes, as the posterior of one parameter is, so every loss and interval applies to it
and is checked in the same way. Its distribution function is also summed directly, which holds where that line cannot:
at a corner, and when some units never fail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import Flag, Scalar, ScalarLike, epsilon, is_single
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import Node
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import log_survival_to, times_at
from jaxlife.distributions.parameters import Parametric, parameter, template_of
from jaxlife.inference.bayes.integration_rules import Resolution
from jaxlife.inference.bayes.integrator import Integrator
from jaxlife.inference.bayes.laplace import LaplaceApproximation, LogPosterior
from jaxlife.inference.bayes.members import Members
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.logspace import log1mexp, weighted_log
from jaxlife.numerics.roots import find_root
from jaxlife.numerics.rows import Points
from jaxlife.numerics.special import log_beta
from jaxlife.priors import Uniform
from jaxlife.targets import Parameter

TIME = (Parameter("time"),)  # the one target of a line
_LOST_MASS = 1e-4


class Order(NamedTuple):
    """The k-th failure among n units that have survived to a time."""

    k: Scalar
    n: Scalar
    after: Scalar

    def _hazard_since(self, dist: Distribution, log_survival: Scalar) -> Scalar:
        return jnp.maximum(log_survival_to(dist, self.after) - log_survival, 0)

    def log_density(self, time: Points, dist: Distribution) -> Scalar:
        """Without its constant."""
        tail = dist.log_tails(time)
        since = self._hazard_since(dist, tail.log_p)
        earlier = weighted_log(self.k - 1, log1mexp(jnp.where(self.k > 1, since, 1)))
        return earlier - weighted_log(self.n - self.k, since) + tail.log_pdf - log_survival_to(dist, self.after)

    def log_tail(self, time: Points, upper: Flag | bool, dist: Distribution) -> Scalar:
        """The log of the chance that it has come by this time, or else that it has not."""
        since = self._hazard_since(dist, dist.log_tails(time).log_p)
        a, b = lax.stop_gradient((self.k, self.n - self.k + 1))
        share, tiny = jnp.where(upper, jnp.exp(-since), -jnp.expm1(-since)), jnp.finfo(since.dtype).tiny
        inside = jnp.where(share > tiny, jnp.minimum(share, 1 - epsilon(share) / 2), 0.5)
        chance = lax.betainc(jnp.where(upper, b, a), jnp.where(upper, a, b), inside)
        vanishes = (share <= tiny) | (chance == 0)
        return jnp.where(vanishes, -np.inf, jnp.log(jnp.where(vanishes, 1, chance)) + 0 * share)


class _Failure(Parametric, required=["time"], derive=lambda cls, written: {}):
    time: ScalarLike = parameter(low=-np.inf)


class Future(Node):
    members: Members
    order: Order

    @property
    def bounds(self) -> Bounds:
        return self.members.ends().intersect(Bounds(low=self.order.after))

    def log_density(self, time: Scalar) -> Answer:
        value, status = self.members.log_mean(Partial(Order.log_density, self.order, Points.of(time)))
        return Answer(value - log_beta(self.order.k, self.order.n - self.order.k + 1), status)

    def log_tail(self, time: Scalar, upper: Flag | bool) -> Answer:
        return self.members.log_mean(Partial(Order.log_tail, self.order, Points.of(time), upper))

    def bulk(self) -> tuple[Scalar, Scalar]:
        """About the mean and the standard deviation of the time's unconstrained coordinate."""
        self = lax.stop_gradient(self)
        k, n, after = self.order
        mean = jnp.log1p(k / (n - k + 0.5))  # of the cumulative hazard, and then its coefficient of variation
        variation = jnp.sqrt(k / (n - k + 0.5) / (n + 0.5)) / mean
        hazards = mean * jnp.exp(variation * np.array([0, -0.7, 0.7], mean.dtype))
        times = jax.vmap(lambda dist: times_at(dist, hazards - log_survival_to(dist, after)))(self.members.typical())
        places = self.bounds.unconstrain(times)
        up, down = jnp.split(places[1:, 0], 2)
        changes = jnp.append((up - down) / 2, (places[0, 2] - places[0, 1]) / 1.4)
        spread = jnp.sqrt(jnp.sum(jnp.where(jnp.isfinite(changes), changes, 1) ** 2))
        # Where survival levels off, the typical failure may never come.
        early = self.bounds.unconstrain(times_at(jax.tree.map(lambda x: x[0], self.members.typical()), mean / 1e3))
        return jnp.where(jnp.isfinite(places[0, 0]), places[0, 0], jnp.nan_to_num(early, posinf=0, neginf=0)), spread

    def never(self) -> Scalar:
        """The chance that the failure never comes, or does so beyond the range of floats."""
        latest = jnp.finfo(self.order.after.dtype).max ** 0.9 + 0 * self.order.after
        return jnp.nan_to_num(jnp.exp(self.log_tail(jnp.minimum(latest, self.bounds.ends[1]), True).value))

    def quantile(self, q: Scalar) -> Answer:
        """From the direct sum. It is infinite beyond the chance of a failure."""
        (low, high), never = self.bounds.ends, lax.stop_gradient(self).never()
        inside = (q > 0) & (q < 1 - never)
        wanted = jnp.where(inside, q, (1 - never) / 2)
        root = find_root(Partial(_excess, self, wanted), *self.bulk(), tolerance=epsilon(q) ** 0.5)
        time = self.bounds.constrain(root)
        checked = lax.stop_gradient(self).log_tail(lax.stop_gradient(time), wanted > 0.5).status
        status = first_fault(status_where(jnp.isnan(time), Status.NOT_CONVERGED), checked)
        return Answer(jnp.where(inside, time, jnp.where(q == 0, low, high)), status_where(inside, status))


def _excess(future: Future, q: Scalar, place: Scalar) -> Scalar:
    upper = q > 0.5
    gap = future.log_tail(future.bounds.constrain(place), upper).value - log(jnp.where(upper, 1 - q, q))
    return jnp.where(upper, -gap, gap)


def _of_failure(future: Future, failure: _Failure) -> Scalar:
    return future.log_density(failure.time).value  # type: ignore[arg-type]


@quick_jit
def _as_posterior(future: Future) -> tuple[LaplaceApproximation, Code]:
    centre, spread = future.bulk()
    space = ParameterSpace(template_of(_Failure, {}), (future.bounds,))
    density = LogPosterior(space, Partial(_of_failure, future), (Uniform(-np.inf, np.inf),))
    # The members' nodes must be close enough for the narrow density that each of them gives.
    times = future.bounds.constrain(centre + spread * np.array([-1, 0, 1], centre.dtype))
    statuses = jax.vmap(lambda time: future.log_density(time).status)(times)
    return LaplaceApproximation(density, (centre,), (spread**2)[None, None]), jnp.max(statuses)


def on_line(future: Future, status: Code, rule: Resolution) -> Integrator:
    """The future failure as the posterior of `TIME`, after a status of its members."""
    laplace, resolved = _as_posterior(future)
    line = Integrator(laplace, np.int32(0), rule)  # type: ignore[arg-type]
    laid = line.grid()
    whole = jnp.abs(laid.log_evidence) < _LOST_MASS * (10 if is_single(laid.log_evidence) else 1)
    accurate = status_where(~whole | (laid.status != 0), Status.INACCURATE)
    return line.with_grids(line.grids, mode_status=first_fault(status, resolved, accurate))
