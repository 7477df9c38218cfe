"""What posteriors that are made of weighted draws have in common."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxlife.backend.selection import weighted_quantiles
from jaxlife.core.arrays import Column, CountLike, Scalar, ScalarLike, Values
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import map_alike, static
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import flat_params
from jaxlife.inference.bayes.integration_rules import NamedRule
from jaxlife.inference.bayes.members import OfMember
from jaxlife.inference.bayes.representation import (
    Capability,
    CheckedPosterior,
    Estimate,
    Question,
    Representation,
    Targets,
    declared,
    target_at,
)
from jaxlife.losses import Loss, TargetPosterior, summaries_needed
from jaxlife.targets import Target, one_number, parameter_name, value_of

_CANDIDATES, _SECTIONS = 33, 40
_UNDEFINED_SHARE = 1e-9  # of the weight, in which a target may be NaN
# The log odds of the share of an interval's error that lies below it, among which the shortest is sought.
_SPLITS, _SMOOTHING = np.linspace(-7, 7, 29), 0.6


class Sampled(Representation):
    """Its draws come in batches, each of which is a smaller sample of the same posterior."""

    @property
    @abc.abstractmethod
    def status(self) -> Code: ...

    @property
    @abc.abstractmethod
    def weights(self) -> Column:
        """They sum to 1."""

    @abc.abstractmethod
    def each(self, function: OfMember, cost: int = 1) -> Float[Array, " draws"]:
        """A function of the distribution, which is a pytree, at every draw."""

    @abc.abstractmethod
    def over(self, values: Array, log_values: Array | None, mle: Answer | None) -> "OverDraws":
        """The posterior of a target that has these values, with the checks that suit the draws."""

    @abc.abstractmethod
    def batches(self, column: Column) -> Float[Array, "batches draws"]: ...

    @abc.abstractmethod
    def kernel_centres(self, name: str) -> Column:
        """A parameter's unconstrained coordinate at every draw."""

    @classmethod
    def _refusal(cls, rule: NamedRule | None, capability: Capability) -> str:
        return "draws give no reliable marginal mode; use the median (jl.losses.Absolute()), or fix some parameters."

    def answer(self, question: Question, target: Target) -> Answer:
        if (name := parameter_name(target)) in (free := self.space.free):
            target = _OneParameter(free, np.int32(free.index(name)))
        return super().answer(question, target)

    def why_no_estimate(self, question: Estimate, target: Target, status: Status) -> str:
        return "; the median (jl.losses.Absolute()) needs no moment, and neither does an estimate with trim="

    def _values(self, target: Target, logs: bool = False) -> Array:
        return self.each(Partial(_log_of if logs else value_of, target), target.evaluation_cost(self.space.family))

    def _stacked(self, targets: Targets, logs: bool = False) -> Float[Array, "targets draws"]:
        return self.of_targets(("draws", logs), targets, lambda: map_alike(lambda t, _: self._values(t, logs), targets))

    def _columns(self, targets: Targets, loss: Loss, mle: Answer | None) -> tuple[Array, Array | None, Answer | None]:
        logs = self._stacked(targets, True) if "log_values" in summaries_needed(loss) else None
        return self._stacked(targets), logs, mle and map_alike(lambda target, _: target_at(target, mle), targets)

    def _of_each(self, question: Callable[["OverDraws"], Values], *columns: Any) -> Answer:
        def ask(values: Array, logs: Array | None = None, mle: Answer | None = None) -> Answer:
            over = self.over(values, logs, mle)
            value = question(over)
            undefined = status_where(jnp.isnan(value).any(), Status.UNDEFINED)
            return Answer(value, first_fault(self.status, *over.statuses, undefined))

        return jax.vmap(ask)(*columns)

    def estimates(self, targets: Targets, loss: Loss, mle: Answer | None = None) -> Answer:
        return self._of_each(lambda over: over.record(over.estimate(loss)), *self._columns(targets, loss, mle))

    def errors(self, targets: Targets, loss: Loss, mle: Answer | None = None) -> Answer:
        """From the spread of the estimates from batches of the draws."""
        weights = self.batches(self.weights)
        weights /= jnp.sum(weights, axis=1, keepdims=True)

        def error(values: Array, logs: Array | None, at_mle: Answer | None) -> Scalar:
            def of_batch(columns: tuple[Array, Array | None], weights: Column) -> Scalar:
                return loss.posterior_rule(OverDraws(*columns, weights, at_mle))

            found = jax.vmap(of_batch)(jax.tree.map(self.batches, (values, logs)), weights)
            return jnp.std(found, ddof=1) / math.sqrt(found.size)

        return Answer(jax.vmap(error)(*self._columns(targets, loss, mle)), self.estimates(targets, loss, mle).status)

    def quantiles_at(self, targets: Targets, levels: Float[Array, " levels"]) -> Answer:
        return self._of_each(lambda over: over.quantiles(levels, of_interval=True), self._stacked(targets))

    def intervals(self, targets: Targets, level: Scalar, method: str) -> Answer:
        if method == "equal":
            return self.quantiles_at(targets, (1 + level * np.array([-1, 1], level.dtype)) / 2)
        return self._of_each(lambda over: over.shortest(level), self._stacked(targets))

    def pdf(self, name: str, x: Values) -> Answer:
        """A Gaussian kernel estimate, made in the parameter's unconstrained coordinate."""
        bounds, places, weights = self.space.bounds_of(name), self.kernel_centres(name), self.weights
        spread = jnp.sqrt(jnp.sum(weights * (places - jnp.sum(weights * places)) ** 2))
        at, width = bounds.unconstrain(x), 0.9 * spread * jnp.sum(weights**2) ** 0.2
        kernels = lax.map(lambda u: jnp.sum(weights * jnp.exp(-(((u - places) / width) ** 2) / 2)), at.ravel())
        density = kernels.reshape(at.shape) / (width * math.sqrt(2 * math.pi)) * jnp.exp(-bounds.log_jacobian(at))
        return Answer(jnp.where(jnp.isfinite(at), density, 0), self.status)


