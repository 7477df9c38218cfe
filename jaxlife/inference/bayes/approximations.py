"""Posterior means by the expansions of Lindley and of Tierney and Kadane, in the parameters as they are named."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlife.backend.jit import quick_jit
from jaxlife.backend.simplify import simplified
from jaxlife.core.arrays import Count, CountLike, Flag, Matrix, Scalar, ScalarLike, epsilon
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import map_alike, replace, static
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import declarations
from jaxlife.inference.bayes import invalid_mass
from jaxlife.inference.bayes.integration_rules import Approximation, Lindley, NamedRule
from jaxlife.inference.bayes.laplace import LogPosterior, log_posterior_of
from jaxlife.inference.bayes.members import OfMember
from jaxlife.inference.bayes.representation import (
    Budget,
    Capability,
    CheckedPosterior,
    Estimate,
    Priors,
    Representation,
    Targets,
    target_at,
)
from jaxlife.inference.fitting.estimate import edge_status
from jaxlife.inference.fitting.objectives import Likelihood
from jaxlife.inference.intervals.ranges import find_range
from jaxlife.losses import Loss, summaries_needed
from jaxlife.models.problem import Problem
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.derivatives import known_curvature, with_implicit_derivatives
from jaxlife.numerics.linalg import Vector, apply, factor
from jaxlife.numerics.multistart import multistart
from jaxlife.numerics.newton import MAX_STEPS, NewtonResult, newton
from jaxlife.priors import prior_support
from jaxlife.targets import Target, one_number, parameter_name, value_of


class Expansion(Representation):
    """A posterior about one point: the MLE for Lindley, and its own mode for Tierney and Kadane."""

    density: LogPosterior
    point: Vector
    covariance: Matrix  # of the parameters, each in units of its coordinate's Jacobian
    log_evidence: Scalar  # by Laplace's method
    status: Code
    rule: Approximation = static()
    capabilities = frozenset()

    @classmethod
    def of_sample(cls, problem: Problem, priors: Priors, rule: NamedRule | None) -> tuple["Expansion", Answer]:
        expansion, _ = _expand(problem, priors, rule)
        return expansion, Answer(expansion.log_evidence, expansion.status)

    @classmethod
    def of_replication(
        cls, problem: Problem, priors: Priors, rule: NamedRule | None, key: Array, budget: Budget
    ) -> tuple["Expansion", Count]:
        assert isinstance(rule, Approximation)
        return expand(problem, priors, rule, budget.max_steps)

    @classmethod
    def _refusal(cls, rule: NamedRule | None, capability: Capability) -> str:
        remedy = "give rule=jl.rules.NUTS()" if capability is Capability.DIAGNOSTICS else "use the default rule"
        return f"{rule} gives point estimates only, and no {capability.value}; {remedy}."

    @classmethod
    def check_loss(cls, rule: NamedRule | None, loss: Loss) -> None:
        if "quantiles" in (loss.needs or ()):
            _refuse_loss(rule, loss)

    @property
    def log_posterior(self) -> LogPosterior:
        return self.density

    def why_no_posterior(self, status: Status) -> str:
        point = "an MLE inside the prior's support" if isinstance(self.rule, Lindley) else "a mode inside the range"
        return f"; {self.rule} needs {point}, and the default rule does not"

    def why_no_estimate(self, question: Estimate, target: Target, status: Status) -> str:
        return f"; {self.rule} has broken down, as it can with few failures. Try the default rule"

    def _near(self, function: OfMember) -> Callable[[Float[Array, " size"]], Scalar]:
        """A function of a linear move of the parameters, to which both approximations are invariant."""
        space = self.space
        centre, units = space.flatten(space.at(self.point)), space.jacobian_diagonal(self.point)

        def moved(move: Float[Array, " size"]) -> Scalar:
            values = centre + units * (move if space.basis is None else jnp.stack(space.plain(tuple(move))))
            return function(replace(space.template, **dict(zip(space.free, values, strict=True))))

        return moved

    def _contracted(self, function: Callable[[Array], Scalar], move: Array) -> Scalar:
        return jnp.sum(jax.jacfwd(jax.jacfwd(function))(move) * self.covariance)

    def shift(self) -> Float[Array, " size"]:
        """From the point to the posterior mean, by third derivatives of what peaks there and the prior's gradient."""
        density, zero = self.log_posterior, jnp.zeros_like(self.covariance[0])
        at_mle = isinstance(self.rule, Lindley)
        peaked = self._near(density.log_likelihood if at_mle else density.of_parameters)
        gradient = jax.jacfwd(functools.partial(self._contracted, peaked))(zero) / 2
        return apply(
            self.covariance, gradient + jax.jacfwd(self._near(density.log_prior))(zero) if at_mle else gradient
        )

    def series_mean(self, function: OfMember, shift: Array) -> Scalar:
        near, zero = self._near(function), jnp.zeros_like(shift)
        value, change = jax.jvp(near, (zero,), (shift,))
        return value + change + self._contracted(near, zero) / 2

    def log_mean_exp_by_laplace(self, function: OfMember) -> Answer:
        """The ratio of two Laplace integrals, each about its own mode."""

        def tilted(point: Vector) -> Scalar:
            dist = self.space.at(point)
            return self.log_posterior.of_parameters(dist) + function(dist)

        closed = simplified(tilted, self.point)
        mode = newton(closed, self.point, polish=True)
        return Answer(_laplace(self.log_posterior, closed, mode)[2] - self.log_evidence, mode.status)

    def estimates(self, targets: Targets, loss: Loss, mle: Answer | None = None) -> Answer:
        shift = functools.cache(lambda: self.shift())
        needs_shift = isinstance(self.rule, Lindley) or not all(map(self._is_positive, targets))
        if needs_shift or "log_values" in summaries_needed(loss):
            shift()  # outside the map over the targets

        def estimate(target: Target, _: CountLike) -> Answer:
            posterior = _Expanded(self, target, loss, shift, target_at(target, mle))
            value, status = posterior.estimate(loss)
            impossible = self._is_out_of_range(target, value, within_prior=not posterior.read_mle)
            return Answer(value, first_fault(self.status, status, status_where(impossible, Status.UNDEFINED)))

        return map_alike(estimate, targets)

    def _is_out_of_range(self, target: Target, value: Scalar, within_prior: bool) -> Flag:
        """Whether the expansion has broken down so far as to give a value that the target cannot have."""
        low, high = self._range(target, within_prior)
        rounding = epsilon(value) ** 0.5 * jnp.abs(value)

        def is_outside(x: Scalar) -> Flag:
            return (x < low - rounding) | (x > high + rounding)

        # The range of a function comes from a search, which has missed some of it if the point itself lies outside.
        return is_outside(value) & ~is_outside(value_of(target, self.space.at(self.point)))

    def _range(self, target: Target, within_prior: bool) -> tuple[ScalarLike, ScalarLike]:
        space, dtype = self.space, self.covariance.dtype
        if (name := parameter_name(target)) is not None:
            bounds = Bounds.between(*declarations(space.family)[name])
            if within_prior and name in space.free:
                bounds = bounds.intersect(prior_support(self.log_posterior.priors[space.free.index(name)]))
            return bounds.ends
        if (link := target.link_scale(space.family)) is not None:
            low, high = link.inverse(jnp.array([-np.inf, np.inf], dtype))
        else:  # from a start that is not the data's, so that a batch of samples shares the search
            start = ParameterSpace.of(space.template, dtype).at((jnp.zeros((), dtype),) * len(space.free))
            low, high = find_range(target, space.template, start).limits
        return low, high

    def _is_positive(self, target: Target) -> bool:
        if (name := parameter_name(target)) is not None:
            return declarations(self.space.family)[name].low >= 0
        return target.link_scale(self.space.family) is not None


