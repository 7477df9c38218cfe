"""The columns that have no role. Each is shown to be harmless, or is asked about.

The evidence is in the cells. A name can only clear a column, so one in an unknown language is never passed over.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cell_grid import Cell, Column
from jaxlife.data.reading.errors import NONE, Choice, Question, ReadError, listing, quote
from jaxlife.data.reading.events import contradicts, status_choices, status_evidence
from jaxlife.data.reading.names import (
    PHYSICAL_UNITS,
    UNITS,
    describes_failures,
    is_attribute,
    is_label,
    may_name_counts,
    mentions_status,
    names_one_unit,
)
from jaxlife.data.reading.numbers import is_date, is_missing, is_numeric, parse_numbers
from jaxlife.data.reading.totals import adds_up_the_rows, is_running_count, units_beyond_the_rows, word_under_serials

_SAME_SIZE = 4  # a column whose typical value is within this factor of the times may hold times
_LARGEST_CODE = 9  # of a status or a failure mode
_RESHAPE = "give failures and survivors rows of their own, under the header 'time,event,count'"
_DIFFERENCES = "If it is a running total, replace it with its differences."
_WITH_UNIT = re.compile(r"([\d.,]+)(\s*)([^\W\d]+)\.?")


class Doubt(NamedTuple):
    role: str | None  # the option that would silence it, beside `ignore`
    what: str  # completes "It may ..."
    choices: list[Choice]
    remedy: str = ""  # a sentence, where no option would help


class Leftovers:
    """`arrays` are what was read from the `chosen` columns, and `settled` the roles that the user has given."""

    def __init__(
        self, columns: list[Column], chosen: Mapping[str, Column], arrays: Mapping[str, Any], settled: Collection[str]
    ) -> None:
        self._columns, self._chosen, self._arrays, self._settled = columns, chosen, arrays, set(settled)
        self._failed = arrays["events"] if "events" in arrays else np.isfinite(arrays["upper"])
        self._has_status = bool({"event", "censored", "censored?", "removed", "cause"} & {*chosen, *settled})

    def contradict_the_reading(self) -> bool:
        return any(contradicts(column, self._failed) for column in self._columns)

    def ask(self, ignored: list[str]) -> None:
        """Raise a question about the first column that may matter. `ignored` are those that the user has cleared."""
        self._check_dates()
        doubtful = [(column, found) for column in self._columns if (found := list(self._doubts(column)))]
        if not doubtful:
            return
        (column, doubts), *others = doubtful
        values = listing(list(dict.fromkeys(quote(cell) if cell != "" else "empty" for cell in column.cells[:200])), 4)
        role = doubts[0].role if len(doubts) == 1 and not others and not ignored else None
        way_out = {role: NONE} if role else {"ignore": [*ignored, column.key]}
        may = f"may {', or '.join(doubt.what for doubt in doubts)}"
        if column.fault:  # no role can be given to it
            raise Question(f"{column.fault} That column {may}.", [Choice(way_out, "to ignore it", last_resort=True)])
        choices = [choice for doubt in doubts for choice in doubt.choices]
        further = f"The same doubt holds for {listing([other.label for other, _ in others])}." if others else ""
        raise Question(
            f"Column {column.label} ({values}) {may}.",
            [*choices, Choice(way_out, "to ignore it", last_resort=not choices)],
            " ".join(filter(None, [*(doubt.remedy for doubt in doubts), further])),
            otherwise="Give it a heading such as 'event' or 'count', and values to suit, or delete it.",
        )

    def _check_dates(self) -> None:
        """Between two dates lies a lifetime, which a column of repair times must not stand in for."""
        dates = [column for column in self._columns if _holds_dates(column)]
        if len(dates) > 1 and "time" in self._chosen and "time" not in self._settled:
            time = self._chosen["time"]
            if not _is_time_between(dates, self._arrays.get("times")):
                raise Question(
                    f"The lifetimes may be column {time.label}, or the time between the dates in "
                    f"{listing([column.label for column in dates])}.",
                    [Choice({"time": time.key}, "for the first")],
                    "For the second, add a column of the end minus the start, in days, and name it 'time'.",
                )

    def _doubts(self, column: Column) -> Iterator[Doubt]:
        numbers = _numbers(column)
        if _holds_several_units(column):
            yield Doubt(None, "give the times different units", [], "If it does, convert them to one.")
            return
        if not self._has_status and (row := word_under_serials(column)) is not None:
            remedy = "If it does, delete that row."
            yield Doubt(None, f"mark a summary in row {column.rows[row]}, and not a unit", [], remedy)
        if self._may_be_status(column, numbers):
            yield Doubt("event", "say which units failed", status_choices(column))
        if column.fault and column.unsaved and not self._has("count"):
            raise ReadError(column.fault)
        if numbers is None or is_attribute(column.name) or _numbers_the_rows(column, numbers):
            return
        if beyond := units_beyond_the_rows(numbers, self._arrays):
            remedy = f"If they are, add a row for those {beyond:,} survivors, under the header 'time,event,count'."
            yield Doubt(None, f"be the numbers at risk, {beyond:,} more than the rows hold", [], remedy)
        if not (_are_counts(numbers) and is_running_count(column.name, numbers, self._arrays)):
            yield from self._as_counts(column, numbers)
            yield from self._as_times(column, numbers)
        elif beyond is None:
            yield from self._as_running_count(numbers)

    def _has(self, *roles: str) -> bool:
        return any(role in self._chosen or role in self._settled for role in roles)

    def _may_be_status(self, column: Column, numbers: NDArray[np.float64] | None) -> bool:
        if self._has_status:  # a second opinion that differs
            guessed = not self._settled & {"event", "censored", "cause", "removed"}
            in_words = status_evidence(column) == "words" and contradicts(column, self._failed)
            return guessed and (in_words or self._describes_the_survivors(column))
        if "events" in self._arrays and status_evidence(column, mentions_status(column.name)):
            return True
        if not self._failed.all():  # pluses or open ends have said it
            return contradicts(column, self._failed)
        cells = column.cells.tolist()
        empty = np.isnan(numbers) if numbers is not None else np.array(list(map(is_missing, cells)))
        if empty.any():
            return not empty.all()
        if numbers is not None:
            codes = (numbers == np.round(numbers)).all() and np.abs(numbers).max() <= _LARGEST_CODE
            marked = codes or (numbers == 0).any()  # as the cost of a repair is, where there was none
            return bool(marked and np.ptp(numbers) and not _numbers_the_rows(column, numbers))
        distinct = {str(cell).strip().casefold() for cell in cells}
        serial = len(distinct) == len(cells) and (is_label(column.name) or all(re.search(r"\d", x) for x in distinct))
        return len(distinct) > 1 and not serial and not _holds_dates(column)

    def _describes_the_survivors(self, column: Column) -> bool:
        """Whether something that only a failure has is filled in for just the units that were read as censored."""
        if not describes_failures(column.name) or self._failed.all():
            return False
        return bool((np.array(list(map(is_missing, column.cells.tolist()))) == self._failed).all())

    def _may_be_counts(self, numbers: NDArray[np.float64]) -> bool:
        one_each = any(names_one_unit(one.name) and _all_differ(one) for one in self._columns)
        return not (self._has("count", "removed") or one_each) and _are_counts(numbers) and bool((numbers > 1).any())

    def _may_be_totals(self, numbers: NDArray[np.float64]) -> bool:
        if self._has_status or "counts" not in self._arrays or not self._failed.all():
            return False
        return _are_counts(numbers) and not (numbers < self._arrays["counts"]).any()

    def _as_counts(self, column: Column, numbers: NDArray[np.float64]) -> Iterator[Doubt]:
        if self._may_be_counts(numbers):
            rising = numbers.size > 2 and (np.diff(numbers) >= 0).all() and np.ptp(numbers)
            counts = Choice({"count": column.key}, "if it counts the units of that row alone")
            yield Doubt("count", "be the number of units in each row", [counts], _DIFFERENCES if rising else "")
        elif self._may_be_totals(numbers):
            remedy = f"If it is, {_RESHAPE}."
            yield Doubt("event", "be the number of units on test, of which the count failed", [], remedy)

    def _as_running_count(self, numbers: NDArray[np.float64]) -> Iterator[Doubt]:
        """No option reads one."""
        may_matter = self._may_be_counts(numbers) or self._may_be_totals(numbers)
        if may_matter and not adds_up_the_rows(numbers, self._failed, self._arrays):
            remedy = _DIFFERENCES if numbers[-1] > numbers[0] else f"If it is, {_RESHAPE}."
            yield Doubt(None, "be a running count of units that the rows leave out", [], remedy)

    def _as_times(self, column: Column, numbers: NDArray[np.float64]) -> Iterator[Doubt]:
        if "times" not in self._arrays or self._has("entry", "lower", "removed"):
            return
        times, known, time = self._arrays["times"], ~np.isnan(numbers), self._chosen["time"].key
        if not (positive := known & (numbers > 0) & (times > 0)).any() or (numbers[known] == times[known]).all():
            return
        if not 1 / _SAME_SIZE <= np.median(numbers[positive] / times[positive]) <= _SAME_SIZE:
            return
        between = "if units failed between the two"
        if (numbers[known] <= times[known]).all():
            entry = Choice({"entry": column.key}, "if observation began then")
            ends = Choice({"lower": column.key, "upper": time}, between)
            yield Doubt("entry", "say when each unit was last seen working", [ends, entry])
        elif (numbers[known] >= times[known]).all():
            ends = Choice({"lower": time, "upper": column.key}, between)
            yield Doubt("entry", "say when each unit was next seen", [ends])
        if not self._has_status and self._failed.all():
            yield Doubt("event", "hold the times of the survivors", [], f"If they are survivors, {_RESHAPE}.")


def _numbers(column: Column) -> NDArray[np.float64] | None:
    """Under whichever decimal mark reads them; a doubt about that does not change their size by enough to matter."""
    if column.fault:
        return None
    if any(_without_unit(cell) is not cell for cell in column.cells[:200].tolist()):
        column = column.with_cells(list(map(_without_unit, column.cells.tolist())))
    if not is_numeric(column):
        return None
    for decimal in None, ".", ",":
        try:
            return parse_numbers([column], decimal, doubt_points=False)[0][0].values
        except ReadError:
            continue
    cells = np.array([cell if is_numeric(column.with_cells([cell])) else "" for cell in column.cells[:200]], object)
    return (
        None if len(cells) < len(column.cells) or (cells == column.cells).all() else _numbers(column.with_cells(cells))
    )


def _without_unit(cell: Cell) -> Cell:
    """`12 pcs` and `300h` as numbers. `12A` is a serial number, and `170 C` a condition."""
    match = _WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if match and (match[3] in UNITS or (match[2] and match[3].casefold() not in PHYSICAL_UNITS)):
        return match[1]
    return cell


def _holds_several_units(column: Column) -> bool:
    """Of time. `S` and `D` alone are more likely a status."""
    if column.cells.dtype != object or str(column.cells[0]).strip().casefold() not in UNITS:
        return False
    distinct = {str(cell).strip().casefold() for cell in set(column.cells.tolist())} - {""}
    return distinct <= UNITS and len({unit.removesuffix("s") for unit in distinct}) > 1 and distinct != {"s", "d"}


def _are_counts(numbers: NDArray[np.float64]) -> bool:
    """An empty cell often stands for one unit."""
    filled = numbers[~np.isnan(numbers)]
    return bool(filled.size and ((filled >= 0) & (filled == np.round(filled))).all() and np.isfinite(filled).all())


def _all_differ(column: Column) -> bool:
    return len(set(column.cells.tolist())) == len(column.cells)


def _numbers_the_rows(column: Column, numbers: NDArray[np.float64]) -> bool:
    """1, 2, 3 may be counts too, so under an unknown name it takes the first column or a longer run."""
    if is_label(column.name) and (not may_name_counts(column.name) or (np.diff(numbers) == 1).all()):
        return True
    return (
        numbers.size > (2 if column.number == 1 else 4) and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())
    )


def _holds_dates(column: Column) -> bool:
    filled = [cell for cell in column.cells[:200].tolist() if not is_missing(cell)]
    return bool(filled) and all(map(is_date, filled))


def _is_time_between(dates: list[Column], times: NDArray[np.float64] | None) -> bool:
    """Whether the times are the span between two columns of ISO dates, in hours, days, weeks, months or years."""
    try:
        cells = ([str(cell).strip() or "NaT" for cell in column.cells.tolist()] for column in dates[:6])
        days = [(np.array(one, "datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D") for one in cells]
    except ValueError:
        return False
    spans = [end - start for start in days for end in days if end is not start]
    return times is not None and any(
        np.isfinite(span).any() and not (np.abs(span - times * unit) > max(unit, 1.0) + 0.02 * span).any()
        for span in spans
        for unit in (1 / 24, 1, 7, 30.44, 365.25)
    )
