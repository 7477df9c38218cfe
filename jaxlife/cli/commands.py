"""What `jaxlife fit` and `jaxlife compare` do, once their arguments are parsed.

Each builds one report, a dict, which `reports` writes as text or as JSON.
"""

import dataclasses
import functools
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import Array

import jaxlife.api as jl
from jaxlife.cli import reports
from jaxlife.cli.arguments import COLUMNS
from jaxlife.cli.reports import Report
from jaxlife.data.groups import Groups
from jaxlife.data.reading import ReadError, Reading, read_table
from jaxlife.data.sample import groups_of
from jaxlife.distributions.parameters import declarations, free_parameters
from jaxlife.inference.checks.compare import ranked
from jaxlife.inference.fit import estimate_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.intervals.wald import wald_intervals
from jaxlife.models.likelihood import log_likelihood
from jaxlife.numerics.arrays import Scalar, cast, float_dtype
from jaxlife.numerics.checks import check_choice
from jaxlife.numerics.status import Answer, warn_if_failed
from jaxlife.numerics.tree import build, leaf_names, replace
from jaxlife.numerics.xla import quick_jit
from jaxlife.reporting import plots
from jaxlife.targets import Parameter, Target, value_of

Panel = Callable[..., Any]  # a plot that lacks only its `ax`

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


def run(options: Namespace) -> int:
    """Carry out a command, and return its exit status: 0 for a fit, 1 for no finite answer, 2 for bad input."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            for category in (jl.NoAnswerWarning, RuntimeWarning):
                warnings.simplefilter("always", category)
            reading = _read(options)
            if not options.json:
                print(reading.describe(), end="\n\n", flush=True)
            command = _compare if options.command == "compare" else _bayes if options.method == "bayes" else _fit
            report, panels = command(options, reading.sample())
            if options.plot:
                report["plot"] = _save(panels, options.plot)
    except BrokenPipeError:
        raise
    except (ValueError, OSError) as error:
        print(f"jaxlife: {error.for_command_line() if isinstance(error, ReadError) else error}", file=sys.stderr)
        return 2
    notes = [reports.with_flags(str(warning.message)) for warning in caught]
    report = {"data": _account(reading), **report, "warnings": list(dict.fromkeys(notes))}
    print(reports.as_json(report) if options.json else reports.as_text(report))
    return 0 if report["status"] == "ok" else 1


def _read(options: Namespace) -> Reading:
    names = (*COLUMNS, "failure_value", "decimal", "encoding", "sheet")
    return read_table(options.file, **{name: getattr(options, name) for name in names})


def _account(reading: Reading) -> Report:
    names = ("source", "units", "failures", "censored", "right_censored", "left_censored", "interval_censored")
    return {name: getattr(reading, name) for name in (*names, "columns", "ignored", "notes")}


def _fit(options: Namespace, sample: jl.Sample) -> tuple[Report, list[Panel]]:
    method = options.interval or "wald"
    if options.prior or options.loss or method in ("equal", "hpd"):
        flag = "--prior" if options.prior else "--loss" if options.loss else f"--interval {method}"
        raise ValueError(f"{flag} is for a posterior; add --method bayes, or leave it out.")
    groups = groups_of(sample)
    if options.method == "mps" and (groups.intervals or groups.entries):
        raise ValueError("--method mps has no definition for intervals or left truncation; use mle or bayes.")
    family, fixed = _family(options.family), _once("--fixed", options.fixed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.NoAnswerWarning)  # the report says it
        fit = (jl.mle if options.method == "mle" else jl.mps)(family, sample, fixed)
    report: Report = {
        **_outcome(family, options.method, fit.status, fit.message),
        "params": fit.params,
        "stderr": fit.stderr,
        "fixed": list(fixed),
        **{name: getattr(fit, name) for name in ("loglik", "aic", "aicc", "bic")},
        "level": options.level,
        "interval": method,
        "intervals": {},
        "targets": {},
    }
    if not fit.converged:
        return report, _panels([], sample)

    targets = {**{name: Parameter(name) for name in fit.free}, **_targets(options)}
    # One compilation serves all the estimates, and all their Wald intervals.
    chosen = cast(tuple(targets.values()), fit.cov.dtype)
    found = jax.device_get(_values_and_wald(estimate_of(fit), chosen, options.level))
    for (label, target), value, (ends, status) in zip(targets.items(), *found, strict=True):
        if method == "wald":
            warn_if_failed(f"the wald interval for {label}", status)
            lower, upper = ends if status == 0 else (math.nan, math.nan)
        else:
            lower, upper = fit.interval(
                target, options.level, method, replications=options.replications, seed=options.seed
            )
        if label in fit.free:
            report["intervals"][label] = lower, upper
        else:
            report["targets"][label] = {"estimate": value, "lower": lower, "upper": upper}
    if options.goodness and groups.intervals:
        warnings.warn("there are no tests of fit for interval data; use --plot.", RuntimeWarning, stacklevel=1)
    elif options.goodness:
        report["goodness"] = jl.goodness_of_fit(fit, options.replications, options.seed).to_dict("index")
    return report, _panels([fit], sample, options.level)


@quick_jit
def _values_and_wald(found: Estimate, targets: tuple[Target, ...], level: float) -> tuple[list[Scalar], list[Answer]]:
    return [value_of(target, found.dist) for target in targets], wald_intervals(found, targets, level)


class _SquaredDistance(Target):
    """The square of a parameter's distance from a point. About the posterior mean, its mean is the variance."""

    name: str
    centre: Scalar
    always_finite = True

    def __call__(self, dist: jl.Distribution) -> Array:
        return (getattr(dist, self.name) - self.centre) ** 2


