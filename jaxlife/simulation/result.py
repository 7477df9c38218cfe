"""The result of a simulation."""

import collections
import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxlife.collector import without_collection
from jaxlife.data.sample import Sample, as_sample, causes_of
from jaxlife.distributions.causes import cause_labels
from jaxlife.formatting.export import csv_text, latex_text, write_text
from jaxlife.formatting.layout import Column, Line, Table
from jaxlife.formatting.risk_plot import plot_risks
from jaxlife.formatting.tables import Average, AveragesTable, averages_text, label_of
from jaxlife.numerics.arrays import working_precision
from jaxlife.numerics.checks import check_choice, whole_number
from jaxlife.numerics.status import Status
from jaxlife.simulation.metrics import Width
from jaxlife.simulation.replication import host_key
from jaxlife.simulation.setup import Setup
from jaxlife.simulation.study import Study
from jaxlife.simulation.summary import Summary
from jaxlife.simulation.tails import is_heavy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Row(NamedTuple):
    estimator: str
    target: str
    metric: str
    value: float
    mcse: float
    failed: int
    heavy_tail: bool


COLUMNS = (*Row._fields, "baseline", "pairs", "reason")
_ANSWERS = [Status.OK, Status.LOCAL]
_FAILURES = [status for status in Status if status not in _ANSWERS]


class Cell(NamedTuple):
    """One study of a result, with the summary that gives its rows."""

    keys: dict[str, Any]
    study: Study
    setup: Setup
    summary: Summary

    def _series(self) -> Iterator[tuple[int, str, str, bool]]:
        """Each series' index, target and metric, and whether it is a risk or a width: the smaller the better."""
        targets, losses, metrics = (list(part) for part in (self.study.targets, self.study.losses, self.study.metrics))
        quantities = self.setup.quantities
        for index, series in enumerate(self.setup.series):
            target, metric = quantities[series.quantity]
            name = "distribution" if target is None else targets[target]
            if metric is not None and metric >= len(metrics):  # one that the study added itself
                continue
            if metric is not None:
                yield index, name, metrics[metric], isinstance(self.setup.metrics[metric], Width)
            elif series.kind == "loss":
                yield index, name, losses[series.loss], True
            else:
                yield index, name, "mse" if series.kind == "squared" else "bias", series.kind == "squared"

    def _applies(self, series: int, estimator: int) -> bool:
        quantity = self.setup.quantities[self.setup.series[series].quantity]
        return self.setup.applies(quantity, estimator)

    def _is_heavy(self, series: int, estimator: int) -> bool:
        kinds = [one.kind for one in self.setup.series]
        of_errors = kinds[series] == "error"
        series += of_errors  # errors are judged by their squares, which come next
        at, summary = (series, estimator, estimator), self.summary
        largest = summary.largest[series - kinds[:series].count("error"), estimator]
        moments = int(summary.pairs[at]), summary.mean[at], summary.squares[at]
        return bool(summary.infinite[at]) or is_heavy(largest, *moments, root=of_errors)

    def rows(self) -> Iterator[Row]:
        for estimator, label in enumerate(self.study.estimators):
            for series, target, metric, is_cost in self._series():
                if not self._applies(series, estimator):
                    continue
                value, error, count = self.summary.average(series, estimator)
                heavy = (is_cost or metric == "bias") and self._is_heavy(series, estimator)
                rest = error, self.summary.replications - count, heavy
                row = Row(label, target, metric, value, *rest)
                if metric == "bias":
                    yield self._mean(row, estimator)
                yield row

    def _mean(self, bias: Row, estimator: int) -> Row:
        target = list(self.study.targets).index(bias.target)
        if target not in self.setup.futures:
            return bias._replace(metric="mean", value=bias.value + float(self.summary.truths[target]))
        predictions = [index for index, series in enumerate(self.setup.series) if series.kind == "prediction"]
        series = predictions[self.setup.futures.index(target)]
        value, error, _ = self.summary.average(series, estimator)
        return bias._replace(metric="mean", value=value, mcse=error, heavy_tail=self._is_heavy(series, estimator))

    def failed_resamples(self) -> Iterator[tuple[str, int, int]]:
        for estimator, label in enumerate(self.study.estimators):
            if metrics := self.setup.resampled(estimator):
                mean, _, count = self.summary.average(len(self.setup.series) - 1, estimator)
                yield label, count * max(metric.replications for metric in metrics), round(mean * count) if count else 0

    def efficiencies(self, baseline: str) -> Iterator[tuple[Any, ...]]:
        check_choice("estimator", baseline, self.study.estimators)
        base = list(self.study.estimators).index(baseline)
        for estimator, label in enumerate(self.study.estimators):
            for series, target, metric, is_cost in self._series():
                if is_cost and estimator != base and self._applies(series, estimator) and self._applies(series, base):
                    heavy = self._is_heavy(series, estimator) or self._is_heavy(series, base)
                    yield label, baseline, target, metric, *self.summary.ratio(series, base, estimator), heavy

    def failures(self) -> Iterator[tuple[str, str, str, str, int]]:
        for estimator, label in enumerate(self.study.estimators):
            for index, target, metric, _ in self._series():
                series = self.setup.series[index]
                counts = self.summary.reasons[series.quantity, estimator]
                if not self._applies(index, estimator):
                    continue
                if series.kind in ("error", "metric"):
                    name = "estimate" if series.kind == "error" else metric
                    yield from ((label, target, name, str(s), int(counts[s])) for s in _FAILURES if counts[s])
                elif undefined := int(counts[_ANSWERS].sum() - self.summary.pairs[index, estimator, estimator]):
                    yield label, target, metric, str(Status.UNDEFINED), undefined

    def local_maxima(self) -> Iterator[tuple[str, int]]:
        return zip(self.study.estimators, self.summary.reasons[..., Status.LOCAL].max(axis=0).tolist(), strict=True)

    def relative_error(self) -> float:
        """The largest standard error of a risk, as a share of it; infinite if one cannot be trusted."""
        risks = [row for row in self.rows() if row.metric == "mse" or row.metric in self.study.losses]
        if any(row.heavy_tail or not math.isfinite(row.mcse) for row in risks):
            return math.inf
        return max(row.mcse / abs(row.value) if row.mcse else 0.0 for row in risks)


