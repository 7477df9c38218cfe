"""The posterior of one sample."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlife.data.sample import as_sample
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.parameters import declarations, free_parameters
from jaxlife.formatting.progress import waiting
from jaxlife.formatting.tables import text_table
from jaxlife.inference.bayes.advice import moment_advice
from jaxlife.inference.bayes.integrator import Integrator, ask_about_one
from jaxlife.inference.bayes.laplace import LaplaceApproximation, Search, find_mode
from jaxlife.inference.bayes.rules import GRID_LEVELS, SINGLE_SAMPLE_LEVEL, GaussLaguerre, Rule, check_rule
from jaxlife.inference.elementwise import for_each_element, warn_of_failures
from jaxlife.losses import Loss, Squared, refresh_loss
from jaxlife.models.problem import LifetimeProblem, Problem
from jaxlife.numerics.arrays import Numbers, Scalar, ScalarLike, cast, float_dtype, is_concrete
from jaxlife.numerics.checks import as_numbers, check_choice, check_instance, check_range, check_scalar
from jaxlife.numerics.status import (
    Answer,
    Code,
    NoAnswerWarning,
    Status,
    first_fault,
    nan_unless_ok,
    readable,
    warn_if_failed,
)
from jaxlife.numerics.tree import Node, assign, leaf_names, static
from jaxlife.numerics.xla import quick_jit
from jaxlife.priors import Prior, prior_support, refresh_prior
from jaxlife.targets import Target, TargetLike, as_target, element_of, ready_to_compile


class Posterior(Node):
    """What `jl.posterior` returns. A question without an answer gets NaN and a warning, and `diagnose` says why.

    Attributes:
        log_evidence: the log of the integral of likelihood times prior. With an improper prior it holds an
            arbitrary constant, and cannot compare families.
    """

    log_evidence: Scalar
    _code: Code
    _laplace: LaplaceApproximation
    _mode_status: Code
    _rules: tuple[Rule, ...] = static()  # the rule in use, then the finer ones to fall back on

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that have a posterior."""
        return self._laplace.log_posterior.space.free

    @property
    def prior(self) -> dict[str, Prior]:
        """The prior of each free parameter."""
        return dict(zip(self.free, self._laplace.log_posterior.priors, strict=True))

    @property
    def status(self) -> Any:
        """A `jl.Status` for the posterior as a whole; under `jit` or `vmap`, an array of its codes."""
        return readable(self._code)

    @property
    def message(self) -> str:
        """The status as a sentence."""
        if not isinstance(self.status, Status):
            raise ValueError("a traced or batched posterior has no single message; use jl.Status(code).message.")
        return self.status.message

    def estimate(self, target: TargetLike, loss: Loss | None = None) -> Array:
        """The Bayes estimate of the target under the loss. By default it is the posterior mean.

        Here and in the other methods, a target with several numbers, as at a grid of times, gets an answer for each.
        """
        chosen, loss = self._target(target), self._loss(loss)
        what = f"the estimate of {chosen.name_in_messages()} under {loss}"
        answer = self._ask_about(chosen, "estimates", loss)

        def advice(status: Status) -> str:
            if status != Status.NO_MOMENT or not is_concrete(self, chosen, loss):
                return ""
            codes, one = np.ravel(answer.status), chosen
            if np.ndim(answer.status):
                one = element_of(chosen, np.int32(np.argmax(codes == status.value)), codes.size, family_of(self))
            grids = dict(vars(self)["_grids"])
            integrator = Integrator(self._laplace, self._mode_status, self._rules[0], grids)
            return moment_advice(
                integrator, one, loss, lambda other: not self._ask_about(one, "estimates", other).status
            )

        warn_of_failures(what, answer.status, advice)
        return nan_unless_ok(*answer)

    def diagnose(self, target: TargetLike, loss: Loss | None = None) -> Any:
        """The `jl.Status` of `estimate(target, loss)`, without a warning."""
        chosen, loss = self._target(target), self._loss(loss)
        return readable(self._ask_about(chosen, "estimates", loss).status)

    def mode(self, name: str) -> Array:
        """The mode of one parameter's marginal density: the generalized MLE. It may lie on the prior's bound."""
        check_choice("free parameter", name, self.free)
        return self._report(f"the mode of {name}", lambda i: i.mode(name))

    def quantile(self, target: TargetLike, q: Numbers) -> Array:
        """The value below which the target lies with probability `q`, which may be an array."""
        check_range("q", q, 0, 1)
        chosen, levels = self._target(target), cast(as_numbers("q", q), self._dtype)
        values, status = self._ask_about(chosen, "quantiles_at", levels.ravel())
        on_host: Any = np.asarray(values) if is_concrete(values) else values  # a reshape would compile
        answer = Answer(on_host.reshape(levels.shape + values.shape[1:]), status)
        return _reported(f"the quantile of {chosen.name_in_messages()}", answer)

    def interval(self, target: TargetLike, level: ScalarLike = 0.95, method: str = "equal") -> tuple[Array, Array]:
        """A credible interval, as (lower, upper): with "equal" tails, or the shortest one, "hpd"."""
        check_choice("method", method, ("equal", "hpd"))
        check_scalar("level", level, 0, 1)
        chosen, level = self._target(target), cast(level, self._dtype)
        what = f"the interval for {chosen.name_in_messages()}"
        ends = _reported(what, self._ask_about(chosen, "intervals", level, method))
        return tuple(map(jax.device_put, np.asarray(ends)) if is_concrete(ends) else ends)  # type: ignore[return-value]

    def pdf(self, name: str, x: Numbers) -> Array:
        """The marginal posterior density of one parameter."""
        check_choice("free parameter", name, self.free)
        points = cast(as_numbers("x", x), self._dtype)
        return self._report(f"the density of {name}", lambda i: i.pdf(name, points))

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(self._laplace.mode)

    def _target(self, target: TargetLike) -> Target:
        family = family_of(self)
        return ready_to_compile(as_target(target, leaf_names(family)), family, self._dtype)

    def _loss(self, loss: Loss | None) -> Loss:
        loss = Squared() if loss is None else loss
        check_instance("loss", loss, Loss, "jl.losses.Squared()")
        refresh_loss(loss, self._dtype)
        return cast(loss, self._dtype)

    @waiting("integrating over a posterior")
    def _ask(self, question: Callable[[Integrator], Answer]) -> Answer:
        if np.ndim(self._code):
            raise ValueError("this Posterior is a batch; ask for its estimates inside the function given to jax.vmap.")
        grids = self.__dict__.setdefault("_grids", {})
        value, code, _ = _refine(self._laplace, self._mode_status, self._rules, grids, question)
        return Answer(value, first_fault(self._code, code))

    def _report(self, what: str, question: Callable[[Integrator], Answer]) -> Array:
        return _reported(what, self._ask(question))

    def _ask_about(self, target: Target, question: str, *arguments: Any) -> Answer:
        def of_one(one: Target) -> Answer:
            return self._ask(lambda integrator: ask_about_one(integrator, question, one, *arguments))

        return for_each_element(of_one, target, family_of(self), self._dtype)

    @waiting("summarising a posterior")
    def __repr__(self) -> str:
        if not isinstance(self.status, Status) or not is_concrete(self):
            return f"<Posterior of {', '.join(self.free)}, traced or batched>"
        title = f"Posterior of {', '.join(self.free)}"
        if self.status != Status.OK:
            return f"{title}\nNo posterior: {self.message}."
        with warnings.catch_warnings(action="ignore", category=NoAnswerWarning):
            rows = [
                [name, repr(prior), *(f"{float(self.quantile(name, q)):.6g}" for q in (0.5, 0.025, 0.975))]
                for name, prior in self.prior.items()
            ]
        table = text_table(["parameter", "prior", "median", "2.5%", "97.5%"], rows, left=2)
        return f"{title}\n{table}\nlog evidence {float(self.log_evidence):.4f}"


