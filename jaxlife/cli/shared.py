"""What the commands have in common: the family and the targets that the options name, and the plots."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import jaxlife as jl
from jaxlife.cli.reports import Report
from jaxlife.data.sample import groups_of
from jaxlife.targets import Target

Panel = Callable[..., Any]  # a plot that lacks only its `ax`


def outcome(family: type[jl.Distribution], method: str, status: jl.Status, message: str) -> Report:
    return {"family": family.__name__, "method": method, "status": str(status), "message": message}


def family_named(names: Sequence[str]) -> type[jl.Distribution]:
    return functools.reduce(lambda family, name: getattr(jl, name)(family), names[1:], getattr(jl, names[0]))


def once(flag: str, pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{flag} gives {twice[0]} more than once; keep one.")
    return dict(pairs)


def asked_targets(options: Namespace) -> dict[str, Target]:
    return {
        **{f"R({time:.12g})": jl.targets.Reliability(time) for time in options.reliability},
        **{f"B{percent:.12g}": jl.targets.Quantile(percent / 100) for percent in options.b_life},
        **({"mean": jl.targets.MeanLife()} if options.mean else {}),
    }


def panels_of(fits: list[jl.Fit], sample: jl.Sample, level: float = 0.95) -> list[Panel]:
    """The plots that these fits, or the data alone, allow."""

    def panel(name: str, **options: Any) -> Panel:
        return lambda ax: getattr(jl.plots, name)(fits or sample, ax, **options)  # imported only if it is drawn

    panels = [panel(name, level=level) for name in (("survival", "probability", "hazard") if fits else ("survival",))]
    if sample.n_failures and groups_of(sample).intervals is None:
        panels.append(panel("total_time_on_test"))
    return panels


def save_plots(panels: list[Panel], path: str) -> str:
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
