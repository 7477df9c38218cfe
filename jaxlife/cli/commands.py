"""What `jaxlife fit` and `jaxlife compare` do, once their arguments are parsed.

Each builds one report, a dict, which `reports` writes as text or as JSON.
"""

import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import Array

import jaxlife as jl
from jaxlife.cli import reports
from jaxlife.cli.arguments import COLUMNS
from jaxlife.cli.cache import clear_if_damaged, is_about_cache, turn_on_cache
from jaxlife.cli.models import by_parameter, conditions, model_named, variables
from jaxlife.cli.reports import Report
from jaxlife.cli.shared import Panel, asked_targets, outcome, panels_of, save_plots
from jaxlife.data.reading import ReadError, Reading, read_table
from jaxlife.data.sample import groups_of
from jaxlife.inference.checks.compare import ranked
from jaxlife.inference.fit import estimate_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.intervals.wald import NormalApproximation, wald_intervals
from jaxlife.inference.table import coefficient_rows
from jaxlife.numerics.stored_traces import storing_traces
from jaxlife.numerics.tree import map_alike
from jaxlife.numerics.xla import quick_jit
from jaxlife.targets import Parameter, Target, ready_to_compile, value_of


def run(options: Namespace) -> int:
    """Carry out a command, and return its exit status: 0 for a fit, 1 for no finite answer, 2 for bad input."""
    try:
        with warnings.catch_warnings(record=True) as caught, storing_traces(turn_on_cache()):
            warnings.simplefilter("ignore")
            for category in (jl.NoAnswerWarning, RuntimeWarning):
                warnings.simplefilter("always", category)
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.filterwarnings("always", ".*only a local maximum")
            reading = _read(options)
            if not options.json:
                print(reading.describe(), end="\n\n", flush=True)
            report, panels = _command(options)(options, reading.sample())
            if options.plot:
                report["plot"] = save_plots(panels, options.plot)
    except BrokenPipeError:
        raise
    except (ValueError, OSError) as error:
        print(f"jaxlife: {error.for_command_line() if isinstance(error, ReadError) else error}", file=sys.stderr)
        return 2
    clear_if_damaged(caught)
    notes = [reports.with_flags(str(warning.message)) for warning in caught if not is_about_cache(warning)]
    report = {"data": _account(reading), **report, "warnings": list(dict.fromkeys(notes))}
    print(reports.as_json(report) if options.json else reports.as_text(report))
    return 0 if report["status"] == "ok" else 1


def _command(options: Namespace) -> Callable[[Namespace, jl.Sample], tuple[Report, list[Panel]]]:
    if options.command == "compare":
        return _compare
    if options.method != "bayes":
        return _fit
    from jaxlife.cli.bayes import bayes  # the others do not wait for its imports

    return bayes


def _read(options: Namespace) -> Reading:
    names = (*COLUMNS, "cause", "failure_value", "decimal", "encoding", "sheet", "ignore")
    return read_table(
        options.file, covariates=variables(options) or None, **{name: getattr(options, name) for name in names}
    )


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
    family, at = model_named(options.family, options, sample), conditions(options, sample)
    fixed = by_parameter("--fixed", options.fixed, family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.NoAnswerWarning)  # the report says it
        fit = (jl.mle if options.method == "mle" else jl.mps)(family, sample, fixed)
    report: Report = {
        **outcome(family, options.method, fit.status, fit.message),
        "params": fit.params,
        "stderr": fit.stderr,
        "fixed": list(fixed),
        **{name: getattr(fit, name) for name in ("loglik", "aic", "aicc", "bic")},
        "level": options.level,
        "interval": method,
        "intervals": {},
        "targets": {},
    }
    targets = {**{name: Parameter(name) for name in fit.free}, **asked_targets(options, at)}
    if options.formula:
        tests = coefficient_rows(estimate_of(fit), options.level)
        report |= {"p_values": {name: tests[name][-1] for name in fit.free}, "at": at}
    if not fit.converged:
        if method == "profile" and len(fit.free) == 1:  # there may be a one-sided bound
            for label, target in targets.items():
                _add_row(report, fit, label, math.nan, fit.interval(target, options.level, method))
        return report, panels_of([], sample)

    # One compilation serves all the estimates, and all their Wald intervals.
    chosen = tuple(ready_to_compile(target, family, fit.cov.dtype) for target in targets.values())
    found = jax.device_get(_values_and_wald(estimate_of(fit), chosen, options.level))
    for (label, target), value, ends, status in zip(targets.items(), *found, strict=True):
        if method != "wald" or status:
            ends = fit.interval(target, options.level, method, replications=options.replications, seed=options.seed)
        _add_row(report, fit, label, value, ends)
    if options.goodness and (options.formula or options.cause):
        warnings.warn("there are no tests of fit with covariates or causes; use --plot.", RuntimeWarning, stacklevel=1)
    elif options.goodness and groups.intervals:
        warnings.warn("there are no tests of fit for interval data; use --plot.", RuntimeWarning, stacklevel=1)
    elif options.goodness:
        report["goodness"] = jl.goodness_of_fit(fit, options.replications, options.seed).to_dict("index")
    return report, panels_of([fit], sample, options.level, at)


def _add_row(report: Report, fit: jl.Fit, label: str, value: float, ends: Iterable[Any]) -> None:
    lower, upper = ends
    if label in fit.free:
        report["intervals"][label] = lower, upper
    else:
        report["targets"][label] = {"estimate": value, "lower": lower, "upper": upper}


@quick_jit
def _values_and_wald(found: Estimate, targets: tuple[Target, ...], level: float) -> tuple[Array, Array, Array]:
    values = map_alike(lambda target, _: value_of(target, found.dist), targets)
    return values, *wald_intervals(NormalApproximation.of(found), targets, level)


def _compare(options: Namespace, sample: jl.Sample) -> tuple[Report, list[Panel]]:
    at, rows = (
        conditions(options, sample),
        ranked([model_named(names, options, sample) for names in options.families], sample),
    )
    families = [{**row, "params": fit.params if fit else {}, "stderr": fit.stderr if fit else {}} for row, fit in rows]
    fits, best = [fit for _, fit in rows if fit and fit.converged], families[0]
    # The best family's fields are at the top, as they are in the report of a single fit.
    report = {name: best[name] for name in ("family", "status", "message", "params", "stderr", "loglik")}
    return {**report, "families": families}, panels_of(fits, sample, at=at)
