"""What the papers' scripts share: comparisons with print, verdicts on findings, figures and the written report.

Everything here takes the tidy frames of `Result.to_frame()` and `Result.efficiency()`.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

CLEAR = 3.0  # a difference of this many standard errors is not put down to Monte Carlo error
_SAME = 1e-4  # risks this close, relatively, differ only by the error of the quadrature
_MEASURED = ("value", "mcse", "failed", "pairs", "heavy_tail")


def select(frame: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """The rows in which each named column has the given value, or one of a list of values."""
    for column, values in wanted.items():
        frame = frame[frame[column].isin(values if isinstance(values, list) else [values])]
    if frame.empty:
        raise ValueError(f"no row has {wanted}.")
    return frame


# Printed against recomputed


def read_printed(paper: str, keys: Sequence[str], across: str = "estimator") -> pd.DataFrame:
    """A paper's own numbers, one to a row. The file's columns other than `keys` are the values of `across`."""
    wide = pd.read_csv(Path(__file__).parent / "printed" / f"{paper}.csv", comment="#")
    return wide.melt(keys, var_name=across, value_name="printed")


def compare(
    printed: pd.DataFrame, recomputed: pd.DataFrame, replications: int, theirs: int, last_digit: Any = 0.0
) -> pd.DataFrame:
    """Join on the common columns, and add `z`: recomputed minus printed, in standard errors of that difference.

    The paper's error is taken to be ours at its own number of replications, `theirs`, together with that of
    rounding to the unit `last_digit`, which is a number or has one for each printed row.
    """
    joined = printed.assign(_digit=last_digit).merge(recomputed, how="left", validate="1:1", indicator=True)
    if (unmatched := joined.pop("_merge") != "both").any():
        raise ValueError(f"nothing was computed for {joined[unmatched].iloc[0][printed.columns].to_dict()}.")
    variance = joined["mcse"] ** 2 * (1 + replications / theirs) + joined.pop("_digit") ** 2 / 12
    return joined.assign(z=(joined["value"] - joined["printed"]) / np.sqrt(variance))


def agreement(compared: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """How closely each group of compared numbers follows print."""
    sizes = compared.assign(z=compared["z"].abs(), gap=100 * (compared["value"] / compared["printed"] - 1).abs())
    columns = {
        "numbers": ("z", "size"),
        f"within {CLEAR:g} errors": ("z", lambda z: int((z <= CLEAR).sum())),
        "largest z": ("z", "max"),
        "median gap, %": ("gap", "median"),
        "largest gap, %": ("gap", "max"),
    }
    return sizes.groupby(list(by), sort=False).agg(**columns).round(1).reset_index()


# Verdicts. A check gives a row for each case of a finding: `z` is positive where the paper is right.


def _cases(z: Any, heavy_tail: Any) -> pd.DataFrame:
    return pd.DataFrame({"z": z, "heavy_tail": heavy_tail})


def _groups(frame: pd.DataFrame, along: str) -> Iterable[pd.DataFrame]:
    """The sets of rows that differ only in the column `along`, in its order."""
    keys = [column for column in frame if column not in (along, *_MEASURED)]
    return (rows.sort_values(along) for _, rows in frame.groupby(keys, sort=False, dropna=False))


def above(frame: pd.DataFrame, level: float = 1.0) -> pd.DataFrame:
    """Each value exceeds `level`. A tie decides nothing."""
    margin = frame["value"] - level
    return _cases((margin / frame["mcse"]).mask(margin.abs() < _SAME * level, 0.0), frame["heavy_tail"])


def below(frame: pd.DataFrame, level: float = 1.0) -> pd.DataFrame:
    """Each value is less than `level`."""
    return _cases(-above(frame, level)["z"], frame["heavy_tail"])


def between(frame: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """Each value lies between `low` and `high`."""
    return _cases(np.minimum(above(frame, low)["z"], below(frame, high)["z"]), frame["heavy_tail"])


def best(efficiencies: pd.DataFrame) -> pd.DataFrame:
    """In each cell, the baseline has less risk than every other estimator, by paired standard errors."""
    cells = [below(rows) for rows in _groups(efficiencies, "estimator")]
    return _cases([cell["z"].min(skipna=False) for cell in cells], [cell["heavy_tail"].any() for cell in cells])


def _curves(frame: pd.DataFrame, along: str, judge: Callable[[np.ndarray, np.ndarray], float]) -> pd.DataFrame:
    # Points of a curve are treated as independent. They share random numbers, so this errs towards "too close".
    curves = []
    for rows in _groups(frame, along):
        trusted = rows[~rows["heavy_tail"]]
        curves.append(trusted if len(trusted) > len(rows) / 2 else rows)  # a few heavy-tailed points are left out
    with np.errstate(all="ignore"):
        z = [judge(rows["value"].to_numpy(), rows["mcse"].to_numpy()) for rows in curves]
    return _cases(z, [rows["heavy_tail"].any() for rows in curves])


def _rise(values: np.ndarray, errors: np.ndarray) -> float:
    if np.ptp(values) <= _SAME * np.abs(values).max():  # the same samples gave the same risk: it is invariant
        return -math.inf
    steps = (values[None, :] - values[:, None]) / np.hypot(errors[None, :], errors[:, None])
    worst = steps[np.triu_indices(len(values), 1)].min()
    return worst if worst < -CLEAR else steps[0, -1]


def rises(frame: pd.DataFrame, along: str) -> pd.DataFrame:
    """Each curve ends above its start, and nowhere clearly falls."""
    return _curves(frame, along, _rise)


def falls(frame: pd.DataFrame, along: str) -> pd.DataFrame:
    """Each curve ends below its start, and nowhere clearly rises."""
    return rises(frame.assign(value=-frame["value"]), along)


def steady(frame: pd.DataFrame, along: str, factor: float) -> pd.DataFrame:
    """On each curve, the largest value is less than `factor` times the smallest."""

    def judge(values: np.ndarray, errors: np.ndarray) -> float:
        low, high = values.argmin(), values.argmax()
        return (factor * values[low] - values[high]) / np.hypot(factor * errors[low], errors[high])

    return _curves(frame, along, judge)


class Finding(NamedTuple):
    """A paper's statement, its cases, and whether it is made of "all" of them, of "most" or of "some"."""

    statement: str
    cases: pd.DataFrame
    scope: Literal["all", "most", "some"] = "all"

    def tally(self) -> dict[str, int]:
        """Heavy-tailed cases are set apart, since their standard errors mean nothing."""
        heavy = self.cases["heavy_tail"].astype(bool)
        z = self.cases["z"][~heavy]
        support, against = int((z > CLEAR).sum()), int((z < -CLEAR).sum())
        return {"for": support, "against": against, "too close": len(z) - support - against, "heavy": int(heavy.sum())}

    def verdict(self) -> str:
        """A statement about all cases is judged on those that are clear; the others must be so whatever the rest do."""
        tally, total = self.tally(), len(self.cases)
        support, against = tally["for"], tally["against"]
        if self.scope == "all":
            if against:
                return "holds in part" if support else "fails"
            return "undecided" if not support else "holds" if support == total else "holds where clear"
        needed = 1 if self.scope == "some" else total // 2 + 1
        return "holds" if support >= needed else "fails" if total - against < needed else "undecided"