def _reported(what: str, answer: Answer) -> Array:
    warn_of_failures(what, answer.status)
    return nan_unless_ok(*answer)


def family_of(post: Posterior) -> Any:
    return post._laplace.log_posterior.space.family


def _refine(
    laplace: LaplaceApproximation,
    mode_status: Code,
    rules: tuple[Rule, ...],
    grids: dict,
    question: Callable[[Integrator], Answer],
) -> tuple[Array, Array, int]:
    """Ask on ever finer rules until the answer is accurate. A traced status cannot be read, so it gets the first."""
    for level, rule in enumerate(rules):  # noqa: B007
        integrator = Integrator(laplace, mode_status, rule, dict(grids))
        value, code = question(integrator)
        grids.update({key: grid for key, grid in integrator.grids.items() if is_concrete(grid)})
        if not is_concrete(code) or int(code) != Status.INACCURATE:
            break
    return value, code, level


_find_mode = quick_jit(find_mode, static_argnums=2)


@waiting("computing a posterior")
def posterior_of(
    problem: Problem, priors: Mapping[str, Prior], rule: GaussLaguerre | None, dtype: np.dtype, what: str
) -> Posterior:
    """The `Posterior` of a problem, under a checked prior for each free parameter."""
    for prior in priors.values():
        refresh_prior(prior, dtype)
    laplace, mode_status, _ = _find_mode(problem, cast(dict(priors), dtype), Search.NONE if rule else Search.THOROUGH)
    size, unknown = len(priors), not all(prior.unimodal for prior in priors.values())
    first = SINGLE_SAMPLE_LEVEL[size] + (unknown and size == 1)  # where nodes are cheap, look for narrow peaks
    rules = GRID_LEVELS[size][first:] if rule is None else (rule,)
    grids: dict = {}
    log_evidence, code, level = _refine(laplace, mode_status, rules, grids, lambda i: Answer(*i.grid()[1:]))
    warn_if_failed(what, code, "; a prior of yours that is zero somewhere must declare its `support`" * unknown)
    result = Posterior(nan_unless_ok(log_evidence, code), code, laplace, mode_status, rules[level:])
    assign(result, _grids=grids)
    return result


