"""Loss functions. Each is called as `loss(estimate, truth)` and knows its own Bayes estimate."""

import abc
from collections.abc import Callable, Collection
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlife.backend.elementary import log
from jaxlife.backend.tracing import continuous, watch
from jaxlife.core.arrays import Scalar, ScalarLike, Values, ValuesLike, cast, is_concrete, is_single, polynomial
from jaxlife.core.checks import check_instance, check_scalar
from jaxlife.core.interface import Interface, defaults, written_methods
from jaxlife.core.tree import nodes_in

__all__ = [
    "Absolute",
    "Balanced",
    "Entropy",
    "GeneralEntropy",
    "Linex",
    "Loss",
    "Precautionary",
    "RelativeSquared",
    "Squared",
    "SquaredLog",
    "TargetPosterior",
]

_SUMMARIES = ("values", "log_values", "quantiles", "mle")


class TargetPosterior(abc.ABC):
    """The posterior of one target, as a loss's Bayes rule sees it. Each method checks that its answer exists."""

    @property
    @abc.abstractmethod
    def values(self) -> Values:
        """The target at each node."""

    @property
    @abc.abstractmethod
    def log_values(self) -> Values:
        """Its logarithm, which stays finite where the target underflows."""

    @property
    @abc.abstractmethod
    def mle(self) -> Values:
        """The target's maximum likelihood estimate."""

    @abc.abstractmethod
    def mean(self, values: Values) -> Values:
        """The posterior mean of a function that has these values at the nodes."""

    @abc.abstractmethod
    def log_mean_exp(self, values: Values) -> Values:
        """log E[exp(values)], without overflow."""

    @abc.abstractmethod
    def cumulant(self, t: ValuesLike) -> Values:
        """log E[exp(t · target)], accurate also for a small t."""

    @abc.abstractmethod
    def quantile(self, q: ValuesLike) -> Values:
        """A posterior quantile of the target."""

    @abc.abstractmethod
    def minimise(self, loss: "Loss") -> Values:
        """The estimate with the least posterior expected loss."""


def _derive(cls: type, written: frozenset[str]) -> dict[str, object]:
    if "posterior_rule" in written:
        return {"needs": None}
    return defaults(Loss, "posterior_rule", "needs") if "__call__" in written else {}


class Loss(Interface, required=["__call__"], derive=_derive):
    """The cost `loss(estimate, truth)` of an error. Subclass it, annotate its numbers and write `__call__`.

    The Bayes estimate is then found by minimising the posterior expected loss. The loss may have a kink where
    the estimate equals the truth, and must be smooth elsewhere.

    Attributes:
        smooth: a promise to `jl.risk` that code which compares numbers is still continuous.
        needs: what `posterior_rule` reads, among "values" (also for `cumulant`), "log_values", "quantiles" (also for
            `minimise`) and "mle". Without it, all four are prepared, which is slower.

    >>> class Pinball(jl.losses.Loss):
    ...     q: float
    ...
    ...     def __call__(self, estimate, truth):
    ...         return jnp.where(estimate < truth, self.q, self.q - 1) * (truth - estimate)
    >>> post = jl.posterior(jl.Exponential, [0.5, 1.0, 2.0], {"rate": jl.priors.Reciprocal()})
    >>> round(float(post.estimate("rate", Pinball(0.9)) / post.quantile("rate", 0.9)), 6)
    1.0
    """

    smooth: ClassVar[bool] = False
    needs: ClassVar[Collection[str] | None] = ("quantiles",)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        raise ValueError(f"{type(self).__name__} has no formula; give it a method __call__(self, estimate, truth).")

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        """The estimate with the least posterior expected loss. Write it, beside `__call__`, if it has a formula."""
        return posterior.minimise(self)


def summaries_needed(loss: Loss) -> frozenset[str]:
    """What the loss's rule may read."""
    if loss.needs is None:
        return frozenset(_SUMMARIES)
    if isinstance(loss.needs, str) or not set(loss.needs) <= set(_SUMMARIES):
        raise ValueError(f"{type(loss).__name__}.needs must be a tuple of some of {_SUMMARIES}, got {loss.needs!r}.")
    return frozenset(loss.needs)


def refresh_loss(loss: Loss, dtype: np.dtype) -> None:
    """Make sure that no compiled program holds an earlier meaning of the loss's code."""
    loss, number, draws = cast((loss, 1.0, np.ones(2)), dtype)
    watch(written_methods(type(loss), ["__call__"]), loss, number, number)
    watch(written_methods(type(loss), ["posterior_rule"]), loss, draws, call=_on_two_draws)


