"""Keeping the rows in which some columns have given values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlife.data.reading.cell_grid import Table
from jaxlife.data.reading.column_roles import find_column
from jaxlife.data.reading.errors import ReadError, listing, option, quote


def rows_where(table: Table, where: Any) -> Table:
    """A row must have one of the values of every column that is named."""
    if not isinstance(where, Mapping):
        raise ReadError(f"{option('where')} takes a dict of values by column, such as {{'Lot': 'A'}}.")
    kept, conditions = np.ones(len(table.columns[0].cells), bool), []
    for name, wanted in where.items():
        if (column := find_column(table, "where", name)) is None or column.fault:
            raise ReadError((column and column.fault) or f"{option('where', name)} matches no column. Leave it out.")
        cells = column.cells.tolist()
        spelled = {cell: _standard(cell) for cell in set(cells)}
        values = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
        if absent := [value for value in values if _standard(value) not in spelled.values()]:
            held = listing(list(dict.fromkeys(map(quote, cells))))
            raise ReadError(
                f"No row has {quote(absent[0])} in column {column.label}, which holds {held}. Give one of those."
            )
        chosen = set(map(_standard, values))
        kept &= [spelled.get(cell, "") in chosen for cell in cells]
        conditions.append(f"{column.label} is {' or '.join(map(quote, values))}")
    if not kept.any():
        raise ReadError(f"In no row is it true that {' and '.join(conditions)}. Drop a condition.")
    columns = [replace(column, cells=column.cells[kept], rows=column.rows[kept]) for column in table.columns]
    note = f"Kept {kept.sum():,} of {kept.size:,} rows, where {' and '.join(conditions)}" * bool(where)
    return replace(table, columns=columns, notes=(*filter(None, [note]), *table.notes))


def _standard(value: Any) -> str:
    """`170`, `170.0` and `170,0` are one value, and so are `Lot A` and `lot a`."""
    text = " ".join(str(value).split()).casefold() if value == value else ""
    try:
        return f"{float(text.replace(',', '.')):.15g}"
    except ValueError:
        return text
