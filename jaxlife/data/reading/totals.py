"""Rows and columns that add the units up, and would pass for further units."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cell_grid import Column
from jaxlife.data.reading.errors import ReadError
from jaxlife.data.reading.names import names_running_count, vocabulary, words

_FOOT = 10  # the rows in which a summary is looked for
_SUMMARIES = vocabulary("total totals sum mean average avg median mtbf mttf summe gesamt")
_STILL_WORKING = vocabulary("survived surviving survivor survivors alive running unfailed")
_BY_CHANCE = 7  # counts at so few times may happen to fall as numbers at risk do, as 5, 4, 3 does


def refuse_summary(columns: list[Column]) -> None:
    """Refuse a row at the foot of a table that calls itself a summary."""
    for column in columns:
        for position in range(max(len(column.cells) - _FOOT, 0), len(column.cells)):
            label = str(column.cells[position]).strip(" :").casefold().removeprefix("grand ")
            if label in _SUMMARIES and column.cells[position] not in column.cells[:position].tolist():
                raise ReadError(f"{column.show(position)} marks a summary, not a unit. Delete the row.")


def word_under_serials(column: Column) -> int | None:
    """The first row at the foot whose label has no digit, if those above are serial numbers."""
    if column.cells.dtype != object:
        return None
    cells = column.cells.tolist()
    position = next((i for i, cell in enumerate(cells) if not re.search(r"\d", str(cell))), 0)
    is_foot = position >= max(2, len(cells) - _FOOT) and len(set(cells[:position])) == position
    return position if is_foot and words(str(cells[position])) else None


def refuse_running_survivors(name: str, failures: NDArray[np.float64], survivors: NDArray[np.float64]) -> None:
    """Refuse the numbers still on test in place of those that left it. The first fall by at least the failures."""
    falls, failed = -np.diff(survivors), failures[1:]
    by_name = _STILL_WORKING.intersection(words(name)) and (falls >= failed).all()
    if failed.any() and (by_name or (failed.size > 1 and (falls == failed).all())):
        raise ReadError(
            f"Column {name} falls as units fail, so it may count the same survivors in every row. Give each unit "
            "once, under the header 'time,event,count': the failures at each time, and survivors when last seen."
        )


def units_beyond_the_rows(numbers: NDArray[np.float64], arrays: Mapping[str, Any]) -> int | None:
    """How many more units some numbers count than the rows do, if they are those at risk at each time."""
    if "times" not in arrays or "entry" in arrays or "removed" in arrays:
        return None
    times, rows = np.unique(arrays["times"], return_inverse=True)
    leaving = np.bincount(rows, arrays.get("counts"))
    at_risk = np.cumsum(leaving[::-1])[::-1]
    for remaining in at_risk, at_risk - leaving:  # counted before each time, or after it
        beyond = numbers - remaining[rows]
        if times.size > 2 and beyond[0] >= 0 and (beyond == beyond[0]).all() and np.ptp(numbers):
            return int(beyond[0])
    return None


def is_running_count(name: str, numbers: NDArray[np.float64], arrays: Mapping[str, Any]) -> bool:
    """Whether the heading or the cells show that each number counts the units of other rows too."""
    if names_running_count(name):
        return True
    return units_beyond_the_rows(numbers, arrays) is not None and np.unique(arrays["times"]).size > _BY_CHANCE


def adds_up_the_rows(numbers: NDArray[np.float64], failed: NDArray[np.bool_], arrays: Mapping[str, Any]) -> bool:
    """Whether some numbers are the running total of the units that were read, or of their failures."""
    counts = arrays.get("counts", np.ones(failed.size))
    return any(np.array_equal(numbers, np.cumsum(part)) for part in (counts, counts * failed))