def _refuse_loss(rule: NamedRule | None, loss: Loss) -> NoReturn:
    raise ValueError(
        f"{rule} approximates expectations only, and the estimate under {loss} is not one; use the default "
        "rule, or give the loss a posterior_rule in terms of means."
    )


def _laplace(
    density: LogPosterior, function: Callable[[Vector], Scalar], mode: NewtonResult
) -> tuple[Vector, Matrix, Scalar]:
    """A mode, the covariance there, and the log integral over the parameters, all with their derivatives."""
    point = tuple(with_implicit_derivatives(function, mode.point))
    value, curvature = known_curvature(function, point, mode.value, mode.curvature)
    return point, *_gaussian(density, point, value, factor(curvature))


def _gaussian(density: LogPosterior, point: Vector, value: Scalar, factors: Any) -> tuple[Matrix, Scalar]:
    log_volume = (
        jnp.sum(jnp.log(density.space.jacobian_diagonal(point)))
        - sum(jnp.sum(jnp.log(d)) for d in factors.divisors) / 2
    )
    log_volume += jnp.sum(jnp.log(jnp.diagonal(density.space.mixing(value.dtype))))
    constant = sum(prior.log_density_constant() for prior in density.priors) + len(point) * np.log(2 * np.pi).item() / 2
    return factors.inverse(), value + log_volume + constant


def _in_parameters(density: LogPosterior, point: Vector) -> Scalar:
    return density.of_parameters(density.space.at(point))