def checked_loss(loss: Loss | None, dtype: np.dtype) -> Loss:
    """A caller's loss, ready to compile. By default it is squared error."""
    loss = Squared() if loss is None else loss
    check_instance("loss", loss, Loss, "jl.losses.Squared()")
    for part in nodes_in(loss):
        if isinstance(part, Loss):
            refresh_loss(part, dtype)
    return cast(loss, dtype)


class _TwoDraws(TargetPosterior):
    """The least posterior on which a rule can be traced, to see whether its code has changed."""

    def __init__(self, draws: Values) -> None:
        self._draws = draws

    @property
    def values(self) -> Values:
        return self._draws

    @property
    def log_values(self) -> Values:
        return jnp.log(self._draws)

    @property
    def mle(self) -> Values:
        return jnp.max(self._draws)

    def mean(self, values: Values) -> Values:
        return jnp.mean(values)

    def log_mean_exp(self, values: Values) -> Values:
        return jnp.log(self.mean(jnp.exp(values)))

    def cumulant(self, t: ValuesLike) -> Values:
        return self.log_mean_exp(self._draws * t)

    def quantile(self, q: ValuesLike) -> Values:
        return jnp.min(self._draws) + q * jnp.ptp(self._draws)

    def minimise(self, loss: Loss) -> Values:
        return jnp.min(self._draws)


def _on_two_draws(rule: Callable[[Loss, TargetPosterior], Scalar], loss: Loss, draws: Values) -> Scalar:
    return rule(loss, _TwoDraws(draws))


