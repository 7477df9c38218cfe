"""Tables in which failures and suspensions have a column each, and those that no sample can be read from."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cell_grid import Cell, Column, Table
from jaxlife.data.reading.errors import ReadError, listing
from jaxlife.data.reading.names import is_label, is_per_unit, role_of, side_of
from jaxlife.data.reading.numbers import is_missing_number, is_number, is_numeric
from jaxlife.data.reading.totals import refuse_running_survivors


def refuse_warranty_chart(rows: Sequence[Sequence[Cell]]) -> None:
    """Its returns make a triangle: each later shipment has been in the field for one period less."""
    counts = [sum(map(is_number, row)) for row in rows]
    steps = [a - b for a, b in pairwise(counts)]
    start = next((i for i in range(len(counts)) if counts[i] >= 4), len(counts))
    steps = steps[start + (steps[start : start + 1] != [1]) :]  # the header's periods may be numbers too
    if len(steps) >= 2 and set(steps) == {1} and any("" in row or len(row) < len(rows[start]) for row in rows[-1:]):
        last = [is_number(cell) for cell in rows[-1]]
        if sum(last) <= 3 and not all(is_number(cell) for row in rows for cell in row):
            raise ReadError(
                "The table looks like a warranty (Nevada) chart, with a row for each shipment and a column for each "
                "period of returns. Give it a row for each age instead, under the header 'lower,upper,count': the "
                "returns between two ages, and for each shipment its survivors at their present age, with upper empty."
            )


def stack_sides(table: Table, options: Collection[str], taken: Collection[Column]) -> Table:
    """The table with a status column, if it has one column for its failures and one for its suspensions.

    They hold times, or beside a column of times numbers of units. An option for any role but the time forbids it.
    """
    sides = [
        [c for c in table.columns if side_of(c.name) == side and c not in taken] for side in ("failed", "censored")
    ]
    if set(options) - {"time"} or [len(columns) for columns in sides] != [1, 1]:
        return table
    (failures,), (suspensions,) = sides
    others = [column for column in table.columns if column not in (failures, suspensions)]
    if not is_numeric(failures) or failures.fault or suspensions.fault:
        return table
    filled = [np.array([not is_missing_number(cell) for cell in c.cells.tolist()]) for c in (failures, suspensions)]
    if filled[1].any() and not is_numeric(suspensions):
        return table
    named_as_times = "time" in (role_of(failures.name), role_of(suspensions.name))
    roles = {role_of(column.name) for column in others if column not in taken}
    if options or roles & {"time", "time?"}:
        if named_as_times or "count" in roles or _are_flags(failures, suspensions):
            return table
        refuse_running_survivors(suspensions.label, np.nan_to_num(_counts(failures)), _counts(suspensions))
        return _stacked(table, failures, suspensions, filled, "count", "numbers of units")
    if roles & {"event", "censored", "censored?", "lower", "upper"} or _are_flags(suspensions):
        return table
    if (filled[0] & filled[1]).any():
        _check_lists(failures, suspensions, filled, others)
    return _stacked(table, failures, suspensions, filled, "time", "times")


def _counts(column: Column) -> NDArray[np.float64]:
    """Whole numbers, however their thousands are grouped, and NaN for other cells."""
    digits = (re.sub(r"[.,]0$|[.,' ](?=\d{3})", "", str(cell).strip()) for cell in column.cells.tolist())
    return np.array([float(text) if text.isdecimal() else np.nan for text in digits])


def _are_flags(*columns: Column) -> bool:
    """Whether they hold only 0 and 1, and several only one 1 in each row."""
    ones = [np.isin(column.cells.astype(str), ["1", "1.0"]) for column in columns]
    zeros = [np.isin(column.cells.astype(str), ["0", "0.0"]) for column in columns]
    binary = all((one | zero).all() for one, zero in zip(ones, zeros, strict=True))
    return binary and (len(columns) == 1 or bool((np.sum(ones, axis=0) == 1).all()))


def _check_lists(failures: Column, suspensions: Column, filled: list[NDArray[np.bool_]], others: list[Column]) -> None:
    """Two lists side by side share their rows by chance, and each runs from the top without a gap."""
    both = f"Columns {failures.label} and {suspensions.label}"
    mend = "Give each unit a row of its own, under the header 'time,event'."
    if is_per_unit(failures.name, suspensions.name) or any((np.diff(one.astype(int)) > 0).any() for one in filled):
        raise ReadError(f"{both} may be two lists of units, or two times of each unit. {mend}")
    if described := [column.label for column in others if not is_label(column.name)]:
        raise ReadError(f"{both} are two lists of units, so it is unclear whom {listing(described)} describes. {mend}")


def _stacked(
    table: Table, failures: Column, suspensions: Column, filled: list[NDArray[np.bool_]], role: str, held: str
) -> Table:
    rows = np.concatenate([np.flatnonzero(one) for one in filled])
    cells = np.concatenate(
        [c.cells[one].astype(object) for c, one in zip((failures, suspensions), filled, strict=True)]
    )
    status = np.repeat(np.array(["failed", "censored"], object), [one.sum() for one in filled])
    if role == "time" and (lost := ~(filled[0] | filled[1])).any():
        raise ReadError(
            f"{failures.place(int(lost.argmax()))}: neither column has a time. Fill it in, or delete the row."
        )
    name, numbers = f"{failures.name} and {suspensions.name}", failures.rows[rows]
    joined = replace(failures, name=name, cells=cells, rows=numbers, role=role)
    kept = [replace(c, cells=c.cells[rows], rows=numbers) for c in table.columns if c not in (failures, suspensions)]
    note = f"Stacked: {failures.label} and {suspensions.label} hold the {held} of failures and of suspensions"
    columns = [*kept, joined, replace(suspensions, name=name, cells=status, rows=numbers, role="event")]
    return replace(table, columns=columns, notes=(note, *table.notes))
