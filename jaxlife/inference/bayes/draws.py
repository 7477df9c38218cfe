"""A posterior as equally weighted draws."""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import Count, CountLike, Scalar, ScalarLike, Values, float_dtype
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import map_alike, replace, static
from jaxlife.distributions.conditions import given
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import times_at
from jaxlife.distributions.parameters import flat_params
from jaxlife.inference.bayes.integration_rules import NUTS, NamedRule
from jaxlife.inference.bayes.laplace import LogPosterior
from jaxlife.inference.bayes.members import Members, OfMember, member_cost, shared_ends
from jaxlife.inference.bayes.representation import (
    Budget,
    Capability,
    CheckedPosterior,
    Estimate,
    Priors,
    Question,
    Representation,
    Targets,
    declared,
    target_at,
)
from jaxlife.inference.bayes.sampling import Chains, Diagnostics, run_chains
from jaxlife.losses import Loss, summaries_needed
from jaxlife.models.problem import Problem
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.quadrature import SLAB
from jaxlife.numerics.random import Stream, stream_key
from jaxlife.numerics.rows import Columns
from jaxlife.targets import Target, one_number, parameter_name, value_of

_HEAVY = 0.7  # the Pareto index of a tail above which its mean is not to be trusted (Vehtari and others, 2024)
_DOMINANT = 0.002  # unless even the farthest draw moves the mean by less than this share of it
_BATCHES = 8  # of each chain, for a Monte Carlo error
_CANDIDATES, _SECTIONS = 33, 40


_run_chains = quick_jit(run_chains, static_argnums=2)


