"""The stored form of a result: its sums and their labels, and the truth and the scheme from which to draw again."""

from typing import Any

from jaxlife.formatting.tables import label_of
from jaxlife.simulation.cells import Cell, Layout, Measure, Source
from jaxlife.simulation.summary import ARRAYS, Summary
from jaxlife.storage.families import read_distribution, stored_distribution
from jaxlife.storage.files import NotGiven, Reader, Writer
from jaxlife.storage.samples import read_scheme, stored_scheme


def save_cells(path: Any, cells: list[Cell], **run: Any) -> None:
    writer = Writer()
    writer.save(path, "result", {**run, "cells": [_stored_cell(cell, writer) for cell in cells]})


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


def read_cells(reader: Reader) -> list[Cell]:
    return [_read_cell(stored, reader) for stored in reader.header["cells"]]


def _read_cell(stored: Any, reader: Reader) -> Cell:
    layout = Layout(*(stored[name] for name in Layout._fields))
    layout = layout._replace(measures=[Measure(**measure) for measure in stored["measures"]])
    summary = Summary.stored(stored["replications"], {name: reader.array(stored[name]) for name in ARRAYS})
    source: Source | str
    try:
        scheme = read_scheme(stored["scheme"], reader)
        source = Source(read_distribution(stored["truth"], reader, getattr(scheme, "covariates", None)), scheme)
    except NotGiven as error:
        source = str(error)
    return Cell({name: reader.label(value) for name, value in stored["keys"]}, layout, summary, source)
