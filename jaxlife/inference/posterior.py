"""The posterior of one sample."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.decision.losses import Loss, Squared
from jaxlife.decision.priors import Prior
from jaxlife.decision.targets import Positive, Target, TargetLike, as_target
from jaxlife.distributions.base import Distribution
from jaxlife.inference.grids import Landscape
from jaxlife.inference.integrator import Answer, Integrator, survey_sample
from jaxlife.inference.model import free_parameters
from jaxlife.inference.rules import FIRST_FOR_ONE_SAMPLE, LADDERS, GaussLaguerre, Rule, check_rule
from jaxlife.numerics.checks import as_numbers, check_choice, check_instance, check_range, check_scalar
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.status import Status, answer, readable, warn_if_failed
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, is_concrete, static
from jaxlife.sampling.sample import as_sample


class Posterior(Node):
    """What `jl.posterior` returns. A question without an answer gets NaN and a warning, and `diagnose` says why.

    Attributes:
        log_evidence: the log of the integral of likelihood times prior. With an improper prior it holds an
            arbitrary constant, and cannot compare families.
    """

    log_evidence: Real
    _code: Real
    _landscape: Landscape
    _surveyed: Real
    _rules: tuple[Rule, ...] = static()  # the rule in use, then the finer ones to fall back on

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that have a posterior."""
        return self._landscape.model.free

    @property
    def prior(self) -> dict[str, Prior]:
        """The prior of each free parameter."""
        return dict(zip(self.free, self._landscape.model.priors, strict=True))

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
        """The Bayes estimate of the target under the loss. By default it is the posterior mean."""
        chosen, loss = self._target(target), self._loss(loss)
        return self._report(f"the estimate of {chosen._label()} under {loss}", lambda i: i.estimate(chosen, loss))

    def diagnose(self, target: TargetLike, loss: Loss | None = None) -> Any:
        """The `jl.Status` of `estimate(target, loss)`, without a warning."""
        chosen, loss = self._target(target), self._loss(loss)
        return readable(self._ask(lambda i: i.estimate(chosen, loss))[1])

    def mode(self, name: str) -> Array:
        """The mode of one parameter's marginal density: the generalized MLE. It may lie on the prior's bound."""
        check_choice("free parameter", name, self.free)
        return self._report(f"the mode of {name}", lambda i: i.mode(name))

    def quantile(self, target: TargetLike, q: Real) -> Array:
        """The value below which the target lies with probability `q`, which may be an array."""
        check_range("q", q, 0, 1)
        chosen, levels = self._target(target), as_numbers("q", q)

        def ask(integrator: Integrator) -> Answer:
            if levels.ndim == 0:
                return integrator.quantile(chosen, levels)
            integrator.spread(chosen)  # made once, outside the loop
            values, codes = jax.lax.map(lambda level: integrator.quantile(chosen, level), levels.ravel())
            return values.reshape(levels.shape), jnp.max(codes)

        return self._report(f"the quantile of {chosen._label()}", ask)

    def interval(self, target: TargetLike, level: Real = 0.95, method: str = "equal") -> tuple[Array, Array]:
        """A credible interval, as (lower, upper): with "equal" tails, or the shortest one, "hpd"."""
        check_choice("method", method, ("equal", "hpd"))
        check_scalar("level", level, 0, 1)
        chosen = self._target(target)
        ends = self._report(f"the interval for {chosen._label()}", lambda i: i.interval(chosen, level, method))
        return ends[0], ends[1]

    def pdf(self, name: str, x: Real) -> Array:
        """The marginal posterior density of one parameter."""
        check_choice("free parameter", name, self.free)
        points = cast(as_numbers("x", x), self._dtype)
        return self._report(f"the density of {name}", lambda i: i.pdf(name, points))

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(self._landscape.mode)

    def _target(self, target: TargetLike) -> Target:
        chosen = as_target(target, self._landscape.model.template.params)
        if isinstance(chosen, Positive) and any(map(np.ndim, jax.tree.leaves(chosen))):
            raise ValueError(f"a posterior takes one target at a time, got {chosen!r}; loop over its values.")
        return cast(chosen, self._dtype)

    def _loss(self, loss: Loss | None) -> Loss:
        loss = Squared() if loss is None else loss
        check_instance("loss", loss, Loss, "jl.losses.Squared()")
        return cast(loss, self._dtype)

    def _ask(self, question: Callable[[Integrator], Answer]) -> Answer:
        if np.ndim(self._code):
            raise ValueError("this Posterior is a batch; ask for its estimates inside the function given to jax.vmap.")
        grids = self.__dict__.setdefault("_grids", {})
        value, code, _ = _refine(self._landscape, self._surveyed, self._rules, grids, question)
        return value, jnp.where(self._code != 0, self._code, code)

    def _report(self, what: str, question: Callable[[Integrator], Answer]) -> Array:
        value, code = self._ask(question)
        warn_if_failed(what, code)
        return answer(value, code)

    def __repr__(self) -> str:
        if not isinstance(self.status, Status) or not is_concrete(self):
            return f"<Posterior of {', '.join(self.free)}, traced or batched>"
        from jaxlife.interface.tables import describe_posterior

        return describe_posterior(self)


