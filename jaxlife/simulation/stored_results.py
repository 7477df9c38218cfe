"""The stored form of a result: its sums and their labels, and the truth and the scheme from which to draw again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlife.core.status import Status
from jaxlife.formatting.file_kinds import Kind
from jaxlife.formatting.tables import label_of
from jaxlife.simulation.cells import Cell, Layout, Measure, Source
from jaxlife.simulation.summary import ARRAYS, Summary
from jaxlife.storage.families import read_distribution, stored_distribution
from jaxlife.storage.files import NotGiven, Reader, Writer, are_texts, expect, is_count
from jaxlife.storage.samples import MAX_DRAWN_ROWS, read_scheme, rows_drawn, stored_scheme


def save_cells(path: Any, cells: list[Cell], **run: Any) -> None:
    writer = Writer()
    writer.save(path, Kind.RESULT, {**run, "cells": [_stored_cell(cell, writer) for cell in cells]})


def _stored_cell(cell: Cell, writer: Writer) -> dict[str, Any]:
    source = cell.to_draw_from()
    return {
        "keys": [[name, _stored_key(value, writer)] for name, value in cell.keys.items()],
        **cell.layout._asdict(),
        "measures": [measure._asdict() for measure in cell.layout.measures],
        "replications": cell.summary.replications,
        **{name: writer.array(getattr(cell.summary, name)) for name in ARRAYS},
        "truth": stored_distribution(source.truth, writer),
        "scheme": stored_scheme(source.scheme, writer),
    }


def _stored_key(value: Any, writer: Writer) -> Any:
    """A value of the grid that is an object, such as a family, is kept as the tables show it."""
    try:
        return writer.label(value)
    except (TypeError, ValueError):
        return label_of(value)


def read_run(reader: Reader) -> tuple[int, str, tuple[str, ...]]:
    """The seed, the float type and the devices."""
    seed, dtype, devices = (reader.header[name] for name in ("seed", "dtype", "devices"))
    expect(is_count(seed, 2**64 - 1) and dtype in ("float32", "float64") and are_texts(devices), "settings of its run")
    return seed, dtype, tuple(devices)


def read_cells(reader: Reader) -> list[Cell]:
    cells = [_read_cell(stored, reader) for stored in reader.header["cells"]]
    expect(cells and all(list(cell.keys) == list(cells[0].keys) for cell in cells), "cells")
    expect(are_texts(list(cells[0].keys)), "keys of its grid")
    return cells


def read_summary(replications: int, arrays: Mapping[str, np.ndarray]) -> Summary:
    """The sums of a result or a checkpoint, if their shapes and their counts agree with each other."""
    pairs, largest, reasons = arrays["pairs"], arrays["largest"], arrays["reasons"]
    expect(is_count(replications) and replications, "numbers of replications")
    expect(pairs.ndim == largest.ndim == reasons.ndim == 3 and arrays["truths"].ndim == 1, "sums")
    expect(all(arrays[name].shape == pairs.shape for name in ("infinite", "mean", "squares", "cross")), "sums")
    expect(pairs.shape[1] == pairs.shape[2] == largest.shape[1] == reasons.shape[1], "sums")
    expect(0 < reasons.shape[2] <= len(Status) and 0 <= pairs.min() <= int(pairs.max()) <= replications, "counts")
    return Summary.stored(replications, dict(arrays))


def _check_layout(layout: Layout, summary: Summary) -> None:
    estimators, measures = len(layout.estimators), layout.measures
    expect(all(map(are_texts, (layout.estimators, layout.targets, layout.losses))), "labels")
    expect(
        summary.pairs.shape[:2] == (len(measures), estimators) and len(summary.truths) == len(layout.targets), "sums"
    )
    expect(len(summary.largest) == sum(measure.kind != "error" for measure in measures), "sums")
    expect(len(layout.resamples) == estimators and all(map(is_count, layout.resamples)), "numbers of resamples")
    expect(all(is_count(target, len(layout.targets) - 1) for target in layout.futures), "targets")
    for measure in measures:
        expect(measure.target in (*layout.targets, "distribution") and isinstance(measure.metric, str | None), "labels")
        expect(is_count(measure.quantity, len(summary.reasons) - 1) and len(measure.applies) == estimators, "measures")


def _read_cell(stored: Any, reader: Reader) -> Cell:
    layout = Layout(*(stored[name] for name in Layout._fields))
    layout = layout._replace(measures=[Measure(**measure) for measure in stored["measures"]])
    summary = read_summary(stored["replications"], {name: reader.array(stored[name]) for name in ARRAYS})
    _check_layout(layout, summary)
    source: Source | str
    try:
        scheme = read_scheme(stored["scheme"], reader)
        if rows_drawn(scheme) > MAX_DRAWN_ROWS:
            raise NotGiven(f"{reader.path} has samples of over {MAX_DRAWN_ROWS:,} rows; draw them from your own study.")
        source = Source(read_distribution(stored["truth"], reader, getattr(scheme, "covariates", None)), scheme)
    except NotGiven as error:
        source = str(error)
    return Cell({name: reader.label(value) for name, value in stored["keys"]}, layout, summary, source)
