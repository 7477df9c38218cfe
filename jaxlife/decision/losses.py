"""Loss functions, each with the estimate that minimises its posterior expectation."""

from typing import ClassVar, Protocol

import jax.numpy as jnp
from jax import Array

from jaxlife.numerics.checks import check_scalar
from jaxlife.numerics.logspace import is_single, log, polynomial
from jaxlife.numerics.tree import Node, Real, is_concrete


class Belief(Protocol):
    """The posterior of one target, as a loss's Bayes rule sees it. Each method checks that its answer exists."""

    @property
    def values(self) -> Array:
        """The target at each node."""

    @property
    def log_values(self) -> Array:
        """Its logarithm, which stays finite where the target underflows."""

    def mean(self, values: Array) -> Array:
        """The posterior mean of a function that has these values at the nodes."""

    def log_mean_exp(self, values: Array) -> Array:
        """log E[exp(values)], without overflow."""

    def cumulant(self, t: Real) -> Array:
        """log E[exp(t · target)], accurate also for a small t."""

    def quantile(self, q: Real) -> Array:
        """A posterior quantile of the target."""

    def minimise(self, loss: "Loss") -> Array:
        """The estimate with the least posterior expected loss."""


class Loss(Node):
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

    def __call__(self, estimate: Real, truth: Real) -> Array:
        raise ValueError(f"{type(self).__name__} has no formula; give it a method __call__(self, estimate, truth).")

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "__call__" in vars(cls) and "_bayes_rule" not in vars(cls):  # an inherited rule is for another formula
            cls._bayes_rule = Loss._bayes_rule  # type: ignore[method-assign]

    def _bayes_rule(self, belief: Belief) -> Array:
        return belief.minimise(self)


def _exp_remainder(x: Real) -> Array:
    """exp(x) - x - 1, without the cancellation near zero."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    small = jnp.abs(x) < 0.1
    y = jnp.where(small, x, 0)
    series = [1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720, 1 / 5040, 1 / 40320, 1 / 362880][: 5 if is_single(x) else 8]
    return jnp.where(small, y * y * polynomial(series, y), jnp.where(x == jnp.inf, x, jnp.exp(x) - 1 - x))


def _log_ratio(estimate: Real, truth: Real) -> Array:
    return log(jnp.asarray(estimate) / jnp.asarray(truth))


def _check_nonzero(name: str, value: Real, instead: str) -> None:
    check_scalar(name, value)
    if is_concrete(value) and value == 0:
        raise ValueError(f"{name} must not be 0, where the loss vanishes; its limit there is {instead}.")


class Squared(Loss):
    """(estimate - truth)². The Bayes estimate is the posterior mean."""

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return (jnp.asarray(estimate) - jnp.asarray(truth)) ** 2

    def _bayes_rule(self, belief: Belief) -> Array:
        return belief.mean(belief.values)


class Absolute(Loss):
    """|estimate - truth|. The Bayes estimate is the posterior median."""

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return jnp.abs(jnp.asarray(estimate) - jnp.asarray(truth))

    def _bayes_rule(self, belief: Belief) -> Array:
        return belief.quantile(0.5)


class SquaredLog(Loss):
    """(log estimate - log truth)². The Bayes estimate is exp(E[log θ])."""

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return _log_ratio(estimate, truth) ** 2

    def _bayes_rule(self, belief: Belief) -> Array:
        return jnp.exp(belief.mean(belief.log_values))


class Entropy(Loss):
    """r - log r - 1, with r = estimate / truth. The Bayes estimate is 1 / E[1 / θ]."""

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return _exp_remainder(_log_ratio(estimate, truth))

    def _bayes_rule(self, belief: Belief) -> Array:
        return jnp.exp(-belief.log_mean_exp(-belief.log_values))


class GeneralEntropy(Loss):
    """r ** c - c log r - 1, with r = estimate / truth (Calabria and Pulcini, 1996).

    A positive `c` makes overestimation the costlier. The Bayes estimate is E[θ ** -c] ** (-1 / c).

    >>> round(float(jl.losses.GeneralEntropy(2.0)(2.0, 1.0)), 4)
    1.6137
    """

    c: Real

    def __post_init__(self) -> None:
        _check_nonzero("c", self.c, "SquaredLog()")

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return _exp_remainder(self.c * _log_ratio(estimate, truth))

    def _bayes_rule(self, belief: Belief) -> Array:
        return jnp.exp(-belief.log_mean_exp(-self.c * belief.log_values) / self.c)


class Linex(Loss):
    """b (exp(a d) - a d - 1), with d = estimate - truth (Varian, 1975).

    A positive `a` makes overestimation the costlier. The Bayes estimate is -log E[exp(-a θ)] / a.
    """

    a: Real
    b: Real = 1.0

    def __post_init__(self) -> None:
        _check_nonzero("a", self.a, "Squared()")
        check_scalar("b", self.b, 0)

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return self.b * _exp_remainder(self.a * (jnp.asarray(estimate) - jnp.asarray(truth)))

    def _bayes_rule(self, belief: Belief) -> Array:
        return -belief.cumulant(-self.a) / self.a


class RelativeSquared(Loss):
    """(estimate / truth - 1)². The Bayes estimate is E[1 / θ] / E[1 / θ²]."""

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return (jnp.asarray(estimate) / jnp.asarray(truth) - 1) ** 2

    def _bayes_rule(self, belief: Belief) -> Array:
        return jnp.exp(belief.log_mean_exp(-belief.log_values) - belief.log_mean_exp(-2 * belief.log_values))


class Precautionary(Loss):
    """(estimate - truth)² / estimate (Norstrøm, 1996). The Bayes estimate is the root of E[θ²]."""

    def __call__(self, estimate: Real, truth: Real) -> Array:
        return (jnp.asarray(estimate) - jnp.asarray(truth)) ** 2 / jnp.asarray(estimate)

    def _bayes_rule(self, belief: Belief) -> Array:
        return jnp.exp(belief.log_mean_exp(2 * belief.log_values) / 2)
