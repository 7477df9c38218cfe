"""Loss functions. Each is called as `loss(estimate, truth)` and knows its own Bayes estimate."""

from typing import Any, ClassVar, Protocol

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
]


class TargetPosterior(Protocol):
    """The posterior of one target, as a loss's Bayes rule sees it. Each method checks that its answer exists."""

    @property
    def values(self) -> Values:
        """The target at each node."""

    @property
    def log_values(self) -> Values:
        """Its logarithm, which stays finite where the target underflows."""

    @property
    def mle(self) -> Values:
        """The target's maximum likelihood estimate."""

    def mean(self, values: Values) -> Values:
        """The posterior mean of a function that has these values at the nodes."""

    def log_mean_exp(self, values: Values) -> Values:
        """log E[exp(values)], without overflow."""

    def cumulant(self, t: ValuesLike) -> Values:
        """log E[exp(t · target)], accurate also for a small t."""

    def quantile(self, q: ValuesLike) -> Values:
        """A posterior quantile of the target."""

    def minimise(self, loss: "Loss") -> Values:
        """The estimate with the least posterior expected loss."""


def _derive(cls: Any, written: frozenset[str]) -> dict[str, Any]:
    return defaults(Loss, "posterior_rule") if "__call__" in written else {}


class Loss(Interface, required=["__call__"], derive=_derive):
    """The cost `loss(estimate, truth)` of an error. Subclass it, annotate its numbers and write `__call__`.

    The Bayes estimate is then found by minimising the posterior expected loss. The loss may have a kink where
    the estimate equals the truth, and must be smooth elsewhere.

    >>> class Pinball(jl.losses.Loss):
    ...     q: float
    ...
    ...     def __call__(self, estimate, truth):
    ...         return jnp.where(estimate < truth, self.q, self.q - 1) * (truth - estimate)
    >>> post = jl.posterior(jl.Exponential, [0.5, 1.0, 2.0], {"rate": jl.priors.Reciprocal()})
    >>> round(float(post.estimate("rate", Pinball(0.9)) / post.quantile("rate", 0.9)), 6)
    1.0
    """

    smooth: ClassVar[bool] = False  # a promise to `jl.risk` that code which compares numbers is still continuous

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        raise ValueError(f"{type(self).__name__} has no formula; give it a method __call__(self, estimate, truth).")

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        """The estimate with the least posterior expected loss. Write it, beside `__call__`, if it has a formula."""
        return posterior.minimise(self)


def refresh_loss(loss: Loss, dtype: Any) -> None:
    """Make sure that no compiled program holds an earlier meaning of the loss's code."""
    loss, number = cast((loss, 1.0), dtype)
    watch(written_methods(type(loss), ["__call__"]), loss, number, number)
    watch(written_methods(type(loss), ["posterior_rule"]), loss, number, call=_with_stand_in)


def checked_loss(loss: Loss | None, dtype: Any) -> Loss:
    """A caller's loss, ready to compile. By default it is squared error."""
    loss = Squared() if loss is None else loss
    check_instance("loss", loss, Loss, "jl.losses.Squared()")
    for part in nodes_in(loss):
        if isinstance(part, Loss):
            refresh_loss(part, dtype)
    return cast(loss, dtype)


class _StandIn:
    """A posterior whose every summary is a different, cheap function of its argument. It notes which are asked for."""

    def __init__(self, number: Scalar) -> None:
        self.asked: set[str] = set()
        self._members = {"values": number, "log_values": -number, "mle": 2 * number, "minimise": lambda _: number}
        self._members |= {"mean": jnp.sin, "log_mean_exp": jnp.cos, "cumulant": jnp.tan, "quantile": jnp.tanh}

    def __getattr__(self, name: str) -> Any:
        self.asked.add(name)
        return self._members[name] if name in self._members else object.__getattribute__(self, name)


def _with_stand_in(rule: Any, loss: Loss, number: Scalar) -> Scalar:
    return rule(loss, _StandIn(number))


def summaries_needed(loss: Loss, dtype: Any) -> set[str]:
    """The members of `TargetPosterior` that the loss's rule uses."""
    stand_in = _StandIn(np.ones((), dtype))  # type: ignore[arg-type]
    jax.eval_shape(lambda traced: traced.posterior_rule(stand_in), loss)
    return stand_in.asked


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

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return (jnp.asarray(estimate) - jnp.asarray(truth)) ** 2

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return posterior.mean(posterior.values)


class Absolute(Loss):
    """`|estimate - truth|`. The Bayes estimate is the posterior median."""

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return jnp.abs(jnp.asarray(estimate) - jnp.asarray(truth))

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return posterior.quantile(0.5)


class SquaredLog(Loss):
    """(log estimate - log truth)². The Bayes estimate is exp(E[log θ])."""

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return _log_ratio(estimate, truth) ** 2

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return jnp.exp(posterior.mean(posterior.log_values))


class Entropy(Loss):
    """r - log r - 1, with r = estimate / truth. The Bayes estimate is 1 / E[1 / θ]."""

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

    def __post_init__(self) -> None:
        _check_nonzero("a", self.a, "Squared()")
        check_scalar("b", self.b, 0)

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return self.b * _exp_remainder(self.a * (jnp.asarray(estimate) - jnp.asarray(truth)))

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return -posterior.cumulant(-self.a) / self.a


class RelativeSquared(Loss):
    """(estimate / truth - 1)². The Bayes estimate is E[1 / θ] / E[1 / θ²]."""

    def __call__(self, estimate: ValuesLike, truth: ValuesLike) -> Values:
        return (jnp.asarray(estimate) / jnp.asarray(truth) - 1) ** 2

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return jnp.exp(
            posterior.log_mean_exp(-posterior.log_values) - posterior.log_mean_exp(-2 * posterior.log_values)
        )


class Precautionary(Loss):
    """(estimate - truth)² / estimate (Norstrøm, 1996). The Bayes estimate is the root of E[θ²]."""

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

    def posterior_rule(self, posterior: TargetPosterior) -> Scalar:
        return self.loss.posterior_rule(_WithMassAtMLE(posterior, self.weight))


class _WithMassAtMLE:
    """A posterior with one more node, which comes last."""

    def __init__(self, posterior: TargetPosterior, weight: ScalarLike) -> None:
        self._posterior, self._weight, self.mle = posterior, weight, posterior.mle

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
        def of_the_rest(share: Any, otherwise: float) -> Values:
            inside = (share > 0) & (share < 1 - self._weight)
            level = jnp.where(inside, share, 0.5) / jnp.where(inside, 1 - self._weight, 1)
            return jnp.where(inside, self._posterior.quantile(level), otherwise)

        return jnp.clip(self.mle, of_the_rest(q - self._weight, -np.inf), of_the_rest(q + 0 * self._weight, np.inf))

    def minimise(self, loss: Loss) -> Values:
        return self._posterior.minimise(Partial(Balanced.__call__, Balanced(loss, self._weight), mle=self.mle))  # type: ignore[arg-type]
