"""Risk curves with error bands."""

import numbers
from typing import TYPE_CHECKING

import numpy as np

from jaxlife.core.checks import check_choice
from jaxlife.core.control_codes import printable_line
from jaxlife.formatting.tables import failed_note, label_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def plot_risks(
    frame: "pd.DataFrame", keys: list[str], x: str | None, metric: str, target: str | None, ax: "Axes | None"
) -> "Axes":
    """Draw one metric of one target from a result's frame, whose grid has these `keys`.

    The frame's column `_failed_share` is the share of its cell's replications that each row leaves out.
    """
    check_choice("metric", metric, frame["metric"].unique())
    frame = frame[frame["metric"] == metric]
    target = frame["target"].iloc[0] if target is None else target
    check_choice("target", target, frame["target"].unique())
    frame = frame[frame["target"] == target]
    if x is not None:
        check_choice("key of the grid", x, keys)
    labels = frame[keys].map(label_of)
    x = x or max(keys, key=lambda key: labels[key].nunique(), default=None)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]

    names = frame["estimator"]
    for key in keys:
        if key != x and labels[key].nunique() > 1:
            names = names + f", {key} = " + labels[key]
    is_curve = x is not None and all(isinstance(value, numbers.Real) for value in frame[x])
    ticks = frame["estimator"] if x is None else labels[x]
    places = frame[x] if is_curve else ticks.map({tick: i for i, tick in enumerate(ticks.unique())})
    for name, rows in frame.assign(_place=places).groupby(names, sort=False):
        rows = rows.sort_values("_place")
        at, value, reach = (np.asarray(part, float) for part in (rows["_place"], rows["value"], 2 * rows["mcse"]))
        (line,) = ax.plot(at, value, "o-" if is_curve else "o", markersize=4, label=_literal(name))
        if is_curve:
            ax.fill_between(at, value - reach, value + reach, color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            ax.vlines(at, value - reach, value + reach, color=line.get_color())
        if (heavy := rows["heavy_tail"].to_numpy()).any():
            ax.plot(at[heavy], value[heavy], "o", color=line.get_color(), markerfacecolor="white", markersize=6)
        if (failed := rows["failed"].to_numpy() > 0).any():
            ax.plot(at[failed], value[failed], "x", color=line.get_color(), markersize=10, zorder=3)
    if not is_curve:
        ax.set_xticks(range(ticks.nunique()), map(_literal, ticks.unique()))
        ax.margins(x=0.2)
    ax.set(xlabel=_literal(x or "estimator"), ylabel=_literal(f"{metric} of {target}"))
    notes = []
    if frame["failed"].any():
        notes.append("\N{MULTIPLICATION SIGN} " + failed_note(frame["_failed_share"].max(), "point"))
    if missing := int((~np.isfinite(frame["value"].to_numpy(float))).sum()):
        notes.append(f"Not drawn: {missing} of {len(frame)} points, with no finite value.")
    if frame["heavy_tail"].any():
        notes.append("\N{WHITE CIRCLE} Heavy tail: a few replications dominate this average.")
    if notes:
        ax.set_title("\n".join(notes), loc="left", fontsize="small")
    if x is not None:
        ax.legend(frameon=False)
    return ax


def _literal(text: str) -> str:
    """A label that Matplotlib neither reads as mathematics nor hides."""
    return (" " * text.startswith("_") + printable_line(text)).replace("$", r"\$")
