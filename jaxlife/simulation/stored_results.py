"""The stored form of a result: its sums and their labels, and the truth and the scheme from which to draw again."""

import os
from collections.abc import Mapping

import numpy as np

from jaxlife.core.status import Status
from jaxlife.formatting.file_kinds import Kind
from jaxlife.formatting.tables import label_of
from jaxlife.simulation.result_rows import Cell, Layout, Measure, Source
from jaxlife.simulation.summary import Summary
from jaxlife.storage.families import read_distribution, stored_distribution
from jaxlife.storage.files import NotGiven, Reader, Writer, are_texts, expect, is_count
from jaxlife.storage.samples import MAX_DRAWN_ROWS, read_scheme, rows_drawn, stored_scheme
from jaxlife.storage.schema import SERIES_LABEL, STUDY_LABELS, SUMS, Json


def save_cells(path: str | os.PathLike[str], cells: list[Cell], **run: object) -> None:
    writer = Writer()
    writer.save(path, Kind.RESULT, {**run, "cells": [_stored_cell(cell, writer) for cell in cells]})


def _stored_cell(cell: Cell, writer: Writer) -> Json:
    source = cell.to_draw_from()
    return {
        "keys": [[name, _stored_key(value, writer)] for name, value in cell.keys.items()],
        **STUDY_LABELS.write(cell.layout),
        "measures": [SERIES_LABEL.write(label) for label in cell.layout.measures],
        "replications": cell.summary.replications,
        **SUMS.write(cell.summary, writer.array),
        "truth": stored_distribution(source.truth, writer),
        "scheme": stored_scheme(source.scheme, writer),
    }


def _stored_key(value: object, writer: Writer) -> Json:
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
    summary = Summary(replications, **arrays)
    pairs, largest, statuses = summary.pairs, summary.largest, summary.status_counts
    by_pair = summary.infinite, summary.mean, summary.squares, summary.cross_products
    expect(is_count(replications) and replications, "numbers of replications")
    expect(pairs.ndim == largest.ndim == statuses.ndim == 3 and summary.truths.ndim == 1, "sums")
    expect(all(array.shape == pairs.shape for array in by_pair), "sums")
    expect(pairs.shape[1] == pairs.shape[2] == largest.shape[1] == statuses.shape[1], "sums")
    expect(0 < statuses.shape[2] <= len(Status) and 0 <= pairs.min() <= int(pairs.max()) <= replications, "counts")
    newer_statuses = len(Status) - statuses.shape[2]
    return summary._replace(status_counts=np.pad(statuses, [(0, 0), (0, 0), (0, newer_statuses)]))


def _check_layout(layout: Layout, summary: Summary) -> None:
    estimators, measures = len(layout.estimators), layout.measures
    expect(all(map(are_texts, (layout.estimators, layout.targets, layout.losses))), "labels")
    expect(
        summary.pairs.shape[:2] == (len(measures), estimators) and len(summary.truths) == len(layout.targets), "sums"
    )
    expect(len(summary.largest) == sum(measure.kind != "error" for measure in measures), "sums")
    expect(len(layout.resamples) == estimators and all(map(is_count, layout.resamples)), "numbers of resamples")
    expect(all(is_count(target, len(layout.targets) - 1) for target in layout.random_targets), "targets")
    for measure in measures:
        expect(measure.target in (*layout.targets, "distribution") and isinstance(measure.metric, str | None), "labels")
        expect(
            is_count(measure.quantity, len(summary.status_counts) - 1) and len(measure.applies) == estimators,
            "measures",
        )


def _read_cell(stored: Json, reader: Reader) -> Cell:
    measures = [Measure(**SERIES_LABEL.read(label)) for label in stored["measures"]]
    layout = Layout(**STUDY_LABELS.read(stored), measures=measures)
    summary = read_summary(stored["replications"], SUMS.read(stored, reader.array))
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
