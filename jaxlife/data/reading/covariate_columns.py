"""The columns that describe the units: their covariates, and the causes of their failures."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cell_grid import Column, Table
from jaxlife.data.reading.column_roles import find_column
from jaxlife.data.reading.errors import ReadError, option, quote
from jaxlife.data.reading.events import means_no_failure
from jaxlife.data.reading.numbers import Numbers, is_missing, is_missing_number, is_numeric

_UNKNOWN = frozenset({"?", "unknown", "masked", "undetermined"})


def covariate_columns(table: Table, wanted: Any) -> dict[str, Column]:
    """Under the name by which each was asked for, or its own if it was asked for by number."""
    wanted = [wanted] if isinstance(wanted, str | int) else wanted
    if not isinstance(wanted, Iterable):
        raise ReadError(f"{option('covariates')} takes a list of columns, by name or by number counted from 1.")
    found = {}
    for value in wanted:
        if (column := find_column(table, "covariates", value)) is None:
            raise ReadError(f"{option('covariates', value)} matches no column. Leave it out.")
        by_number = str(value).strip() == str(column.number) != column.name
        found[(column.name or f"column{column.number}") if by_number else str(value).strip()] = column
    return found


def check_filled(column: Column) -> None:
    if column.fault:
        raise ReadError(column.fault)
    missing = is_missing_number if is_numeric(column) else is_missing
    empty = np.isnan(column.cells) if column.cells.dtype != object else list(map(missing, column.cells.tolist()))
    if np.any(empty) and (is_numeric(column) or not _spells_a_level(column, empty)):
        position = int(np.argmax(empty))
        raise ReadError(f"{column.place(position)}: the covariate has no value. Fill it in, or delete the row.")


def _spells_a_level(column: Column, empty: Any) -> bool:
    """Among words, such as those of a coating, `None` is one more."""
    return all(str(cell).strip().casefold() == "none" for cell in column.cells[np.asarray(empty)].tolist())


def _text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else " ".join(str(cell).split())


def as_text(column: Column) -> NDArray[Any]:
    """The labels of a column. Two spellings of one would silently make two levels."""
    labels = np.array(list(map(_text, column.cells.tolist())), dtype=object)
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels.tolist()):
        if (other := spellings.setdefault(label.casefold(), label)) != label and len(label) > 1:
            position = labels.tolist().index(label)
            raise ReadError(
                f"{column.show(position)} differs from {quote(other)} only in its capitals. Spell both alike."
            )
    return labels


def covariate_values(columns: Mapping[str, Column], numbers: Mapping[str, Numbers]) -> dict[str, NDArray[Any]]:
    """Those that are among the `numbers` are taken from there, and the others are text."""
    for name, found in numbers.items():
        if (bad := found.plus | ~np.isfinite(found.values)).any():
            raise ReadError(f"{columns[name].show(int(bad.argmax()))} is not a plain, finite number. Correct it.")
    return {name: numbers[name].values if name in numbers else as_text(column) for name, column in columns.items()}


def parse_causes(column: Column, failed: NDArray[np.bool_] | None) -> tuple[NDArray[Any], NDArray[np.bool_], str]:
    """Each row's cause or None, whether it is a failure, and the coding in words.

    Without a status, a unit has failed unless its cell is empty, 0, or a word such as `suspended`.
    """
    if column.fault:
        raise ReadError(column.fault)
    labels = np.array([re.sub(r"^(\d+)[.,]0+$", r"\1", label) for label in as_text(column).tolist()], dtype=object)
    distinct = list(dict.fromkeys(labels.tolist()))
    none = [label for label in distinct if is_missing(label) or means_no_failure(label, distinct)]
    if failed is None:
        failed = ~np.isin(labels, none)
    elif (mixed := ~failed & np.isin(labels, list(set(labels[failed].tolist()) - set(none) - _UNKNOWN))).any():
        raise ReadError(
            f"{column.show(int(mixed.argmax()))} is a cause of failure, but this unit is censored. Correct one of "
            "them; every failure, whatever its cause, counts as failed."
        )
    known = failed & ~np.isin(labels, [x for x in distinct if x in none or x.casefold() in _UNKNOWN])
    causes = np.where(known, labels, np.array(None))
    named = sorted(set(labels[known].tolist()))
    if all(label.isdecimal() for label in named):
        causes = np.array([None if cause is None else int(cause) for cause in causes.tolist()], dtype=object)
    unknown = int(np.sum(failed & ~known))
    coding = ", ".join(map(quote, named[:12])) + ", ..." * (len(named) > 12)
    return causes, failed, (coding or "none") + f"; unknown in {unknown:,} row{'s' * (unknown > 1)}" * bool(unknown)