@continuous()
def _exp_remainder(x: ValuesLike) -> Values:
    """exp(x) - x - 1, without the cancellation near zero."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    small = jnp.abs(x) < 0.1
    y = jnp.where(small, x, 0)
    series = [1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720, 1 / 5040, 1 / 40320, 1 / 362880][: 5 if is_single(x) else 8]
    return jnp.where(small, y * y * polynomial(series, y), jnp.where(x == jnp.inf, x, jnp.exp(x) - 1 - x))


def _log_ratio(estimate: ValuesLike, truth: ValuesLike) -> Values:
    return log(jnp.asarray(estimate) / jnp.asarray(truth))


def _check_nonzero(name: str, value: ValuesLike, instead: str) -> None:
    check_scalar(name, value)
    if is_concrete(value) and value == 0:
        raise ValueError(f"{name} must not be 0, where the loss vanishes; its limit there is {instead}.")


class Squared(Loss):
    """(estimate - truth)². The Bayes estimate is the posterior mean."""

    needs = ("values",)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return (jnp.asarray(estimate) - jnp.asarray(truth)) ** 2

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return posterior.mean(posterior.values)


class Absolute(Loss):
    """`|estimate - truth|`. The Bayes estimate is the posterior median."""

    needs = ("quantiles",)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return jnp.abs(jnp.asarray(estimate) - jnp.asarray(truth))

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return posterior.quantile(0.5)


class SquaredLog(Loss):
    """(log estimate - log truth)². The Bayes estimate is exp(E[log θ])."""

    needs = ("log_values",)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return _log_ratio(estimate, truth) ** 2

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return jnp.exp(posterior.mean(posterior.log_values))


class Entropy(Loss):
    """r - log r - 1, with r = estimate / truth. The Bayes estimate is 1 / E[1 / θ]."""

    needs = ("log_values",)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return _exp_remainder(_log_ratio(estimate, truth))

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return jnp.exp(-posterior.log_mean_exp(-posterior.log_values))


class GeneralEntropy(Loss):
    """r ** c - c log r - 1, with r = estimate / truth (Calabria and Pulcini, 1996).

    A positive `c` makes overestimation the costlier. The Bayes estimate is E[θ ** -c] ** (-1 / c).

    >>> round(float(jl.losses.GeneralEntropy(2.0)(2.0, 1.0)), 4)
    1.6137
    """

    c: ScalarLike
    needs = ("log_values",)

    def __post_init__(self) -> None:
        _check_nonzero("c", self.c, "SquaredLog()")

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return _exp_remainder(self.c * _log_ratio(estimate, truth))

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return jnp.exp(-posterior.log_mean_exp(posterior.log_values * -self.c) / self.c)


class Linex(Loss):
    """b (exp(a d) - a d - 1), with d = estimate - truth (Varian, 1975).

    A positive `a` makes overestimation the costlier. The Bayes estimate is -log E[exp(-a θ)] / a.
    """

    a: ScalarLike
    b: ScalarLike = 1.0
    needs = ("values",)

    def __post_init__(self) -> None:
        _check_nonzero("a", self.a, "Squared()")
        check_scalar("b", self.b, 0)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return self.b * _exp_remainder(self.a * (jnp.asarray(estimate) - jnp.asarray(truth)))

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return -posterior.cumulant(-self.a) / self.a


class RelativeSquared(Loss):
    """(estimate / truth - 1)². The Bayes estimate is E[1 / θ] / E[1 / θ²]."""

    needs = ("log_values",)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return (jnp.asarray(estimate) / jnp.asarray(truth) - 1) ** 2

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return jnp.exp(
            posterior.log_mean_exp(-posterior.log_values) - posterior.log_mean_exp(-2 * posterior.log_values)
        )


class Precautionary(Loss):
    """(estimate - truth)² / estimate (Norstrøm, 1996). The Bayes estimate is the root of E[θ²]."""

    needs = ("log_values",)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return (jnp.asarray(estimate) - jnp.asarray(truth)) ** 2 / jnp.asarray(estimate)

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return jnp.exp(posterior.log_mean_exp(2 * posterior.log_values) / 2)


class Balanced(Loss):
    """weight · loss(estimate, MLE) + (1 - weight) · loss(estimate, truth) (Jozani, Marchand and Parsian, 2006).

    The Bayes estimate is that of `loss`, had the posterior put the share `weight` of its mass at the MLE. To report
    it as a risk, a study needs `jl.estimators.MLE()` among its estimators.

    >>> post = jl.posterior(jl.Exponential, [1.0, 2.0, 5.0], {"rate": jl.priors.Gamma(2.0, 2.0)})
    >>> round(float(post.estimate("rate", jl.losses.Balanced(jl.losses.Squared(), 0.2))), 9)  # of 3 / 8 and 5 / 10
    0.475
    """

    loss: Loss
    weight: ScalarLike

    def __post_init__(self) -> None:
        check_instance("loss", self.loss, Loss, "jl.losses.Squared()")
        check_scalar("weight", self.weight, 0, 1, closed=True)
        if isinstance(self.loss, Balanced):
            raise ValueError("this loss is balanced already; give the plain one, and the whole weight of the MLE.")

    def __call__(self, estimate: ValuesLike, truth: ValuesLike, mle: ValuesLike | None = None) -> Values:
        if mle is None:
            raise ValueError("a balanced loss also depends on the MLE; call it as loss(estimate, truth, mle).")
        return self.weight * self.loss(estimate, mle) + (1 - self.weight) * self.loss(estimate, truth)

    @property
    def needs(self) -> Collection[str] | None:  # type: ignore[override]
        return None if self.loss.needs is None else (*self.loss.needs, "mle")

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return self.loss.posterior_rule(_WithMassAtMLE(posterior, self.weight))


class _WithMassAtMLE(TargetPosterior):
    """A posterior with one more node, which comes last."""

    def __init__(self, posterior: TargetPosterior, weight: ScalarLike) -> None:
        self._posterior, self._weight, self._mle = posterior, weight, posterior.mle

    @property
    def mle(self) -> Values:
        return self._mle

    def _joined(self, values: Values, at_mle: Values) -> Values:
        self._shape = jnp.shape(values)
        return jnp.append(values, at_mle)

    @property
    def values(self) -> Values:
        return self._joined(self._posterior.values, self.mle)

    @property
    def log_values(self) -> Values:
        return self._joined(self._posterior.log_values, log(self.mle))

    def mean(self, values: Values) -> Values:
        return self._weight * values[-1] + (1 - self._weight) * self._posterior.mean(values[:-1].reshape(self._shape))

    @continuous()
    def _log_mixture(self, at_mle: Values, elsewhere: Values) -> Values:
        weights, gap = jnp.stack([self._weight, 1 - self._weight]), at_mle - elsewhere
        close = jnp.abs(gap) < 1
        near = elsewhere + jnp.log1p(self._weight * jnp.expm1(jnp.where(close, gap, 0)))
        return jnp.where(close, near, jax.nn.logsumexp(jnp.stack([at_mle, elsewhere]), b=weights))

    def log_mean_exp(self, values: Values) -> Values:
        return self._log_mixture(values[-1], self._posterior.log_mean_exp(values[:-1].reshape(self._shape)))

    def cumulant(self, t: ValuesLike) -> Values:
        return self._log_mixture(t * self.mle, self._posterior.cumulant(t))

    def quantile(self, q: ValuesLike) -> Values:
        def of_the_rest(share: ValuesLike, otherwise: float) -> Values:
            inside = (share > 0) & (share < 1 - self._weight)
            level = jnp.where(inside, share, 0.5) / jnp.where(inside, 1 - self._weight, 1)
            return jnp.where(inside, self._posterior.quantile(level), otherwise)

        return jnp.clip(self.mle, of_the_rest(q - self._weight, -np.inf), of_the_rest(q + 0 * self._weight, np.inf))

    def minimise(self, loss: Loss) -> Values:
        return self._posterior.minimise(Partial(Balanced.__call__, Balanced(loss, self._weight), mle=self.mle))  # type: ignore[arg-type]
