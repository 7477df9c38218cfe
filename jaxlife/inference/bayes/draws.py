"""Answers to questions about a posterior, from its draws. Each comes with a status."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.xla import quick_jit
from jaxlife.core.arrays import Scalar, ScalarLike, Values
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import map_alike, replace, static
from jaxlife.inference.bayes.sampling import Chains
from jaxlife.losses import Loss, summaries_needed
from jaxlife.numerics.quadrature import SLAB
from jaxlife.targets import Target, one_number, parameter_name, value_of

_HEAVY = 0.7  # the Pareto index of a tail above which its mean is not to be trusted (Vehtari and others, 2024)
_DOMINANT = 0.002  # unless even the farthest draw moves the mean by less than this share of it
_BATCHES = 8  # of each chain, for a Monte Carlo error
_CANDIDATES, _SECTIONS = 33, 40
NO_SAMPLED_MODE = "draws give no reliable marginal mode; use the median (jl.losses.Absolute()), or fix some parameters."


class Draws:
    """It has the methods of an `Integrator`."""

    def __init__(self, chains: Chains) -> None:
        self.chains, self.space, self.status = chains, chains.log_posterior.space, chains.status

    def each(self, function: Callable[[Any], Scalar], cost: int = 1) -> Float[Array, " draws"]:
        """A function of the distribution at every draw, one chain after another."""
        members = self.chains.members
        columns = {name: members.params[name].ravel() for name in self.space.free}

        def at(values: dict[str, Scalar]) -> Scalar:
            return function(replace(members, **values))

        small = cost * next(iter(columns.values())).size <= SLAB
        return jax.vmap(at)(columns) if small else lax.map(at, columns, batch_size=max(SLAB // cost, 1))

    def _values(self, target: Target, logs: bool = False) -> Array:
        def value(dist: Any) -> Scalar:
            return one_number(target, target.log_of_target(dist)) if logs else value_of(target, dist)

        return self.each(value, target.evaluation_cost(self.space.family))

    def _of_each(self, question: Callable[[Target], Answer], targets: tuple[Target, ...]) -> Answer:
        def ask(target: Target, _: Any) -> Answer:
            value, status = question(target)
            return Answer(
                value, first_fault(self.status, status, status_where(jnp.isnan(value).any(), Status.UNDEFINED))
            )

        return map_alike(ask, targets)

    def _columns(self, target: Target, loss: Loss) -> tuple[Array, Array | None]:
        values = self._values(target)
        return values, self._values(target, True) if "log_values" in summaries_needed(loss, values.dtype) else None

    def estimates(self, targets: tuple[Target, ...], loss: Loss, mle: Answer | None = None) -> Answer:
        def estimate(target: Target) -> Answer:
            posterior = _OverDraws(*self._columns(target, loss), mle and value_of(target, mle.value))
            value = loss.posterior_rule(posterior)
            finite = status_where(~jnp.isfinite(value), Status.UNDEFINED)
            return Answer(value, first_fault(*([mle.status] if mle else []), *posterior.statuses, finite))

        return self._of_each(estimate, targets)

    def errors(self, targets: tuple[Target, ...], loss: Loss, mle: Answer | None = None) -> Answer:
        """The Monte Carlo standard error of each estimate, from the spread of those from batches of the draws."""
        chains, draws = self.chains.members.params[self.space.free[0]].shape

        def batches(column: Array) -> Array:
            return column.reshape(chains, draws)[:, draws % _BATCHES :].reshape(chains * _BATCHES, -1)

        def error(target: Target) -> Answer:
            at_mle = mle and value_of(target, mle.value)
            columns = jax.tree.map(batches, self._columns(target, loss))
            values = jax.vmap(lambda own: loss.posterior_rule(_OverDraws(own[0], own[1], at_mle)))(columns)
            return Answer(
                jnp.std(values, ddof=1) / math.sqrt(values.size), self.estimates((target,), loss, mle).status[0]
            )

        return self._of_each(error, targets)

    def quantiles_at(self, targets: tuple[Target, ...], levels: Float[Array, " levels"]) -> Answer:
        return self._of_each(lambda target: Answer(_quantiles(self._values(target), levels), np.int32(0)), targets)  # type: ignore[arg-type]

    def intervals(self, targets: tuple[Target, ...], level: Scalar, method: str) -> Answer:
        if method == "equal":
            return self.quantiles_at(targets, (1 + level * np.array([-1, 1], level.dtype)) / 2)
        return self._of_each(lambda target: Answer(_shortest(self._values(target), level), np.int32(0)), targets)  # type: ignore[arg-type]

    def pdf(self, name: str, x: Values) -> Answer:
        """A Gaussian kernel estimate, made in the parameter's unconstrained coordinate."""
        bounds = self.space.bounds_of(name)
        places, at = bounds.unconstrain(self.chains.members.params[name].ravel()), bounds.unconstrain(x)
        width = 0.9 * jnp.std(places) * places.size**-0.2
        kernels = jnp.mean(jnp.exp(-(((at[..., None] - places.reshape((1,) * at.ndim + (-1,))) / width) ** 2) / 2), -1)
        density = kernels / (width * math.sqrt(2 * math.pi)) * jnp.exp(-bounds.log_slope(at))
        return Answer(jnp.where(jnp.isfinite(at), density, 0), self.status)


class _OneParameter(Target):
    """A free parameter by its position, so that all of them share one program."""

    names: tuple[str, ...] = static()
    position: Any

    def __call__(self, dist: Any) -> Values:
        return jnp.stack([dist.params[name] for name in self.names])[self.position]


def ask_draws(chains: Chains, question: str, target: Target, *arguments: Any) -> Answer:
    """One of the questions, for one target and outside a study."""
    if (name := parameter_name(target)) in (free := chains.log_posterior.space.free):
        target = _OneParameter(free, np.int32(free.index(name)))
    options, numbers = ([a for a in arguments if isinstance(a, str) == text] for text in (True, False))
    return _ask_draws(question, tuple(options), chains, target, numbers)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _ask_draws(question: str, options: tuple[str, ...], chains: Chains, target: Target, numbers: list[Any]) -> Answer:
    return Answer(*(part[0] for part in getattr(Draws(chains), question)((target,), *numbers, *options)))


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


class _OverDraws:
    """The `TargetPosterior` that a loss is given."""

    def __init__(self, values: Array, log_values: Any, mle: Any) -> None:
        self.values, self.log_values, self.mle = values, log_values, mle
        self.statuses: list[Code] = []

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