def check_priors(family: Any, prior: Any, free: Iterable[str], extra: Iterable[str] = ()) -> None:
    """Require one prior for each free parameter, with mass in the parameter's range. `extra` names are allowed."""
    free, declared = tuple(free), declarations(family)
    example = "{" + ", ".join(f"{name!r}: jl.priors.Gamma(1.0, 1.0)" for name in free) + "}"
    if not isinstance(prior, Mapping):
        raise ValueError(f"prior must be a dict by parameter name, such as {example}, got {prior!r}.")
    for name, one in prior.items():
        check_choice(f"{family.__name__} parameter", name, (*declared, *extra))
        check_instance(f"the prior of {name}", one, Prior, "jl.priors.Gamma(1.0, 1.0)")
        if name in declared:
            if name not in free:
                raise ValueError(f"{name} is fixed and also has a prior; remove one of the two.")
            _check_overlap(name, one, declared[name].low, declared[name].high)
    if missing := [name for name in free if name not in prior]:
        raise ValueError(f"there is no prior for {' or '.join(missing)}; add one, as in {example}, or fix the value.")


def _check_overlap(name: str, prior: Prior, low: float, high: float) -> None:
    """Require a prior that has mass in a parameter's range."""
    start, end = prior_support(prior).ends
    if is_concrete(start, end) and not (start < high and end > low):
        raise ValueError(f"the prior {prior!r} has no mass where {name} lies, in ({low:g}, {high:g}); move it.")


def posterior(
    family: type[Distribution],
    sample: Any,
    prior: Mapping[str, Prior],
    fixed: Mapping[str, ScalarLike] | None = None,
    rule: GaussLaguerre | None = None,
) -> Posterior:
    """The posterior of up to four parameters, by quadrature.

    Args:
        family: a class of distributions, such as `jl.Weibull`.
        sample: a `jl.Sample`, a sequence of failure times, or `scipy.stats.CensoredData`.
        prior: a prior from `jl.priors` for each parameter that is not fixed, by name. They are independent.
        fixed: the values of parameters that are known, by name.
        rule: by default, nodes placed for this sample, which check their accuracy and are refined if need be.
            Under `jit`, `vmap` or `grad` they are checked but not refined.

    >>> post = jl.posterior(jl.Exponential, [1.0, 2.0, 3.0], {"rate": jl.priors.Gamma(1.0, 2.0)})
    >>> round(float(post.estimate("rate", jl.losses.Squared())), 10)
    0.5
    """
    fixed = {} if fixed is None else fixed
    free, data = free_parameters(family, fixed), as_sample(sample)
    check_priors(family, prior, free)
    check_rule(rule, family, free)
    problem = LifetimeProblem.of(family, data, fixed)
    return posterior_of(problem, prior, rule, problem.groups.dtype, f"the posterior of {family.__name__}")