def _bayes(options: Namespace, sample: jl.Sample) -> tuple[Report, list[Panel]]:
    method = options.interval or "equal"
    if options.goodness or method not in ("equal", "hpd"):
        flag = "--goodness" if options.goodness else f"--interval {method}"
        raise ValueError(f"{flag} is not for a posterior; use --method mle or mps, or leave it out.")
    family, fixed = _family(options.family), _once("--fixed", options.fixed)
    free = free_parameters(family, fixed)
    prior = {name: _build("prior", _PRIORS, *call) for name, call in _once("--prior", options.prior).items()}
    for name in prior:
        check_choice(f"{family.__name__} parameter", name, leaf_names(family))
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
        means = {name: post.estimate(name) for name in free}
        stderr = {
            name: math.sqrt(post.estimate(_SquaredDistance(name, mean))) if math.isfinite(mean) else math.nan
            for name, mean in means.items()
        }
        estimates = {name: float(post.estimate(name, loss)) for name in free}
    status, message, loglik = post.status, post.message, math.nan
    params = {name: {**fixed, **estimates}[name] for name in leaf_names(family)}
    if all(map(math.isfinite, estimates.values())):
        loglik = _loglik(cast(build(family, **params), float_dtype(sample.times)), groups_of(sample), free)
    elif status == jl.Status.OK:
        name = next(name for name in free if not math.isfinite(estimates[name]))
        status = post.diagnose(name, loss) or jl.Status.UNDEFINED
        message = f"for {name}, {status.message}; --loss absolute gives the median, which always exists"
    report: Report = {
        **_outcome(family, "bayes", status, message),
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
    }
    if post.status != jl.Status.OK:
        return report, _panels([], sample)
    report["intervals"] = {name: post.interval(name, options.level, method) for name in free}
    for label, target in _targets(options).items():
        lower, upper = post.interval(target, options.level, method)
        report["targets"][label] = {"estimate": post.estimate(target, loss), "lower": lower, "upper": upper}
    return report, [functools.partial(plots.posterior, post, name, level=options.level) for name in free]


@functools.partial(jax.jit, static_argnums=2)
def _loglik(dist: jl.Distribution, groups: Groups, free: tuple[str, ...]) -> Array:
    return log_likelihood(replace(dist, **dict.fromkeys(free)), groups)(dist)


def _compare(options: Namespace, sample: jl.Sample) -> tuple[Report, list[Panel]]:
    rows = ranked([_family(names) for names in options.families], sample)
    families = [{**row, "params": fit.params if fit else {}, "stderr": fit.stderr if fit else {}} for row, fit in rows]
    fits, best = [fit for _, fit in rows if fit and fit.converged], families[0]
    # The best family's fields are at the top, as they are in the report of a single fit.
    report = {name: best[name] for name in ("family", "status", "message", "params", "stderr", "loglik")}
    return {**report, "families": families}, _panels(fits, sample)


def _outcome(family: type[jl.Distribution], method: str, status: jl.Status, message: str) -> Report:
    return {"family": family.__name__, "method": method, "status": str(status), "message": message}


def _family(names: Sequence[str]) -> type[jl.Distribution]:
    return functools.reduce(lambda family, name: getattr(jl, name)(family), names[1:], getattr(jl, names[0]))


def _once(flag: str, pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{flag} gives {twice[0]} more than once; keep one.")
    return dict(pairs)


def _build(what: str, kinds: Mapping[str, Any], name: str, numbers: Sequence[float]) -> Any:
    check_choice(what, name, kinds)
    fields = dataclasses.fields(kinds[name])
    if not sum(field.default is dataclasses.MISSING for field in fields) <= len(numbers) <= len(fields):
        form = f"{name}({','.join(field.name for field in fields)})" if fields else name
        raise ValueError(f"the {what} {name} was given {len(numbers)} number(s); write it as {form}.")
    return kinds[name](*numbers)


def _targets(options: Namespace) -> dict[str, Target]:
    return {
        **{f"R({time:.12g})": jl.targets.Reliability(time) for time in options.reliability},
        **{f"B{percent:.12g}": jl.targets.Quantile(percent / 100) for percent in options.b_life},
        **({"mean": jl.targets.MeanLife()} if options.mean else {}),
    }


def _panels(fits: list[jl.Fit], sample: jl.Sample, level: float = 0.95) -> list[Panel]:
    """The plots that these fits, or the data alone, allow."""
    subject = fits or sample
    panels: list[Panel] = [functools.partial(plots.survival, subject, level=level)]
    if fits:
        panels += [functools.partial(plot, subject, level=level) for plot in (plots.probability, plots.hazard)]
    if sample.n_failures and groups_of(sample).intervals is None:
        panels.append(functools.partial(plots.total_time_on_test, subject))
    return panels


def _save(panels: list[Panel], path: str) -> str:
    from matplotlib.figure import Figure  # without pyplot, no display is looked for

    columns, rows = min(len(panels), 2), (len(panels) + 1) // 2
    figure = Figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, place)
        try:
            panel(ax=ax)
        except ValueError as error:  # one plot that these data do not allow must not cost the fit
            ax.remove()
            warnings.warn(f"a plot was left out: {error}", RuntimeWarning, stacklevel=1)
    figure.savefig(path, dpi=120)
    return path
