"""What `jaxlife fit --method bayes` does."""

import dataclasses
import functools
import math
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jax import Array

import jaxlife as jl
from jaxlife.cli.models import by_parameter, conditions, model_named
from jaxlife.cli.reports import Report
from jaxlife.cli.shared import Panel, asked_targets, outcome, panels_of
from jaxlife.core.arrays import Scalar, cast, float_dtype
from jaxlife.core.checks import check_choice
from jaxlife.core.tree import build, replace
from jaxlife.data.groups import Groups
from jaxlife.distributions.parameters import declarations, free_parameters, parameter_names
from jaxlife.models.likelihood import likelihood_function
from jaxlife.models.model_columns import groups_for
from jaxlife.reporting.distribution_plots import posterior as plot_posterior
from jaxlife.targets import Target

_PRIORS = {name.lower(): getattr(jl.priors, name) for name in jl.priors.__all__ if name != "Prior"}
_LOSSES = {
    "squared": jl.losses.Squared,
    "absolute": jl.losses.Absolute,
    "squared-log": jl.losses.SquaredLog,
    "entropy": jl.losses.Entropy,
    "general-entropy": jl.losses.GeneralEntropy,
    "linex": jl.losses.Linex,
    "relative-squared": jl.losses.RelativeSquared,
    "precautionary": jl.losses.Precautionary,
}


class _SquaredDistance(Target):
    """The square of a parameter's distance from a point. About the posterior mean, its mean is the variance."""

    name: str
    centre: Scalar
    always_finite = True

    def __call__(self, dist: jl.Distribution) -> Array:
        return (getattr(dist, self.name) - self.centre) ** 2


def bayes(options: Namespace, sample: jl.Sample) -> tuple[Report, list[Panel]]:
    method = options.interval or "equal"
    if options.goodness or method not in ("equal", "hpd"):
        flag = "--goodness" if options.goodness else f"--interval {method}"
        raise ValueError(f"{flag} is not for a posterior; use --method mle or mps, or leave it out.")
    family, at = model_named(options.family, options, sample), conditions(options, sample)
    fixed = by_parameter("--fixed", options.fixed, family)
    free = free_parameters(family, fixed)
    prior = {
        name: _build("prior", _PRIORS, *call) for name, call in by_parameter("--prior", options.prior, family).items()
    }
    for name in prior:
        check_choice(f"{family.__name__} parameter", name, parameter_names(family))
    if missing := [name for name in free if name not in prior]:
        flags = " ".join(
            f"--prior '{name}={'normal(0,10)' if declarations(family)[name].low < 0 else 'gamma(1,1)'}'"
            for name in missing
        )
        raise ValueError(f"--method bayes needs a prior for {' and '.join(missing)}, in the form {flags}.")
    loss = _build("loss", _LOSSES, *(options.loss or ("squared", [])))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.NoAnswerWarning)
        post = jl.posterior(family, sample, prior, fixed)

        def estimate(target: Any, loss: jl.losses.Loss | None = None) -> Any:  # a warning's advice takes seconds
            return math.nan if post.diagnose(target, loss) else float(post.estimate(target, loss))

        means = {name: estimate(name) for name in free}
        stderr = {
            name: math.sqrt(estimate(_SquaredDistance(name, mean))) if math.isfinite(mean) else math.nan
            for name, mean in means.items()
        }
        estimates = {name: estimate(name, loss) for name in free}
    status, message, loglik = post.status, post.message, math.nan
    params = {name: {**fixed, **estimates}[name] for name in parameter_names(family)}
    if all(map(math.isfinite, estimates.values())):
        loglik = _loglik(cast(build(family, **params), float_dtype(sample.times)), groups_for(family, sample), free)
    elif status == jl.Status.OK:
        name = next(name for name in free if not math.isfinite(estimates[name]))
        status = post.diagnose(name, loss) or jl.Status.UNDEFINED
        message = f"for {name}, {status.message}; --loss absolute gives the median, which always exists"
    report: Report = {
        **outcome(family, "bayes", status, message),
        "params": params,
        "stderr": stderr,
        "fixed": list(fixed),
        "prior": {name: repr(prior[name]) for name in free},
        "loss": repr(loss),
        "loglik": loglik,
        "log_evidence": post.log_evidence,
        "level": options.level,
        "interval": method,
        "intervals": {},
        "targets": {},
        **({"at": at} if options.formula else {}),
    }
    if post.status != jl.Status.OK:
        return report, panels_of([], sample)
    report["intervals"] = {name: post.interval(name, options.level, method) for name in free}
    for label, target in asked_targets(options, at).items():
        lower, upper = post.interval(target, options.level, method)
        report["targets"][label] = {"estimate": post.estimate(target, loss), "lower": lower, "upper": upper}
    return report, [functools.partial(plot_posterior, post, name, level=options.level) for name in free]


@functools.partial(jax.jit, static_argnums=2)
def _loglik(dist: jl.Distribution, groups: Groups, free: tuple[str, ...]) -> Array:
    return likelihood_function(replace(dist, **dict.fromkeys(free)), groups)(dist)


def _build(what: str, kinds: Mapping[str, Any], name: str, numbers: Sequence[float]) -> Any:
    check_choice(what, name, kinds)
    fields = [field for field in dataclasses.fields(kinds[name]) if field.init]
    if not sum(field.default is dataclasses.MISSING for field in fields) <= len(numbers) <= len(fields):
        form = f"{name}({','.join(field.name for field in fields)})" if fields else name
        raise ValueError(f"the {what} {name} was given {len(numbers)} number(s); write it as {form}.")
    return kinds[name](*numbers)