class Result:
    """What `jl.simulate` and `jl.sweep` return. It prints as a table.

    Attributes:
        seed: the seed of the run.
        dtype: "float32" or "float64".
        devices: the names of the devices that did the work.
    """

    def __init__(self, cells: list[Cell], seed: int, dtype: str, devices: tuple[str, ...]) -> None:
        self._cells, self.seed, self.dtype, self.devices = cells, seed, dtype, devices

    @property
    def replications(self) -> int:
        """How many replications were run. If the cells of a sweep stopped at a precision, it is the most in any."""
        return max(cell.summary.replications for cell in self._cells)

    def _frame(self, rows: Any, columns: tuple[str, ...]) -> "pd.DataFrame":
        with without_collection():
            import pandas as pd

        records = [(*cell.keys.values(), *row) for cell in self._cells for row in rows(cell)]
        return pd.DataFrame(records, columns=[*self._cells[0].keys, *columns])

    def to_frame(self) -> "pd.DataFrame":
        """A tidy frame, with a row for each estimator, target and metric, and for each cell of a sweep.

        `value` is the average over the replications in which the estimate exists, `mcse` its Monte Carlo standard
        error, and `failed` the number of the others. `heavy_tail` says that a few replications dominate the average,
        so that neither it nor its standard error is to be trusted.
        """
        return self._frame(Cell.rows, Row._fields)

    def efficiency(self, baseline: str) -> "pd.DataFrame":
        """The risk of the estimator `baseline` over that of each other one: above 1, the other is the better.

        Both risks are taken over the `pairs` replications in which both estimates exist. `mcse` allows for the two
        having seen the same samples.
        """
        columns = "estimator", "baseline", "target", "metric", "value", "mcse", "pairs", "heavy_tail"
        return self._frame(lambda cell: cell.efficiencies(baseline), columns)

    def failures(self) -> "pd.DataFrame":
        """How many replications `failed` for each `reason`, which names a `jl.Status`."""
        return self._frame(Cell.failures, ("estimator", "target", "metric", "reason", "failed"))

    def local_maxima(self) -> "pd.DataFrame":
        """In how many replications each estimator's fit was `local`. Those estimates are in the averages."""
        return self._frame(Cell.local_maxima, ("estimator", "local"))

    def failed_resamples(self) -> "pd.DataFrame":
        """How many bootstrap `resamples` each estimator fitted, and how many of them `failed` and were left out."""
        return self._frame(Cell.failed_resamples, ("estimator", "resamples", "failed"))

    def table(
        self,
        metric: str | Sequence[str] = "mean",
        brackets: str | Sequence[str] | None = "mse",
        *,
        target: str | None = None,
        decimals: int = 4,
    ) -> Table:
        """The table of a paper: the cells of a sweep and the targets down, and the estimators across.

        It prints as text, and has `to_latex(path)`.

        Args:
            metric: the label of what to show. A list gives each estimator a column for each that it has.
            brackets: what to show beside it, in brackets: one label, one for each metric, or None.
            target: the label of the only target to show.
            decimals: how many to print.
        """
        found = [{row[:3]: Average._make(row[3:]) for row in cell.rows()} for cell in self._cells]
        estimators, targets, known = (list(dict.fromkeys(key[i] for rows in found for key in rows)) for i in range(3))
        metrics = [metric] if isinstance(metric, str) else list(metric)
        seconds = [brackets] * len(metrics) if isinstance(brackets, str | None) else list(brackets)
        if len(seconds) != len(metrics) or not metrics:
            raise ValueError(f"give one label in brackets, or one for each of the metrics {metrics}, got {brackets}.")
        for name in (*metrics, *filter(None, seconds)):
            check_choice("metric", name, known)
        if target is not None:
            check_choice("target", target, targets)
        shown = {(e, t, m) for rows in found for e, t, m in rows if m in metrics and target in (None, t)}
        pairs = list(zip(metrics, seconds, strict=True))
        columns = [
            Column(e, *pair) for e in estimators for pair in pairs if any((e, t, pair[0]) in shown for t in targets)
        ]
        if not columns:
            raise ValueError(f"no estimator has {' or '.join(metrics)} for the target {target!r}; choose another.")
        lines = []
        for cell, rows in zip(self._cells, found, strict=True):
            for name in (name for name in targets if target in (None, name)):
                cells = [
                    (rows.get((e, name, first)), rows.get((e, name, second or ""))) for e, first, second in columns
                ]
                if any(first for first, _ in cells):
                    lines.append(Line([*map(label_of, cell.keys.values()), name], cells, cell.summary.replications))
        return Table([*self._cells[0].keys, "target"], columns, lines, whole_number("decimals", decimals, least=0))

    def sample(self, replication: int, /, **cell: Any) -> Sample:
        """The sample of one replication, drawn again. In a sweep, keyword arguments choose the cell."""
        for name in cell:
            check_choice("key of the grid", name, self._cells[0].keys)
        chosen = [one for one in self._cells if all(np.array_equal(one.keys[k], v) for k, v in cell.items())]
        if len(chosen) != 1:
            raise ValueError(f"{len(chosen)} cells match {cell}; choose one, as in {self._cells[0].keys}.")
        index, setup = whole_number("replication", replication, least=0), chosen[0].setup
        if index >= chosen[0].summary.replications:
            raise ValueError(f"replications are numbered from 0 to {chosen[0].summary.replications - 1}, got {index}.")
        with working_precision(self.dtype):
            key = host_key(self.seed, index)
            sample = as_sample(setup.scheme.draw(key, setup.truth))
            if cause_labels(type(setup.truth)) and causes_of(sample) is None:  # a user's `draw` knows none
                sample = setup.draw(key).sample
            return jax.device_get(sample)

    def to_csv(self, path: str | os.PathLike | None = None) -> str:
        """`to_frame()` as CSV text, which is also written to `path` if one is given.

        A label that a spreadsheet would run as a formula gets an apostrophe before it.
        """
        return write_text(csv_text(self.to_frame()), path)

    def to_latex(self, path: str | os.PathLike | None = None) -> str:
        """A `booktabs` table, with each value rounded by its standard error. It is also written to `path` if given."""
        return write_text(latex_text(self._table()), path)

    def plot(
        self, x: str | None = None, metric: str = "mse", target: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one metric of one target for each estimator, with bands of two standard errors.

        A sweep gives curves along the grid's key `x`, by default the one with the most values; one study gives
        points. Hollow markers are heavy-tailed.
        """
        return plot_risks(self.to_frame(), list(self._cells[0].keys), x, metric, target, ax)

    def _table(self) -> AveragesTable:
        """A line for each cell, target and estimator."""
        lines: dict[Any, tuple[list[str], dict[str, Average]]] = {}
        for index, cell in enumerate(self._cells):
            order = [*cell.study.targets, "distribution"]
            for estimator, target, metric, *average in sorted(cell.rows(), key=lambda row: order.index(row.target)):
                labels = [*map(label_of, cell.keys.values()), target, estimator]
                lines.setdefault((index, target, estimator), (labels, {}))[1][metric] = Average._make(average)
        return AveragesTable([*self._cells[0].keys, "target", "estimator"], list(lines.values()))

    def __repr__(self) -> str:
        least = min(cell.summary.replications for cell in self._cells)
        count = f"{least:,} to " * (least < self.replications) + f"{self.replications:,} replications"
        devices = ", ".join(self.devices) if len(self.devices) <= 2 else f"{len(self.devices)} devices"
        title = f"{count}{' a cell' * (len(self._cells) > 1)}, seed {self.seed}, {self.dtype} on {devices}"
        parts = [title, averages_text(self._table())]
        if reasons := dict.fromkeys((failure[0], failure[3]) for cell in self._cells for failure in cell.failures()):
            parts.append("Failed replications are left out of that estimator's averages:")
            parts += [f"  {estimator}: {Status[reason.upper()].message}" for estimator, reason in reasons]
            if any(reason == str(Status.NO_MOMENT) for _, reason in reasons):
                parts.append("  jl.posterior on one such sample, from result.sample(i), names the prior to blame.")
        local = sum((collections.Counter(dict(cell.local_maxima())) for cell in self._cells), collections.Counter())
        total = sum(cell.summary.replications for cell in self._cells)
        parts += [f"{name}: in {n:,} of {total:,} replications {Status.LOCAL.message}." for name, n in local.items()]
        resampled = collections.defaultdict[str, Any](int)
        for name, *counts in (row for cell in self._cells for row in cell.failed_resamples()):
            resampled[name] += np.array(counts)
        parts += [
            f"{name}: {failed:,} of {drawn:,} bootstrap samples had no estimate, and were left out."
            for name, (drawn, failed) in resampled.items()
            if failed
        ]
        return "\n".join(parts)


def only_rows(result: Result) -> Iterator[Row]:
    """The rows of a result of one study, without pandas."""
    return result._cells[0].rows()