def expand(
    problem: Problem, priors: Priors, rule: Approximation, max_steps: CountLike = MAX_STEPS
) -> tuple[Expansion, Count]:
    """Also the length of its search."""
    density, starts = log_posterior_of(problem, priors)
    if not isinstance(rule, Lindley):
        function = jax.tree_util.Partial(_in_parameters, density)
        mode = multistart(function, starts, max_steps, explore=True, polish=True).best
        point, covariance, log_evidence = _laplace(density, function, mode)
        status = first_fault(invalid_mass.near_point(density, point, covariance), mode.status)
        return Expansion(density, point, covariance, log_evidence, status, rule), mode.steps
    optimum = Likelihood().maximise(problem, max_steps, polish=True)
    dist, space = optimum.dist, optimum.criterion.space
    value, curvature = optimum.value_and_curvature()
    status = status_where(~density.within_priors(dist), Status.UNDEFINED)
    status = first_fault(optimum.result.status, edge_status(optimum.at_edge), status)
    density, point = replace(density, space=space), tuple(optimum.result.point)
    covariance, log_evidence = _gaussian(density, point, value + density.log_prior(dist), factor(curvature))
    status = first_fault(invalid_mass.near_point(density, point, covariance), status)
    return Expansion(density, point, covariance, log_evidence, status, rule), optimum.result.steps


_expand = quick_jit(expand, static_argnums=2)


class _Replayed(CheckedPosterior):
    """A posterior with one node. It gives the answers that are known, and notes what is asked next."""

    def __init__(self, target: Target, dist: Distribution, mle: Answer | None, known: list[Scalar]) -> None:
        super().__init__(mle)
        self._target, self._dist, self._known = target, dist, known
        self.integrands: list[Scalar] = []
        self.in_logs = False

    @property
    def values(self) -> Scalar:
        self.in_logs = False
        return value_of(self._target, self._dist)

    @property
    def log_values(self) -> Scalar:
        self.in_logs = True
        return one_number(self._target, self._target.log_of_target(self._dist))

    def mean(self, values: Scalar) -> Scalar:
        self.integrands.append(values)
        return self._known[len(self.integrands) - 1] if len(self.integrands) <= len(self._known) else values

    def log_mean_exp(self, values: Scalar) -> Scalar:
        return self.mean(values)

    def cumulant(self, t: ScalarLike) -> Scalar:
        return self.log_mean_exp(self.values * t)

    def quantile(self, q: ScalarLike) -> Scalar:
        raise NotImplementedError

    def minimise(self, loss: Loss) -> Scalar:
        raise NotImplementedError


class _Expanded(_Replayed):
    """The posterior that a loss is given. Its rule is run again to learn each integrand as a function."""

    def __init__(
        self, expansion: Expansion, target: Target, loss: Loss, shift: Callable[[], Array], mle: Answer | None
    ) -> None:
        super().__init__(target, expansion.space.at(expansion.point), mle, [])
        self._expansion, self._loss, self._shift = expansion, loss, shift

    def quantile(self, q: ScalarLike) -> Scalar:
        _refuse_loss(self._expansion.rule, self._loss)

    def minimise(self, loss: Loss) -> Scalar:
        _refuse_loss(self._expansion.rule, self._loss)

    def _integrand(self, dist: Distribution) -> Scalar:
        replay = _Replayed(self._target, dist, self.mle_answer, self._known)
        self._loss.posterior_rule(replay)
        return replay.integrands[len(self._known)]

    def _remember(self, value: Scalar) -> Scalar:
        self._known.append(value)
        return value

    def mean(self, values: Scalar) -> Scalar:
        expansion = self._expansion
        if isinstance(expansion.rule, Lindley) or self.in_logs:
            return self._remember(expansion.series_mean(self._integrand, self._shift()))
        positive = values > 0
        logs = expansion.log_mean_exp_by_laplace(lambda dist: jnp.log(jnp.where(positive, self._integrand(dist), 1)))
        self.statuses.append(logs.status)
        if expansion._is_positive(self._target):
            self.statuses.append(status_where(~positive, Status.UNDEFINED))
            return self._remember(jnp.exp(logs.value))
        # What is not positive has the form of Tierney, Kass and Kadane (1989), which is the series about the mode.
        series = expansion.series_mean(self._integrand, self._shift())
        signed = parameter_name(self._target) is not None
        return self._remember(jnp.where(positive & (not signed), jnp.exp(logs.value), series))

    def log_mean_exp(self, values: Scalar) -> Scalar:
        expansion, level = self._expansion, lax.stop_gradient(values)
        if isinstance(expansion.rule, Lindley):
            mean = expansion.series_mean(lambda dist: jnp.expm1(self._integrand(dist) - level), self._shift())
            return self._remember(level + jnp.log1p(mean))
        value, status = expansion.log_mean_exp_by_laplace(self._integrand)
        self.statuses.append(status)
        return self._remember(value)
