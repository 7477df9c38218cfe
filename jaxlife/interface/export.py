"""Results as CSV and LaTeX. In both, text stays text."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlife.interface.tables import HEAVY_NOTE, label_of, layout, round_by_error

if TYPE_CHECKING:
    import pandas as pd

    from jaxlife.simulation.result import Result, Row

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "}
)


def write_text(text: str, path: str | os.PathLike | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text


def _inert(value: Any) -> Any:
    if isinstance(value, int | float):
        return value
    text = label_of(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def csv_text(frame: "pd.DataFrame") -> str:
    """CSV in which no label starts as a spreadsheet's formula does."""
    labels = frame.select_dtypes(exclude=["number", "bool"])
    safe = frame.assign(**{name: labels[name].map(_inert) for name in labels}).rename(columns=_inert)
    return safe.to_csv(index=False, lineterminator="\n")


def _latex_number(row: "Row") -> str:
    if math.isnan(row.value):
        return "--"
    value, error, exponent = round_by_error(row.value, row.mcse)
    text = value.replace("inf", r"\infty") + (rf"\;({error})" if error else "")
    text += rf"\times 10^{{{exponent}}}" if exponent else ""
    return f"${text}$" + (r"$^{\dagger}$" if row.heavy_tail else "")


def latex_text(result: "Result") -> str:
    """A tabular for the `booktabs` package, with standard errors in parentheses."""
    names, metrics, lines = layout(result)
    every = [row for _, rows in lines for row in rows.values()]
    header = [*names, *metrics, *["failed"][: any(row.failed for row in every)]]

    def line(cells: list[str]) -> str:
        return " & ".join(cells[: len(header)]) + r" \\"

    text = [rf"\begin{{tabular}}{{{'l' * len(names)}{'r' * (len(header) - len(names))}}}", r"\toprule"]
    text += [line([name.translate(_LATEX) for name in header]), r"\midrule"]
    for labels, rows in lines:
        numbers = [_latex_number(rows[metric]) if metric in rows else "" for metric in metrics]
        failed = max(row.failed for row in rows.values())
        text.append(line([*(label.translate(_LATEX) for label in labels), *numbers, str(failed)]))
    text.append(r"\bottomrule")
    if any(row.heavy_tail for row in every):
        text.append(rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize $^{{\dagger}}$ Heavy tail: {HEAVY_NOTE}}} \\")
    return "\n".join([*text, r"\end{tabular}", ""])