class Draws(Representation):
    """The draws of several chains."""

    chains: Chains
    capabilities = frozenset({Capability.QUANTILES, Capability.PREDICTION, Capability.DRAWS})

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

    @classmethod
    def _refusal(cls, rule: NamedRule | None, capability: Capability) -> str:
        return "draws give no reliable marginal mode; use the median (jl.losses.Absolute()), or fix some parameters."

    @property
    def log_posterior(self) -> LogPosterior:
        return self.chains.log_posterior

    def draws(self) -> dict[str, Float[Array, "chains draws"]]:
        return {name: self.chains.draws[..., axis] for axis, name in enumerate(self.space.free)}

    def diagnostics(self) -> Diagnostics:
        return self.chains.diagnostics

    def members(self, columns: Columns) -> tuple[Members, Code]:
        return _DrawnMembers(self, columns), self.chains.status

    def answer(self, question: Question, target: Target) -> Answer:
        if (name := parameter_name(target)) in (free := self.space.free):
            target = _OneParameter(free, np.int32(free.index(name)))
        return super().answer(question, target)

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

    def why_no_estimate(self, question: Estimate, target: Target, status: Status) -> str:
        return "; the median (jl.losses.Absolute()) needs no moment"

    def each(self, function: OfMember, cost: int = 1) -> Float[Array, " draws"]:
        """A function of the distribution at every draw, one chain after another."""
        columns = {name: values.ravel() for name, values in self.draws().items()}

        def at(values: dict[str, Scalar]) -> Scalar:
            return function(replace(self.space.template, **values))

        small = cost * next(iter(columns.values())).size <= SLAB
        return jax.vmap(at)(columns) if small else lax.map(at, columns, batch_size=max(SLAB // cost, 1))

    def _values(self, target: Target, logs: bool = False) -> Array:
        def value(dist: Distribution) -> Scalar:
            return one_number(target, target.log_of_target(dist)) if logs else value_of(target, dist)

        return self.each(value, target.evaluation_cost(self.space.family))

    def _of_each(self, question: Callable[[Target], Answer], targets: Targets) -> Answer:
        def ask(target: Target, _: CountLike) -> Answer:
            value, status = question(target)
            return Answer(
                value, first_fault(self.chains.status, status, status_where(jnp.isnan(value).any(), Status.UNDEFINED))
            )

        return map_alike(ask, targets)

    def _columns(self, target: Target, loss: Loss) -> tuple[Array, Array | None]:
        values = self._values(target)
        return values, self._values(target, True) if "log_values" in summaries_needed(loss) else None

    def estimates(self, targets: Targets, loss: Loss, mle: Answer | None = None) -> Answer:
        def estimate(target: Target) -> Answer:
            return _OverDraws(*self._columns(target, loss), target_at(target, mle)).estimate(loss)

        return self._of_each(estimate, targets)

    def errors(self, targets: Targets, loss: Loss, mle: Answer | None = None) -> Answer:
        """From the spread of the estimates from batches of the draws."""
        chains, draws = self.chains.draws.shape[:2]

        def batches(column: Array) -> Array:
            return column.reshape(chains, draws)[:, draws % _BATCHES :].reshape(chains * _BATCHES, -1)

        def error(target: Target) -> Answer:
            at_mle = target_at(target, mle)
            columns = jax.tree.map(batches, self._columns(target, loss))
            values = jax.vmap(lambda own: loss.posterior_rule(_OverDraws(own[0], own[1], at_mle)))(columns)
            return Answer(
                jnp.std(values, ddof=1) / math.sqrt(values.size), self.estimates((target,), loss, mle).status[0]
            )

        return self._of_each(error, targets)

    def quantiles_at(self, targets: Targets, levels: Float[Array, " levels"]) -> Answer:
        return self._of_each(lambda target: Answer(_quantiles(self._values(target), levels), np.int32(0)), targets)  # type: ignore[arg-type]

    def intervals(self, targets: Targets, level: Scalar, method: str) -> Answer:
        if method == "equal":
            return self.quantiles_at(targets, (1 + level * np.array([-1, 1], level.dtype)) / 2)
        return self._of_each(lambda target: Answer(_shortest(self._values(target), level), np.int32(0)), targets)  # type: ignore[arg-type]

    def pdf(self, name: str, x: Values) -> Answer:
        """A Gaussian kernel estimate, made in the parameter's unconstrained coordinate."""
        bounds = self.space.bounds_of(name)
        places, at = bounds.unconstrain(self.draws()[name].ravel()), bounds.unconstrain(x)
        width = 0.9 * jnp.std(places) * places.size**-0.2
        kernels = jnp.mean(jnp.exp(-(((at[..., None] - places.reshape((1,) * at.ndim + (-1,))) / width) ** 2) / 2), -1)
        density = kernels / (width * math.sqrt(2 * math.pi)) * jnp.exp(-bounds.log_jacobian(at))
        return Answer(jnp.where(jnp.isfinite(at), density, 0), self.chains.status)


class _OneParameter(Target):
    """A free parameter by its position, so that all of them share one program."""

    names: tuple[str, ...] = static()
    position: CountLike

    def __call__(self, dist: Distribution) -> Values:
        values = flat_params(dist)
        return jnp.stack([values[name] for name in self.names])[self.position]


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


def _quantiles(values: Array, levels: Array) -> Array:
    ordered, places = jnp.sort(values), levels * (values.size - 1)
    below = jnp.floor(places).astype(np.int32)
    low, high = ordered[below], ordered[jnp.minimum(below + 1, values.size - 1)]
    between = jnp.where(low == high, low, low + (places - below.astype(places.dtype)) * (high - low))
    return jnp.where(jnp.isnan(ordered[-1]), np.nan, between)


def _shortest(values: Array, level: Scalar) -> Array:
    """The narrowest window that holds the share `level` of the draws (Chen and Shao, 1999)."""
    ordered, first = jnp.sort(values), lax.iota(np.int32, values.size)
    last = first + jnp.floor(level * values.size).astype(np.int32)
    widths = jnp.where(last < values.size, ordered[jnp.minimum(last, values.size - 1)] - ordered, np.inf)
    best = lax.argmin(jnp.where(jnp.isnan(widths), np.inf, widths), 0, np.int32)
    return jnp.where(jnp.isnan(ordered[-1]), np.nan, jnp.stack([ordered[best], ordered[last[best]]]))


def tail_status(terms: Array) -> Code:
    """Draws cannot show that a mean does not exist, but a heavy tail that moves it is a sign of that."""
    from blackjax.diagnostics import pareto_khat

    mean = jnp.mean(terms)
    dominant = jnp.max(jnp.abs(terms - mean)) > _DOMINANT * terms.size * jnp.abs(mean)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        index = pareto_khat(terms / jnp.max(jnp.abs(terms)), tail_frac=min(0.2, 3 / math.sqrt(terms.size)))
    return status_where(jnp.isinf(mean), Status.NO_MOMENT, status_where(dominant & (index > _HEAVY), Status.HEAVY_TAIL))


class _OverDraws(CheckedPosterior):
    """A target at the draws."""

    def __init__(self, values: Array, log_values: Array | None, mle: Answer | None) -> None:
        super().__init__(mle)
        self._values, self._log_values = values, log_values

    @property
    def values(self) -> Array:
        return self._values

    @property
    def log_values(self) -> Array:
        return declared(self._log_values, "log_values")

    def mean(self, values: Array) -> Array:
        self.statuses.append(tail_status(values))
        return jnp.mean(values)

    def log_mean_exp(self, values: Array) -> Array:
        top = jnp.max(values)
        return top + jnp.log(self.mean(jnp.exp(values - top)))

    def cumulant(self, t: ScalarLike) -> Array:
        exponents = self.values * t
        plain = self.log_mean_exp(exponents)
        return jnp.where(jnp.max(jnp.abs(exponents)) < 1, jnp.log1p(jnp.mean(jnp.expm1(exponents))), plain)

    def quantile(self, q: ScalarLike) -> Array:
        return _quantiles(self.values, jnp.asarray(q, self.values.dtype))

    def minimise(self, loss: Loss) -> Array:
        """The best of some quantiles, and then golden sections between its neighbours."""

        def expected(estimate: Scalar) -> Scalar:
            return jnp.nan_to_num(jnp.mean(jax.vmap(loss, (None, 0))(estimate, self.values)), nan=np.inf)

        def section(ends: Array, _: None) -> tuple[Array, None]:
            inner = ends[0] + (ends[1] - ends[0]) * np.array([0.382, 0.618], ends.dtype)
            left, right = jax.vmap(expected)(inner)
            return jnp.where(left < right, jnp.stack([ends[0], inner[1]]), jnp.stack([inner[0], ends[1]])), None

        candidates = self.quantile(np.linspace(0, 1, _CANDIDATES))
        best = lax.argmin(jax.vmap(expected)(candidates), 0, np.int32)
        ends = candidates[jnp.clip(best + np.array([-1, 1], np.int32), 0, _CANDIDATES - 1)]
        estimate = jnp.mean(lax.scan(section, ends, length=_SECTIONS)[0])
        self.mean(jax.vmap(loss, (None, 0))(estimate, self.values))
        return estimate