# Figures


def panels(rows: int = 1, columns: int = 1, title: str = "") -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its axes in reading order."""
    figure = Figure(figsize=(1.4 + 3.1 * columns, 0.7 + 2.6 * rows), layout="constrained")
    figure.suptitle(title, fontsize=10)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_curves(ax: Axes, frame: pd.DataFrame, x: str, by: str = "estimator", **labels: Any) -> None:
    """A curve for each value of `by`, in a band of two standard errors. Heavy-tailed points are hollow, without one."""
    for marker, (name, rows) in zip(
        itertools.cycle("os^D"), frame.sort_values(x, kind="stable").groupby(by, sort=False)
    ):
        at, value, heavy = rows[x].to_numpy(), rows["value"].to_numpy(), rows["heavy_tail"].to_numpy(bool)
        (line,) = ax.plot(at, value, marker=marker, markersize=4, linewidth=1.2, label=name)
        reach, color = 2 * rows["mcse"].to_numpy(), line.get_color()
        ax.fill_between(at, value - reach, value + reach, where=~heavy, color=color, alpha=0.2, linewidth=0)
        ax.plot(at[heavy], value[heavy], marker, color=color, markerfacecolor="white", markersize=5)
    values = frame["value"][np.isfinite(frame["value"])]
    if values.min() > 0 and values.max() > 30 * values.min():
        ax.set_yscale("log")
    if frame[x].nunique() <= 7:
        ax.set_xticks(frame[x].unique())
    ax.set(**{"xlabel": x, **labels})
    ax.title.set_fontsize(9)
    ax.legend(frameon=False, fontsize=8)


# The report


def _text(value: Any) -> str:
    return f"{value + 0.0:.5g}" if isinstance(value, float) else str(value)


def markdown(frame: pd.DataFrame) -> str:
    """A table that is aligned as plain text too."""
    columns = []
    for name, values in frame.items():
        cells = [str(name), *map(_text, values)]
        width, numeric = max(3, *map(len, cells)), pd.api.types.is_numeric_dtype(values)
        head, *body = (cell.rjust(width) if numeric else cell.ljust(width) for cell in cells)
        columns.append([head, "-" * (width - 1) + (":" if numeric else "-"), *body])
    return "\n".join("| " + " | ".join(row) + " |" for row in zip(*columns, strict=True))


def spread(frame: pd.DataFrame, rows: Sequence[str], columns: str, values: str = "value") -> pd.DataFrame:
    """A tidy frame laid out as a paper would, with rows and columns in their order of appearance."""
    order = frame[list(rows)].drop_duplicates()
    wide = frame.pivot(index=list(rows), columns=columns, values=values)[frame[columns].unique()]
    return order.merge(wide.reset_index())


class Report:
    """Prints each part as it comes, and keeps it in `report.md`, beside the figures and the CSV files."""

    def __init__(self, folder: Path, title: str, replications: int) -> None:
        self.folder, self._parts = folder, list[str]()
        folder.mkdir(parents=True, exist_ok=True)
        self.note(f"# {title}\n\n{replications:,} replications in each cell.")

    def _keep(self, text: str) -> None:
        self._parts.append(text)
        (self.folder / "report.md").write_text("\n\n".join(self._parts) + "\n", encoding="utf-8")

    def note(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        self._keep(text)

    def data(self, name: str, frame: pd.DataFrame) -> None:
        frame.to_csv(self.folder / f"{name}.csv", index=False)

    def table(self, name: str, caption: str, frame: pd.DataFrame) -> None:
        self.data(name, frame)
        self.note(f"## {caption}\n\n{markdown(frame)}")

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        self._keep(f"![{figure.get_suptitle()}]({name}.png)")

    def findings(self, findings: Iterable[Finding]) -> None:
        rows = [{"finding": one.statement, "verdict": one.verdict(), **one.tally()} for one in findings]
        self.table("findings", "The paper's findings", pd.DataFrame(rows))
        self.note(
            f"A case counts for or against a finding beyond {CLEAR:g} standard errors. "
            "Heavy-tailed cases count as neither."
        )

    def caveats(self, risks: pd.DataFrame) -> None:
        """Say so if any average leaves replications out, or rests on a few."""
        failed, heavy = int((risks["failed"] > 0).sum()), int(risks["heavy_tail"].sum())
        self.note(f"Of {len(risks):,} averages, {failed:,} omit failed replications and {heavy:,} are heavy-tailed.")
