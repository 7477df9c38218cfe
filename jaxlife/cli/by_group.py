"""`jaxlife fit --by`: a fit for each group, and a test that the groups differ."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable

import jaxlife as jl
from jaxlife.cli.models import by_parameter, model_named, variables
from jaxlife.cli.reports import Report, account
from jaxlife.cli.shared import Panel
from jaxlife.data.reading import Reading

_MOST_GROUPS = 50
Command = Callable[[Namespace, jl.Sample], tuple[Report, list[Panel]]]


def by_group(options: Namespace, reading: Reading, command: Command) -> tuple[Report, dict[str, list[Panel]]]:
    """The report, and each group's plots under its heading."""
    if options.by in variables(options):
        raise ValueError(
            f"{options.by} is in the formula, and would be constant in each group; drop it from one of the two."
        )
    groups = reading.split(options.by)
    if not 2 <= len(groups) <= _MOST_GROUPS:
        raise ValueError(
            f"--by needs 2 to {_MOST_GROUPS} groups, and {options.by} has {len(groups):,}; leave it out, or give a "
            "measured quantity to --formula."
        )
    samples, reports, panels = {label: group.sample() for label, group in groups.items()}, {}, {}
    for label, sample in samples.items():
        heading = f"{options.by} = {label}"
        with warnings.catch_warnings(record=True) as caught:
            try:
                report, panels[heading] = command(options, sample)
            except ValueError as error:
                raise ValueError(f"for {heading}, {error}") from None
        for warning in caught:
            warnings.warn(f"for {heading}, {warning.message}", warning.category, stacklevel=1)
        reports[label] = {"data": account(groups[label]), **report}
    first = next((one for one in reports.values() if one["status"] != "ok"), next(iter(reports.values())))
    shared = {name: first[name] for name in ("family", "method", "status", "message")}
    test = _difference(options, reading.sample(), samples)
    return {**shared, "by": options.by, "groups": reports, "difference": test}, panels


def _difference(options: Namespace, pooled: jl.Sample, samples: dict[str, jl.Sample]) -> Report:
    """The likelihood ratio of a fit for each group to one for all. It is by maximum likelihood, whatever the method."""

    def fit(sample: jl.Sample) -> jl.Fit:
        family = model_named(options.family, options, sample)
        return jl.mle(family, sample, by_parameter("--fixed", options.fixed, family))

    with warnings.catch_warnings(action="ignore"):
        whole, fits = fit(pooled), {label: fit(sample) for label, sample in samples.items()}
    df = sum(len(one.free) for one in fits.values()) - len(whole.free)
    statistic = 2 * float(sum(one.loglik for one in fits.values()) - whole.loglik)
    reasons = [f"{options.by} = {label} has no estimate" for label, one in fits.items() if not one.converged]
    reasons += ["the pooled data have no estimate"] * (not whole.converged)
    reasons += ["the pooled fit is the better, so a search found only a local maximum"] * (statistic < -1e-6 or df < 1)
    if reasons:
        return {"statistic": math.nan, "df": df, "p_value": math.nan, "message": reasons[0]}
    from scipy.special import chdtrc

    return {"statistic": max(statistic, 0.0), "df": df, "p_value": chdtrc(df, max(statistic, 0.0)), "message": ""}
