"""The rules that lifetimes obey, checked here so that a message can name the row of the file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cells import Column, is_blank
from jaxlife.data.reading.errors import ReadError, option
from jaxlife.data.reading.numbers import Numbers

_MOST_UNITS = 10**11  # in one row, so that the total of the longest file fits in 64 bits


def _refuse(column: Column, bad: NDArray[np.bool_], fault: str, mend: str) -> None:
    if bad.any():
        position, others = int(bad.argmax()), int(bad.sum()) - 1
        value = column.cells[position]
        empty = is_blank(value) or value != value
        cell = f"{column.place(position)}: the cell" if empty else column.show(position)
        more = f" (as in {others:,} more row{'s' * (others > 1)})" if others else ""
        raise ReadError(f"{cell} {fault}{more}. {mend}")


def check_values(
    columns: Mapping[str, Column], numbers: Mapping[str, Numbers], events: NDArray[np.bool_] | None, one_test: bool
) -> dict[str, NDArray[Any]]:
    """Valid arrays, under the names of the fields of a `Reading`."""
    for role, column in columns.items():
        values = numbers[role].values
        if role not in ("lower", "upper"):
            mend = "Write 0 for a unit observed from new." if role == "entry" else "Fill it in, or delete the row."
            _refuse(column, np.isnan(values), "has no value", mend)
        if role != "upper":
            _refuse(
                column, np.isinf(values), "is not finite", "For a survivor, give the time it was last seen working."
            )
        if role != "time" or "removed" in columns:
            _refuse(column, numbers[role].plus, "has a plus, which has no meaning in this column", "Remove it.")
        _refuse(column, values < 0, "is negative", "Correct it, or delete the row.")

    arrays = _times(columns, numbers, events) if "time" in columns else _intervals(columns, numbers)
    for role, field in ("count", "counts"), ("removed", "removed"):
        if role in columns:
            values = numbers[role].values
            mend = f"Correct it, or give {option(role, 'none')} if the column is something else."
            _refuse(columns[role], values != np.round(values), "is not a whole number of units", mend)
            _refuse(columns[role], values > _MOST_UNITS, "is too large a number of units", mend)
            arrays[field] = values.astype(np.int64)
    if "counts" in arrays and not arrays["counts"].any():
        raise ReadError(f"There are no units: every count in column {columns['count'].label} is 0.")
    if "removed" in arrays and one_test:
        falls = np.diff(arrays["times"], prepend=0.0) < 0
        mend = "List the failures of a progressive test in the order they happened."
        _refuse(columns["time"], falls, "is earlier than the failure above it", mend)
    if "entry" in columns:
        entry = arrays["entry"] = numbers["entry"].values
        mend = "Entry is the age at which observation began, on the same clock as the other times."
        if "times" in arrays:
            late = np.where(arrays["events"], entry >= arrays["times"], entry > arrays["times"])
            _refuse(columns["entry"], late, "is not before the unit's time", mend)
        else:
            lower, upper = arrays["lower"], arrays["upper"]
            late = (entry >= upper) | ((entry > lower) & (lower > 0))
            _refuse(columns["entry"], late, "is not before the unit's interval", mend)
    return arrays


def _times(
    columns: Mapping[str, Column], numbers: Mapping[str, Numbers], events: NDArray[np.bool_] | None
) -> dict[str, NDArray[Any]]:
    column, times, plus = columns["time"], numbers["time"].values, numbers["time"].plus
    if events is None:
        events = ~plus
    _refuse(column, plus & events, "is marked as censored, but its status is a failure", "Correct one of them.")
    mend = "Give a failure before the first inspection as lower 0 and upper that time; censor a unit that never ran."
    _refuse(column, (times == 0) & events, "is not a positive time", mend)
    return {"times": times, "events": events}


def _intervals(columns: Mapping[str, Column], numbers: Mapping[str, Numbers]) -> dict[str, NDArray[Any]]:
    lower, upper = numbers["lower"].values, numbers["upper"].values
    upper = np.where(np.isnan(upper), np.inf, upper)
    unknown = np.isnan(lower) & np.isinf(upper)  # with a 0 written, it is a suspension at age 0
    lower = np.where(np.isnan(lower), 0.0, lower)
    _refuse(columns["lower"], unknown, "leaves the interval open at both ends", "Give one end, or delete the row.")
    _refuse(columns["upper"], upper == 0, "is not a positive time", "Leave it empty for a unit that has not failed.")
    _refuse(columns["upper"], upper < lower, "is below the lower end", "Correct it, or swap the two.")
    return {"lower": lower, "upper": upper}
