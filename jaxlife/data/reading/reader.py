"""`read_table` and `read_sample`: from a source to checked columns and an account of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.kinds import Kinds
from jaxlife.data.reading import sources
from jaxlife.data.reading.cell_grid import Column, Table
from jaxlife.data.reading.column_roles import choose_columns, find_column
from jaxlife.data.reading.covariate_columns import check_filled, covariate_columns, covariate_values, parse_causes
from jaxlife.data.reading.delimited import read_text
from jaxlife.data.reading.errors import NONE, Choice, Question, ReadError, listing, option, quote
from jaxlife.data.reading.events import FailureValue, Kind, check_legends, check_not_status, parse_events
from jaxlife.data.reading.names import STATUS_ROLES, axis_name, unit_in
from jaxlife.data.reading.numbers import DecimalDoubt, is_numeric, parse_numbers
from jaxlife.data.reading.reshaping import stack_sides
from jaxlife.data.reading.row_filter import rows_where
from jaxlife.data.reading.spreadsheets import read_object, read_workbook
from jaxlife.data.reading.totals import refuse_summary
from jaxlife.data.reading.unassigned_columns import Leftovers
from jaxlife.data.reading.values import check_values

if TYPE_CHECKING:
    from jaxlife.data.sample import Sample

_ROLES = ("time", "lower", "upper", "event", "censored", "removed", "count", "entry")
_ARRAYS = ("times", "events", "lower", "upper", "counts", "entry", "removed", "causes")
_LOOK_AHEAD = 2  # a suggestion may lead to so many further questions before it has to give a reading


@dataclass(frozen=True, eq=False)
class Reading:
    """What was read from a file: its values, in the file's order, and where each came from.

    Attributes:
        source: The path, or a few words for a source that has none.
        columns: For each role in use (`time`, `event`, ...), its column's name, or its number if it has no name.
        ignored: The other columns.
        notes: How the status was coded, the decimal mark if a comma, and any rows skipped as titles or comments.
        units: The number of units: the sum of the four numbers that follow.
        failures: Units whose time of failure is known exactly.
        right_censored: Units last seen working, with the removals of a progressive test.
        left_censored: Units found failed at their first inspection.
        interval_censored: Units that failed between two inspections.
        times, events: The times and whether each is a failure; None for interval data.
        lower, upper: The ends of the intervals, 0 and infinity where open; None for other data.
        counts, entry, removed, covariates, causes: None unless there is such a column.
        time_name: What to call the times on an axis, if the header says.
    """

    source: str
    columns: dict[str, str]
    ignored: tuple[str, ...]
    notes: tuple[str, ...]
    units: int
    failures: int
    right_censored: int
    left_censored: int
    interval_censored: int
    times: NDArray[np.float64] | None = None
    events: NDArray[np.bool_] | None = None
    lower: NDArray[np.float64] | None = None
    upper: NDArray[np.float64] | None = None
    counts: NDArray[np.int64] | None = None
    entry: NDArray[np.float64] | None = None
    removed: NDArray[np.int64] | None = None
    covariates: dict[str, NDArray[Any]] | None = None
    causes: NDArray[Any] | None = None
    time_name: str | None = None

    @property
    def censored(self) -> int:
        """The number of units censored in any way."""
        return self.units - self.failures

    def describe(self) -> str:
        """A few lines that let the user check the reading against what they know of their data."""
        kinds = {"right": self.right_censored, "left": self.left_censored, "interval": self.interval_censored}
        censored = ", ".join(f"{number:,} {kind}-censored" for kind, number in kinds.items() if number)
        lines = [
            f"Read {_several(self.units, 'unit')} from {self.source}: {_several(self.failures, 'failure')}, "
            f"{censored or '0 censored'}",
            "Columns: " + ", ".join(f"{role} = {quote(name)}" for role, name in self.columns.items()),
        ]
        if self.ignored:
            lines.append(f"Ignored: {listing([quote(name) for name in self.ignored])}")
        return "\n".join([*lines, *self.notes])

    def sample(self) -> Sample:
        """The data as a `Sample`."""
        from jaxlife.data.sample import with_time_named

        return with_time_named(self._unnamed_sample(), self.time_name)

    def split(self, covariate: str) -> dict[str, Reading]:
        """A reading for each value of a covariate, in order."""
        assert self.covariates is not None
        values, groups = self.covariates[covariate], {}
        others = {name: column for name, column in self.covariates.items() if name != covariate}
        for value in sorted(set(values.tolist())):
            rows = values == value
            arrays = {name: column[rows] for name in _ARRAYS if (column := getattr(self, name)) is not None}
            covariates = {name: column[rows] for name, column in others.items()} or None
            label = value if isinstance(value, str) else f"{value:.15g}"
            groups[label] = replace(self, **arrays, **_tally(arrays), covariates=covariates)
        return groups

    def _unnamed_sample(self) -> Sample:
        from jaxlife.data.sample import Sample

        further = {"covariates": self.covariates, "causes": self.causes}
        if self.lower is not None and self.upper is not None:
            return Sample.interval(self.lower, self.upper, counts=self.counts, entry=self.entry, **further)
        assert self.times is not None
        if self.removed is not None:
            return Sample.progressive(self.times, self.removed, **further)
        return Sample(self.times, events=self.events, counts=self.counts, entry=self.entry, **further)


def _several(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def read_table(
    source: Any,
    *,
    time: str | int | None = None,
    event: str | int | None = None,
    censored: str | int | None = None,
    count: str | int | None = None,
    entry: str | int | None = None,
    lower: str | int | None = None,
    upper: str | int | None = None,
    removed: str | int | None = None,
    covariates: Iterable[str | int] | str | None = None,
    cause: str | int | None = None,
    failure_value: FailureValue | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: Iterable[str | int] | str | None = None,
    where: Mapping[str | int, Any] | None = None,
) -> Reading:
    """Read lifetime data as `read_sample` does, and keep the account of what was read.

    >>> print(read_table("Hours;State\\n12,5;F\\n20;S").describe())
    Read 2 units from the text: 1 failure, 1 right-censored
    Columns: time = 'Hours', event = 'State'
    Status: 'F' = failed; 'S' = censored
    Decimal mark: comma
    """
    if decimal not in (None, ".", ","):
        raise ReadError(f"{option('decimal', decimal)} is not a decimal mark. Give '.' or ','.")
    values = (time, lower, upper, event, censored, removed, count, entry)
    options: dict[str, Any] = {role: value for role, value in zip(_ROLES, values, strict=True) if value is not None}
    given = [str(value) for value in options.values() if str(value).casefold() != NONE]
    name, table = _open(source, given, decimal, encoding, sheet)
    table = table if where is None else rows_where(table, where)
    ignored = [ignore] if isinstance(ignore, str | int) else list(ignore or ())
    options |= {
        "where": list(where or ()),
        "covariates": covariates,
        "cause": cause,
        "failure_value": failure_value,
        "ignore": ignored,
    }
    try:
        return _interpret(name, table, options, decimal)[0]
    except Question as question:
        raise question.among([one for one in question.choices if _works(one, table, options, decimal)]) from None


def _works(choice: Choice, table: Table, options: Mapping[str, Any], decimal: str | None, depth: int = 0) -> bool:
    """Whether a choice leads to a reading that no other column contradicts."""
    if "" in choice.options.values():
        return True
    if all(options.get(name) in (value, [value]) for name, value in choice.options.items()):
        return False  # they have been given, and the question stands
    options = {**options, **choice.options}
    try:
        return not _interpret("", table, options, decimal)[1].contradict_the_reading()
    except Question as question:
        further = [one for one in question.choices if not one.last_resort]
        return depth >= _LOOK_AHEAD or any(_works(one, table, options, decimal, depth + 1) for one in further)
    except ReadError as error:
        return isinstance(error, DecimalDoubt)


def _interpret(name: str, table: Table, given: Mapping[str, Any], decimal: str | None) -> tuple[Reading, Leftovers]:
    """The reading of a table under some options."""
    options, failure_value = {role: given[role] for role in _ROLES if role in given}, given["failure_value"]

    def other_uses() -> tuple[dict[str, Column], Column | None, list[Column]]:
        described = {} if given["covariates"] is None else covariate_columns(table, given["covariates"])
        of_causes = None if given["cause"] is None else find_column(table, "cause", given["cause"])
        cleared = [find_column(table, "ignore", value) for value in given["ignore"]]
        return described, of_causes, [*described.values(), *filter(None, [of_causes, *cleared])]

    table = stack_sides(table, options, other_uses()[2]) if failure_value is None else table
    described, of_causes, taken = other_uses()
    chosen = choose_columns(table, options, taken)
    if fault := next((column.fault for column in chosen.values() if column.fault), None):
        raise ReadError(fault)
    unused = [column for column in table.columns if column not in chosen.values()]
    ignored = [column for column in unused if column not in (*described.values(), of_causes)]
    refuse_summary(unused)

    status = next((role for role in STATUS_ROLES if role in chosen), None)
    numeric = {role: column for role, column in chosen.items() if role != status}
    for column in described.values():
        check_filled(column)
        if status is None and "event" not in options:
            check_not_status(column)
    measured = {key: column for key, column in described.items() if is_numeric(column)}
    parsed, mark = parse_numbers([*numeric.values(), *measured.values()], decimal, doubt_points=table.delimiter == ";")
    numbers = dict(zip(measured, parsed[len(numeric) :], strict=True))
    further: dict[str, Any] = {"covariates": covariate_values(described, numbers) or None}
    events, notes = None, []
    if status is not None:
        events, coding = parse_events(chosen[status], status, failure_value)
        notes.append(f"Status: {coding}")
        if failure_value is None:
            check_legends(chosen[status], events, table.remarks, [one for one in unused if one not in taken])
    elif failure_value is not None:
        raise ReadError(f"{option('failure_value')} needs a status column. Name one with {option('event')}.")
    elif (
        "time" in chosen
        and "removed" not in chosen
        and of_causes
        and not parsed[list(numeric).index("time")].plus.any()
    ):
        events = np.where(parse_causes(of_causes, None)[1], Kind.FAILED, Kind.RIGHT).astype(np.int8)
        notes.append("Status: no column; a unit without a cause is censored")
    elif "time" in chosen and "removed" not in chosen:
        notes.append("Status: no column; a time is a failure unless a plus follows it")
    if mark == ",":
        notes.append("Decimal mark: comma")

    arrays: dict[str, Any] = check_values(numeric, dict(zip(numeric, parsed, strict=False)), events, not described)
    if of_causes:
        failed = arrays["events"] if "events" in arrays else np.isfinite(arrays["upper"])
        further["causes"], _, coding = parse_causes(of_causes, failed)
        notes.append(f"Causes: {coding}")
    if described:
        kinds = [f"{quote(key)} ({'numbers' if key in measured else 'text'})" for key in described]
        notes.append(f"Covariates: {listing(kinds)}")
    settled = [*options, *["cause"] * bool(of_causes)]
    cleared = [*taken, *(find_column(table, "where", value) for value in given["where"])]
    Leftovers([column for column in unused if column not in cleared], chosen, arrays, settled).ask(
        list(map(str, given["ignore"]))
    )
    keys = {role.rstrip("?"): _name(column) for role, column in chosen.items()}
    reading = Reading(
        source=name,
        columns={role: keys[role] for role in _ROLES if role in keys}
        | ({"cause": _name(of_causes)} if of_causes else {}),
        ignored=tuple(map(_name, ignored)),
        notes=(*notes, *table.notes),
        **_tally(arrays),
        **arrays,
        **further,
        time_name=axis_name(chosen["time"].name) if "time" in chosen else unit_in(chosen["upper"].name),
    )
    return reading, Leftovers(ignored, chosen, arrays, settled)


def read_sample(
    source: Any,
    *,
    time: str | int | None = None,
    event: str | int | None = None,
    censored: str | int | None = None,
    count: str | int | None = None,
    entry: str | int | None = None,
    lower: str | int | None = None,
    upper: str | int | None = None,
    removed: str | int | None = None,
    covariates: Iterable[str | int] | str | None = None,
    cause: str | int | None = None,
    failure_value: FailureValue | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    ignore: Iterable[str | int] | str | None = None,
    where: Mapping[str | int, Any] | None = None,
) -> Sample:
    """Read a sample from a file, a DataFrame or a list of numbers such as `"12 15+ 20"` (plus means censored).

    The layouts are `time[,event][,count][,entry]`, `time,removed` and `lower,upper[,event][,count][,entry]`. Columns
    are recognised by their names. A column option takes a name, a number counted from 1, or `"none"` for no column.

    Args:
        source: A path (CSV, TSV, text or xlsx), `"-"` for standard input, an open file, a DataFrame, a dict of
            columns, or the data themselves as a string or a list.
        time: The column of failure or censoring times.
        event: The column in which 1, true or yes means a failure.
        censored: The column in which 1, true or yes means right-censored.
        count: The column of numbers of units that share a row.
        entry: The column of ages at which observation began (left truncation).
        lower: The column of times last seen working; 0 or empty is left-censored.
        upper: The column of times first seen failed; infinite or empty is right-censored.
        removed: The column of numbers of survivors withdrawn at each failure of a progressive test.
        covariates: The columns that describe the units or their conditions, of numbers or of text.
        cause: The column of the causes of failure, where an empty cell or "unknown" is an unknown one. Without a
            status column, a cell that is empty, 0, or a word such as "suspended" marks a censored unit.
        failure_value: The status, or a list of them, that means a failure. All others are right-censored.
        decimal: `"."` or `","`, where the numbers leave it in doubt. The other may then group thousands.
        encoding: The encoding of a text file, if it is not UTF-8, UTF-16 or Windows-1252.
        sheet: The sheet of a workbook, by name or by number counted from 1.
        ignore: Columns that say nothing of the lifetimes, and are not to be used or asked about.
        where: The rows to read, as a value or a list of values for each of some columns.

    Raises:
        ValueError: If the data are invalid or ambiguous. The message names the row or column and the mend.
    """
    return read_table(
        source,
        time=time,
        event=event,
        censored=censored,
        count=count,
        entry=entry,
        lower=lower,
        upper=upper,
        removed=removed,
        covariates=covariates,
        cause=cause,
        failure_value=failure_value,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        ignore=ignore,
        where=where,
    ).sample()


def _open(
    source: Any, given: list[str], decimal: str | None, encoding: str | None, sheet: str | int | None
) -> tuple[str, Table]:
    content: str | bytes | None = None
    name = f"the {type(source).__name__}"
    if isinstance(source, str | os.PathLike) or hasattr(type(source), "read") or hasattr(source, "fileno"):
        name, content = sources.load(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return name, read_workbook(content, sheet, given)
    if sheet is not None:
        raise ReadError(f"{option('sheet', sheet)} applies only to an .xlsx workbook. Leave it out.")
    if content is None:
        return name, read_object(source)
    return name, read_text(sources.decode(content, encoding), given, decimal)


def _name(column: Column) -> str:
    return column.name or ("the list" if column.row_word == "value" else f"column {column.number}")


def _tally(arrays: dict[str, Any]) -> dict[str, Any]:
    """The numbers of units of each kind."""
    if "times" in arrays:
        kinds = Kinds.of(arrays["times"], arrays["events"])
    else:
        kinds = Kinds.of(arrays["lower"], arrays["lower"] == arrays["upper"], arrays["upper"])
    failures, right, left, interval, _ = map(int, kinds.tally(arrays.get("counts", 1)))
    right += int(np.sum(arrays.get("removed", 0)))
    return {
        "units": failures + right + left + interval,
        "failures": failures,
        "right_censored": right,
        "left_censored": left,
        "interval_censored": interval,
    }