def _log_of(target: Target, dist: Distribution) -> Scalar:
    return one_number(target, target.log_of_target(dist))


class _OneParameter(Target):
    """A free parameter by its position, so that all of them share one program."""

    names: tuple[str, ...] = static()
    position: CountLike

    def __call__(self, dist: Distribution) -> Values:
        values = flat_params(dist)
        return jnp.stack([values[name] for name in self.names])[self.position]


class Trimmed(Loss):
    """A loss under the posterior without the `share` of the target's values at each end."""

    loss: Loss
    share: ScalarLike

    def __call__(self, estimate: Values, truth: Values) -> Values:  # type: ignore[override]
        return self.loss(estimate, truth)

    @property
    def needs(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("values", *summaries_needed(self.loss))

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        if isinstance(posterior, OverDraws):  # any other is only traced, to see whether the code has changed
            posterior.trim(self.share)
        return self.loss.posterior_rule(posterior)

    def __repr__(self) -> str:
        return f"{self.loss!r}, trimmed"


class OverDraws(CheckedPosterior):
    """A target at weighted draws. A subclass checks each summary."""

    rough = False  # whether its quantiles need only a few digits

    def __init__(self, values: Array, log_values: Array | None, weights: Column, mle: Answer | None) -> None:
        super().__init__(mle)
        self._values, self._log_values, self.weights, self.is_trimmed = values, log_values, weights, False

    @property
    def values(self) -> Array:
        return self._values

    @property
    def log_values(self) -> Array:
        return declared(self._log_values, "log_values")

    def trim(self, share: ScalarLike) -> None:
        """A value that many draws share, as an indicator's is, keeps the part of its weight that lies inside."""
        values, share = self.values, jnp.asarray(share, self.values.dtype)
        low, high = weighted_quantiles(values, self.weights, jnp.stack([share, 1 - share]))
        kept = jnp.where((values > low) & (values < high), self.weights, 0)
        for end, beyond in ((low, values < low), (high, values > high)):
            tied = jnp.where(values == end, self.weights, 0)
            kept += tied * jnp.clip(1 - (share - jnp.sum(self.weights * beyond)) / jnp.sum(tied), 0, 1)
        self.weights, self.is_trimmed = kept / jnp.sum(kept), True

    def mean(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.weights > 0, self.weights * values, 0))

    def log_mean_exp(self, values: Array) -> Array:
        top = jnp.max(jnp.where(self.weights > 0, values, -np.inf))
        return top + jnp.log(self.mean(jnp.where(self.weights > 0, jnp.exp(values - top), 0)))

    def cumulant(self, t: ScalarLike) -> Array:
        exponents = self.values * t
        plain = self.log_mean_exp(exponents)
        # The log of a sum near 1 has lost the digits that dividing by a small t brings forward.
        squares = OverDraws.mean(self, exponents**2)
        mean = OverDraws.mean(self, exponents)
        return jnp.where(squares < jnp.finfo(plain.dtype).eps ** (2 / 3), mean + (squares - mean**2) / 2, plain)

    def quantiles(self, levels: Array, of_interval: bool = False) -> Array:
        """`of_interval` says that they need less accuracy than an estimate does."""
        undefined = jnp.sum(self.weights * jnp.isnan(self.values)) > _UNDEFINED_SHARE
        return jnp.where(undefined, np.nan, weighted_quantiles(self.values, self.weights, levels, self.rough))

    def quantile(self, q: ScalarLike) -> Array:
        return self.quantiles(jnp.asarray(q, self.values.dtype)[None])[0]

    def shortest(self, level: Scalar) -> Array:
        """The narrowest interval of this level. The widths are smoothed, since their minimum is flat and noisy."""
        splits = _SPLITS.astype(level.dtype)
        below = (1 - level) * jax.nn.sigmoid(splits)
        lower, upper = OverDraws.quantiles(self, jnp.concatenate([below, below + level])).reshape(2, -1)
        widths = jnp.where(jnp.isfinite(upper - lower), upper - lower, jnp.finfo(level.dtype).max ** 0.5)
        fine = np.linspace(splits[0], splits[-1], 8 * splits.size)
        best = jnp.asarray(fine, level.dtype)[lax.argmin(_smoother(fine).astype(level.dtype) @ widths, 0, np.int32)]
        below = (1 - level) * jax.nn.sigmoid(best)
        self.quantiles((1 + level * np.array([-1, 1], level.dtype)) / 2, of_interval=True)  # for their status
        return OverDraws.quantiles(self, jnp.stack([below, below + level]))

    def minimise(self, loss: Loss) -> Array:
        """The best of some quantiles, and then golden sections between its neighbours."""

        def losses(estimate: Scalar) -> Array:
            return jax.vmap(loss, (None, 0))(estimate, self.values)

        def expected(estimate: Scalar) -> Scalar:
            return jnp.nan_to_num(OverDraws.mean(self, losses(estimate)), nan=np.inf)

        def section(ends: Array, _: None) -> tuple[Array, None]:
            inner = ends[0] + (ends[1] - ends[0]) * np.array([0.382, 0.618], ends.dtype)
            left, right = jax.vmap(expected)(inner)
            return jnp.where(left < right, jnp.stack([ends[0], inner[1]]), jnp.stack([inner[0], ends[1]])), None

        levels = np.clip(np.linspace(0, 1, _CANDIDATES), 1e-6, 1 - 1e-6).astype(self.values.dtype)
        candidates = OverDraws.quantiles(self, jnp.asarray(levels))
        best = lax.argmin(lax.map(expected, candidates), 0, np.int32)
        ends = candidates[jnp.clip(best + np.array([-1, 1], np.int32), 0, _CANDIDATES - 1)]
        estimate = jnp.mean(lax.scan(section, ends, length=_SECTIONS)[0])
        self.mean(losses(estimate))
        return estimate


def _smoother(at: np.ndarray) -> np.ndarray:
    """The matrix of a local cubic regression on the splits, which does not move the minimum of a lopsided curve."""
    offsets = (_SPLITS[None, :] - at[:, None]) / _SMOOTHING
    roots = np.exp(-(offsets**2) / 4)
    return np.linalg.pinv(roots[..., None] * offsets[..., None] ** np.arange(4))[:, 0, :] * roots