def _refine(
    landscape: Landscape, surveyed: Real, rules: tuple[Rule, ...], grids: dict, question: Callable[[Integrator], Answer]
) -> tuple[Array, Array, int]:
    """Ask on ever finer rules until the answer is accurate. A traced status cannot be read, so it gets the first."""
    for rung, rule in enumerate(rules):  # noqa: B007
        integrator = Integrator(landscape, surveyed, rule, dict(grids))
        value, code = question(integrator)
        grids.update({key: grid for key, grid in integrator.grids.items() if is_concrete(grid)})
        if not is_concrete(code) or int(code) != Status.INACCURATE:
            break
    return value, code, rung


def integrate(landscape: Landscape, surveyed: Real, rule: GaussLaguerre | None, what: str) -> Posterior:
    """The `Posterior` over a surveyed landscape."""
    size = len(landscape.mode)
    users = any(prior._is_users() for prior in landscape.model.priors)
    first = FIRST_FOR_ONE_SAMPLE[size] + (users and size == 1)  # where nodes are cheap, look for narrow peaks
    rules = LADDERS[size][first:] if rule is None else (rule,)
    grids: dict = {}
    log_evidence, code, rung = _refine(landscape, surveyed, rules, grids, lambda i: i.grid()[1:])
    warn_if_failed(what, code, "; a prior of yours that is zero somewhere must declare its `support`" * users)
    result = Posterior(answer(log_evidence, code), code, landscape, surveyed, rules[rung:])
    result._set(_grids=grids)
    return result


def check_priors(family: type[Distribution], prior: Any, free: Iterable[str], extra: Iterable[str] = ()) -> None:
    """Require one prior for each free parameter, with mass in the parameter's range. `extra` names are allowed."""
    free = tuple(free)
    example = "{" + ", ".join(f"{name!r}: jl.priors.Gamma(1.0, 1.0)" for name in free) + "}"
    if not isinstance(prior, Mapping):
        raise ValueError(f"prior must be a dict by parameter name, such as {example}, got {prior!r}.")
    for name, one in prior.items():
        check_choice(f"{family.__name__} parameter", name, (*family._leaves, *extra))
        check_instance(f"the prior of {name}", one, Prior, "jl.priors.Gamma(1.0, 1.0)")
        if name in family._leaves:
            if name not in free:
                raise ValueError(f"{name} is fixed and also has a prior; remove one of the two.")
            check_overlap(name, one, *family._range(name))
    if missing := [name for name in free if name not in prior]:
        raise ValueError(f"there is no prior for {' or '.join(missing)}; add one, as in {example}, or fix the value.")


def check_overlap(name: str, prior: Prior, low: float, high: float) -> None:
    """Require a prior that has mass in a parameter's range."""
    start, end = prior._support().ends
    if is_concrete(start, end) and not (start < high and end > low):
        raise ValueError(f"the prior {prior!r} has no mass where {name} lies, in ({low:g}, {high:g}); move it.")


def check_positive_axes(family: type[Distribution], rule: GaussLaguerre | None, free: Iterable[str]) -> None:
    """Gauss-Laguerre nodes cover the positive numbers only."""
    for name in free if rule is not None else ():
        if family._range(name)[0] < 0:
            raise ValueError(f"GaussLaguerre covers (0, ∞), but {name} may be negative; use the default rule.")


_survey_sample = quick_jit(survey_sample, static_argnums=(0, 4))


def posterior(
    family: type[Distribution],
    sample: Any,
    prior: Mapping[str, Prior],
    fixed: Mapping[str, Real] | None = None,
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
    check_rule(rule, free)
    check_positive_axes(family, rule, free)
    known, priors = cast((dict(fixed), dict(prior)), float_dtype(data.times))
    landscape, surveyed, _ = _survey_sample(family, data._groups(), known, priors, rule is not None)
    return integrate(landscape, surveyed, rule, f"the posterior of {family.__name__}")
