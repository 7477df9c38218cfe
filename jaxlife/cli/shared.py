"""What the commands have in common: the targets that the options name, and the plots."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jaxlife as jl
from jaxlife.cli.reports import Report, with_flags
from jaxlife.core.labels import Labels
from jaxlife.data.sample import causes_of, covariates_of, groups_of
from jaxlife.distributions.conditions import covariate_names
from jaxlife.targets import Target

Panel = Callable[..., Any]  # a plot that lacks only its `ax`


def outcome(family: type[jl.Distribution], method: str, status: jl.Status, message: str) -> Report:
    return {"family": family.__name__, "method": method, "status": str(status), "message": with_flags(message)}


def asked_targets(options: Namespace, at: dict[str, Any] | None) -> dict[str, Target]:
    targets = {
        **{f"R({time:.12g})": jl.targets.Reliability(time) for time in options.reliability},
        **{f"B{percent:.12g}": jl.targets.Quantile(percent / 100) for percent in options.b_life},
        **({"mean": jl.targets.MeanLife()} if options.mean else {}),
    }
    return targets if at is None else {label: jl.targets.At(target, **at) for label, target in targets.items()}


def panels_of(fits: list[jl.Fit], sample: jl.Sample, level: float = 0.95, at: Any = None) -> list[Panel]:
    """The plots that these fits, or the data alone, allow. Of several models, the first is drawn."""

    def panel(name: str, subject: Any = fits or sample, **options: Any) -> Panel:
        return lambda ax: getattr(jl.plots, name)(subject, ax=ax, **options)  # imported only if it is drawn

    causes = [panel("cumulative_incidence", fits[0], at=at)] if fits and causes_of(sample) else []
    if fits and (names := covariate_names(type(fits[0].dist))):
        numeric = [name for name in names if not isinstance(covariates_of(sample)[name], Labels)]
        panels = [panel("probability", fits[0], level=level, at=at), panel("residuals", fits[0], level=level)]
        panels += [panel("life_stress", fits[0], level=level, at=at)] * bool(numeric and (at or len(names) == 1))
        return [*panels, *(causes or [panel("residuals", fits[0], covariate=names[0])])]
    names = ("probability", "survival", "hazard") if fits else ("survival",)
    panels = [panel(name, level=level) for name in names] + [panel("density")] * bool(fits)
    if not causes and sample.n_failures and groups_of(sample).intervals is None:
        panels.append(panel("total_time_on_test"))
    return panels + causes
