"""The distribution of a future failure: that of an order statistic, averaged over the members of a family.

Its density is laid on a line of nodes, as the posterior of one parameter is, so every loss and interval applies to it
and is checked in the same way. Its distribution function is also summed directly, which holds where that line cannot:
at a corner, and when some units never fail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.backend.xla import quick_jit
from jaxlife.core.arrays import Scalar, ScalarLike, epsilon, float_dtype, is_single, stack
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import Node, replace
from jaxlife.distributions.calls import log_survival_to, log_tails, times_at
from jaxlife.distributions.conditions import family_within, given, is_model
from jaxlife.distributions.ends import edges_of, support_of
from jaxlife.distributions.parameters import Parametric, parameter, template_of
from jaxlife.inference.bayes.draws import Draws
from jaxlife.inference.bayes.integrator import Integrator
from jaxlife.inference.bayes.laplace import LaplaceApproximation, LogPosterior
from jaxlife.inference.bayes.rules import Resolution
from jaxlife.inference.bayes.sampling import Chains
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import Vector, cholesky
from jaxlife.numerics.logspace import log1mexp, weighted_log
from jaxlife.numerics.quadrature import Grid
from jaxlife.numerics.roots import find_root
from jaxlife.numerics.rows import Columns, Points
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

    def _hazard_since(self, dist: Any, log_survival: Scalar) -> Scalar:
        return jnp.maximum(log_survival_to(dist, self.after) - log_survival, 0)

    def log_density(self, time: Points, dist: Any) -> Scalar:
        """Without its constant."""
        tail = log_tails(dist, time)
        since = self._hazard_since(dist, tail.log_p)
        earlier = weighted_log(self.k - 1, log1mexp(jnp.where(self.k > 1, since, 1)))
        return earlier - weighted_log(self.n - self.k, since) + tail.log_pdf - log_survival_to(dist, self.after)

    def log_tail(self, time: Points, upper: Any, dist: Any) -> Scalar:
        """The log of the chance that it has come by this time, or else that it has not."""
        since = self._hazard_since(dist, log_tails(dist, time).log_p)
        a, b = lax.stop_gradient((self.k, self.n - self.k + 1))
        share, tiny = jnp.where(upper, jnp.exp(-since), -jnp.expm1(-since)), jnp.finfo(since.dtype).tiny
        inside = jnp.where(share > tiny, jnp.minimum(share, 1 - epsilon(share) / 2), 0.5)
        chance = lax.betainc(jnp.where(upper, b, a), jnp.where(upper, a, b), inside)
        vanishes = (share <= tiny) | (chance == 0)
        return jnp.where(vanishes, -np.inf, jnp.log(jnp.where(vanishes, 1, chance)) + 0 * share)


class Members(Node):
    """What a prediction averages over."""

    def log_mean(self, function: Callable[[Any], Scalar]) -> Answer:
        """The log of the average of exp(function), which is a pytree."""
        raise NotImplementedError

    def typical(self) -> Any:
        """A stack of distributions: the central one, and then one standard deviation either way along each axis."""
        raise NotImplementedError

    def ends(self) -> Bounds:
        """The range of the lifetimes, as far as all members share it."""
        raise NotImplementedError


class OneMember(Members):
    dist: Any

    def log_mean(self, function: Callable[[Any], Scalar]) -> Answer:
        return Answer(function(self.dist), jnp.zeros((), np.int32))

    def typical(self) -> Any:
        return stack([self.dist])

    def ends(self) -> Bounds:
        return support_of(self.dist)


class OnGrid(Members):
    space: ParameterSpace
    grid: Grid
    covariance: Array
    columns: Columns

    def log_mean(self, function: Callable[[Any], Scalar]) -> Answer:
        cost = 4 * self.space.family.formula_traits.cost
        values = self.grid.evaluate(Partial(_at_point, function, self.space, self.columns), cost)
        known = values < np.inf
        some = jnp.any(known & (values + self.grid.log_weight > -np.inf))
        total, status = self.grid.log_mean_exp(jnp.where(some, jnp.where(known, values, -np.inf), 0), Status.INACCURATE)
        return Answer(jnp.where(some, total, -np.inf), status)

    def typical(self) -> Any:
        moves = cholesky(self.covariance).T
        points = jnp.stack(self.grid.centre)[None, :] + jnp.concatenate([0 * moves[:1], moves, -moves])
        return jax.vmap(lambda point: given(self.space.at(tuple(point)), self.columns))(points)

    def ends(self) -> Bounds:
        return _shared_ends(self.space, self.space.at(self.grid.centre), self.columns)


def _at_point(function: Callable[[Any], Scalar], space: ParameterSpace, columns: Columns, point: Vector) -> Scalar:
    return function(given(space.at(point), columns))


def _shared_ends(space: ParameterSpace, member: Any, columns: Columns) -> Bounds:
    moving = edges_of(family_within(space.family)).moving
    fixed = not moving if is_model(space.family) else moving.isdisjoint(space.free)
    return support_of(given(member, columns)) if fixed else Bounds()


class OverDraws(Members):
    chains: Chains
    columns: Columns

    def log_mean(self, function: Callable[[Any], Scalar]) -> Answer:
        draws = Draws(self.chains)
        values = draws.each(
            lambda member: function(given(member, self.columns)), 4 * draws.space.family.formula_traits.cost
        )
        values = jnp.where(values < np.inf, values, -np.inf)
        top = lax.stop_gradient(jnp.max(values))
        some = top > -np.inf
        total = jnp.mean(jnp.exp(values - jnp.where(some, top, 0)))
        return Answer(jnp.where(some, top + jnp.log(jnp.where(some, total, 1)), -np.inf), jnp.zeros((), np.int32))

    def _member(self, values: Array) -> Any:
        return replace(self.chains.members, **dict(zip(self.chains.log_posterior.space.free, values, strict=True)))

    def typical(self) -> Any:
        """The draws whose medians are the middle one, and about one standard deviation either way."""
        draws = Draws(self.chains)
        medians = draws.each(
            lambda member: times_at(given(member, self.columns), jnp.asarray(0.7, float_dtype(member)))
        )
        order = lax.sort((medians, lax.iota(np.int32, medians.size)), num_keys=1)[1]
        chosen = order[(np.array([0.5, 0.84, 0.16]) * medians.size).astype(np.int32)]
        values = jnp.stack([self.chains.members.params[name].ravel()[chosen] for name in draws.space.free], axis=1)
        return jax.vmap(lambda row: given(self._member(row), self.columns))(values)

    def ends(self) -> Bounds:
        space = self.chains.log_posterior.space
        return _shared_ends(space, self._member(space.flatten(self.chains.members)[:, 0, 0]), self.columns)


def members_of(posterior: Integrator | Draws, columns: Columns) -> tuple[Members, Code]:
    if isinstance(posterior, Draws):
        return OverDraws(posterior.chains, columns), posterior.status
    grid, _, status = posterior.grid()
    return OnGrid(posterior.space, grid, posterior.laplace.covariance, columns), status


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

    def log_tail(self, time: Scalar, upper: Any) -> Answer:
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
    return Integrator(laplace, first_fault(status, resolved, accurate), rule, line.grids)
