"""A posterior as the draws of Markov chains."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import Column, Count, CountLike, Scalar, float_dtype
from jaxlife.core.status import Answer, Code, Status, status_where
from jaxlife.core.tree import replace
from jaxlife.distributions.conditions import given
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import times_at
from jaxlife.inference.bayes.integration_rules import NUTS, NamedRule
from jaxlife.inference.bayes.laplace import LogPosterior
from jaxlife.inference.bayes.members import Members, OfMember, member_cost, shared_ends
from jaxlife.inference.bayes.representation import (
    Budget,
    Capability,
    Priors,
)
from jaxlife.inference.bayes.sampled import OverDraws, Sampled
from jaxlife.inference.bayes.sampling import Chains, Diagnostics, run_chains
from jaxlife.models.problem import Problem
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.quadrature import SLAB
from jaxlife.numerics.random import Stream, stream_key
from jaxlife.numerics.rows import Columns

_HEAVY = 0.7  # the Pareto index of a tail above which its mean is not to be trusted (Vehtari and others, 2024)
_DOMINANT = 0.002  # unless even the farthest draw moves the mean by less than this share of it
_BATCHES = 8  # of each chain, for a Monte Carlo error


_run_chains = quick_jit(run_chains, static_argnums=2)


class Draws(Sampled):
    """The draws of several chains."""

    chains: Chains
    capabilities = frozenset({Capability.QUANTILES, Capability.PREDICTION, Capability.DRAWS, Capability.DIAGNOSTICS})

    @classmethod
    def of_sample(cls, problem: Problem, priors: Priors, rule: NamedRule | None) -> tuple[Self, Answer]:
        assert isinstance(rule, NUTS)
        chains, _ = _run_chains(problem, priors, replace(rule, seed=0), jax.random.key(rule.seed))
        return cls(chains), Answer(np.asarray(np.nan, chains.diagnostics.rhat.dtype), chains.status)  # type: ignore[arg-type]

    @classmethod
    def of_replication(
        cls, problem: Problem, priors: Priors, rule: NamedRule | None, key: Array, budget: Budget
    ) -> tuple[Self, Count]:
        assert isinstance(rule, NUTS)
        key = stream_key(key, Stream.CHAINS, np.uint32(rule.seed))
        chains, steps = run_chains(problem, priors, rule, key, budget.max_steps)
        return cls(chains), steps

    @classmethod
    def draw_count(cls, rule: NamedRule | None) -> int:
        assert isinstance(rule, NUTS)
        return rule.chains * rule.draws

    @property
    def status(self) -> Code:
        return self.chains.status

    @property
    def weights(self) -> Column:
        count = math.prod(self.chains.draws.shape[:2])
        return jnp.full(count, 1 / count, self.chains.draws.dtype)

    @property
    def log_posterior(self) -> LogPosterior:
        return self.chains.log_posterior

    @property
    def centre(self) -> Vector:
        return tuple(jnp.mean(self.kernel_centres(name)) for name in self.space.free)

    def draws(self) -> dict[str, Float[Array, "chains draws"]]:
        return {name: self.chains.draws[..., axis] for axis, name in enumerate(self.space.free)}

    def diagnostics(self) -> Diagnostics:
        return self.chains.diagnostics

    def members(self, columns: Columns) -> tuple[Members, Code]:
        return _DrawnMembers(self, columns), self.chains.status

    def description(self) -> str:
        (rhat, ess, divergences), free = jax.device_get(self.diagnostics()), self.space.free
        count, draws = self.chains.draws.shape[:2]
        return (
            f"{count} chains of {draws:,} draws: largest R-hat {rhat.max():.3f} ({free[rhat.argmax()]}), least "
            f"effective size {ess.min():,.0f} ({free[ess.argmin()]}), {divergences:,} divergent"
        )

    def why_no_posterior(self, status: Status) -> str:
        if status is not Status.NOT_MIXED:
            return ""
        return f" ({self.description()}); try more draws and warmup in jl.rules.NUTS, or more informative priors"

    def each(self, function: OfMember, cost: int = 1) -> Float[Array, " draws"]:
        """A function of the distribution at every draw, one chain after another."""
        columns = {name: values.ravel() for name, values in self.draws().items()}

        def at(values: dict[str, Scalar]) -> Scalar:
            return function(replace(self.space.template, **values))

        small = cost * next(iter(columns.values())).size <= SLAB
        return jax.vmap(at)(columns) if small else lax.map(at, columns, batch_size=max(SLAB // cost, 1))

    def over(self, values: Array, log_values: Array | None, mle: Answer | None) -> OverDraws:
        return _OverChains(values, log_values, self.weights, mle)

    def batches(self, column: Column) -> Array:
        chains, draws = self.chains.draws.shape[:2]
        return jnp.reshape(column, (chains, draws))[:, draws % _BATCHES :].reshape(chains * _BATCHES, -1)

    def kernel_centres(self, name: str) -> Column:
        return self.space.bounds_of(name).unconstrain(self.draws()[name].ravel())


class _DrawnMembers(Members):
    posterior: Draws
    columns: Columns

    def log_mean(self, function: OfMember) -> Answer:
        cost = member_cost(self.posterior.space)
        values = self.posterior.each(lambda member: function(given(member, self.columns)), cost)
        values = jnp.where(values < np.inf, values, -np.inf)
        top = lax.stop_gradient(jnp.max(values))
        some = top > -np.inf
        total = jnp.mean(jnp.exp(values - jnp.where(some, top, 0)))
        return Answer(jnp.where(some, top + jnp.log(jnp.where(some, total, 1)), -np.inf), jnp.zeros((), np.int32))

    def _member(self, index: CountLike) -> Distribution:
        values = {name: draws.ravel()[index] for name, draws in self.posterior.draws().items()}
        return replace(self.posterior.space.template, **values)

    def typical(self) -> Distribution:
        """The draws whose medians are the middle one, and about one standard deviation either way."""
        medians = self.posterior.each(
            lambda member: times_at(given(member, self.columns), jnp.asarray(0.7, float_dtype(member)))
        )
        order = lax.sort((medians, lax.iota(np.int32, medians.size)), num_keys=1)[1]
        chosen = order[(np.array([0.5, 0.84, 0.16]) * medians.size).astype(np.int32)]
        return jax.vmap(lambda index: given(self._member(index), self.columns))(chosen)

    def ends(self) -> Bounds:
        return shared_ends(self.posterior.space, self._member(0), self.columns)


def tail_status(terms: Array) -> Code:
    """Draws cannot show that a mean does not exist, but a heavy tail that moves it is a sign of that."""
    from blackjax.diagnostics import pareto_khat

    mean = jnp.mean(terms)
    dominant = jnp.max(jnp.abs(terms - mean)) > _DOMINANT * terms.size * jnp.abs(mean)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        index = pareto_khat(terms / jnp.max(jnp.abs(terms)), tail_frac=min(0.2, 3 / math.sqrt(terms.size)))
    return status_where(jnp.isinf(mean), Status.NO_MOMENT, status_where(dominant & (index > _HEAVY), Status.HEAVY_TAIL))


class _OverChains(OverDraws):
    def mean(self, values: Array) -> Array:
        if not self.is_trimmed:
            self.statuses.append(tail_status(values))
        return super().mean(values)
