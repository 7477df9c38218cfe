"""Deciding which column is what, and asking when more than one answer is reasonable."""

from collections.abc import Collection, Mapping

from jaxlife.data.reading.cell_grid import Column, Table
from jaxlife.data.reading.errors import NONE, Choice, Question, ReadError, listing, option
from jaxlife.data.reading.events import status_evidence
from jaxlife.data.reading.names import STATUS_ROLES, is_label, role_of, same_name, side_of, words
from jaxlife.data.reading.numbers import is_date, is_numeric

_MOST_CHOICES = 6
_LAYOUTS = "The layouts are time[,event][,count][,entry]; time,removed; and lower,upper[,event][,count][,entry]."
_STACK = "If failures and suspensions stand side by side, stack them in one column, with a status beside it."
_CONFLICTS = (
    ("time", "lower"),
    ("time", "upper"),
    *((status, "removed") for status in STATUS_ROLES),
    *(("removed", other) for other in ("lower", "upper", "count", "entry")),
    ("event", "censored"),
)


def _labels(columns: list[Column]) -> str:
    return listing([column.label for column in columns])


def choose_columns(table: Table, options: Mapping[str, str | int], taken: Collection[Column] = ()) -> dict[str, Column]:
    """The column for each role. `options` holds the roles that the user has settled, and `taken` have other uses."""
    named = {role: find_column(table, role, value) for role, value in options.items()}
    chosen = {role: column for role, column in named.items() if column is not None}
    if {"lower", "upper"} <= chosen.keys() and chosen.get("time") in (chosen["lower"], chosen["upper"]):
        del chosen["time"]  # it was chosen as the time, and has turned out to be an end
    for role, column in chosen.items():
        if (other := next(r for r, c in chosen.items() if c is column)) != role:
            raise ReadError(f"{option(other, column.key)} and {option(role, column.key)} name one column. Drop one.")
    free = [column for column in table.columns if column not in chosen.values() and column not in taken]
    closed = set(options)
    if closed & {"event", "censored"}:
        closed |= set(STATUS_ROLES)
    if "time" in chosen:
        closed |= {"lower", "upper"}
    if chosen.keys() & {"lower", "upper"}:
        closed.add("time")

    alone = len(table.columns) == 1 and free and "time" not in closed
    if alone and side_of(free[0].name) == "failed" and not _is_binary(free[0]):
        return {"time": free[0]}
    for role, columns in _candidates(free, closed, chosen).items():
        if len(columns) > 1:
            if role == "event":
                _refuse_statuses(columns)
            raise Question(
                f"Several columns could be the {role}: {_labels(columns)}.",
                [Choice({role: _unique_key(column, columns)}) for column in columns[:_MOST_CHOICES]],
                _STACK if role == "time" else "",
                otherwise=f"None of them reads as it stands; correct one, or name another with {option(role)}.",
            )
        chosen[role if role != "event" else _status_role(columns[0])] = columns[0]

    free = [column for column in free if column not in chosen.values()]
    _check_start(free, closed, chosen)
    if not chosen.keys() & {"time", "lower", "upper"}:
        chosen["time"] = _only_column(table, free)
        free.remove(chosen["time"])
    if "event" not in closed and not chosen.keys() & {*STATUS_ROLES, "removed"}:
        chosen |= _unnamed_status(free)
    _take_last_inspection(free, options, chosen)
    _check_layout(chosen)
    return chosen


def _is_binary(column: Column) -> bool:
    return set(map(str, column.cells.tolist())) <= {"0", "1", "0.0", "1.0"}


def _unique_key(column: Column, among: list[Column]) -> str:
    return column.key if sum(other.name == column.name for other in among) == 1 else str(column.number)


def _take_last_inspection(free: list[Column], options: Collection[str], chosen: dict[str, Column]) -> None:
    """A unit that was working when last inspected failed between then and its time, as in Weibull++."""
    found = [column for column in free if role_of(column.name) == "last" and is_numeric(column)]
    if (
        len(found) == 1
        and "time" in chosen
        and chosen.keys() & set(STATUS_ROLES)
        and not {"lower", "entry"} & {*options}
    ):
        chosen["lower"], chosen["upper"] = found[0], chosen.pop("time")
        free.remove(found[0])


def find_column(table: Table, role: str, value: str | int) -> Column | None:
    """The column that an option names, by its name or its number from 1."""
    columns, text = table.columns, str(value).strip()
    matches = []
    if isinstance(value, str):
        matches = [c for c in columns if text and c.name == text] or [c for c in columns if same_name(text, c.name)]
    matches = matches or [column for column in columns if str(column.number) == text]
    if len(matches) > 1:
        raise ReadError(
            f"{option(role, text)} matches columns {listing([str(column.number) for column in matches])}. "
            f"Give a number, as in {option(role, matches[0].number)}."
        )
    if not matches and text.casefold() != NONE:
        raise ReadError(
            f"{option(role, text)} matches no column. The columns are {_labels(columns)}; give a name, or a number "
            "counted from 1." + (" For one entry time, add a column that holds it." if role == "entry" else "")
        )
    return matches[0] if matches else None


def _candidates(free: list[Column], closed: set[str], chosen: dict[str, Column]) -> dict[str, list[Column]]:
    """The columns whose names suggest each open role, with all kinds of status under `event`."""
    found: dict[str, list[Column]] = {}
    for column in free:
        role = column.role or role_of(column.name)
        # A plain name holds even if the cells are not numbers: they are then reported, not ignored.
        if role is not None and (role not in ("time?", "count?", "start", "r") or is_numeric(column)):
            found.setdefault("event" if role in STATUS_ROLES else role, []).append(column)
    if right := found.pop("r", None):
        found.setdefault("upper" if "lower" in found or "lower" in chosen else "removed", []).extend(right)
    found.pop("start", None)
    found.pop("last", None)
    for column in found.pop("events", []):  # beside a status, or above 1, it is a number of units
        counts = "event" in found or not _is_binary(column)
        found.setdefault(
            "count" if is_numeric(column) and (counts or chosen.keys() & set(STATUS_ROLES)) else "event", []
        ).append(column)
    weak_times, weak_counts = found.pop("time?", []), found.pop("count?", [])
    if "time" in found:
        numeric = [column for column in found["time"] if is_numeric(column)]
        found["time"] = numeric or found["time"]
    elif weak_times and not (found.keys() | chosen.keys()) & {"lower", "upper"}:
        found["time"] = weak_times
    if weak_counts and "count" not in found and "count" not in closed:
        found["count"] = weak_counts
        for column in weak_counts:
            _check_counts(column)
    return {role: columns for role, columns in found.items() if role not in closed}


def _check_counts(column: Column) -> None:
    """`n` may number the rows or repeat the sample size, and `Number of repairs` counts something else."""
    head = column.cells[:200].tolist()
    plain = set(words(column.name)) <= {"n", "number", "num", "units"}
    if set(words(column.name)) - {"number", "no", "num"} in ({"of", "units"}, {"of", "items"}):
        return
    if not plain or (len(set(head)) in (1, len(head)) and not set(head) <= {"1", 1.0}):
        raise Question(
            f"Column {column.label} may be the number of units in each row, or something else.",
            [Choice({"count": column.key}), Choice({"count": NONE})],
        )


def _status_role(column: Column) -> str:
    role = column.role or role_of(column.name)
    return role if role in STATUS_ROLES else "event"


def _refuse_statuses(columns: list[Column]) -> None:
    roles = ("censored" if _status_role(column) == "censored" else "event" for column in columns)
    raise Question(
        f"Several columns could say which units failed: {_labels(columns)}.",
        [
            Choice({role: _unique_key(column, columns)})
            for role, column in zip(roles, columns[:_MOST_CHOICES], strict=False)
        ],
        "If they hold numbers of units, give failures and censored units rows of their own, under the header "
        "'time,event,count'.",
    )


def _check_start(free: list[Column], closed: set[str], chosen: dict[str, Column]) -> None:
    if "entry" in closed or chosen.keys() & {"entry", "lower"}:
        return
    for column in free:
        if role_of(column.name) == "start" and is_numeric(column):
            named = [chosen[role] for role in ("time", "upper") if role in chosen]
            ends = named or [one for one in free if one is not column and is_numeric(one) and not is_label(one.name)]
            end = ends[0].key if len(ends) == 1 else ""
            choices = [
                Choice({"entry": column.key, "time": end}, "if it is the age at which observation began"),
                Choice({"lower": column.key, "upper": end}, "if the unit failed between two inspections"),
                Choice({"entry": NONE}, "to ignore it"),
            ]
            raise Question(f"Column {column.label} is ambiguous.", choices, otherwise=_LAYOUTS)


def _only_column(table: Table, free: list[Column]) -> Column:
    """The time column of a table in which no name says which it is."""
    if len(table.columns) == 1 and free:
        return free[0]
    numeric = [column for column in free if is_numeric(column)]
    if not table.has_header:
        if len(numeric) == 1 and len(free) == 2 and any(status_evidence(column) == "words" for column in free):
            return numeric[0]
        raise ReadError(
            f"The data have {len(table.columns)} columns and no header. Add one such as 'time,event', or choose "
            f"columns by number, as in {option('time', 1)} and {option('event', 2)}. Put a plain list of times on "
            f"one line or one to a line, with {option('decimal', ',')} if it has decimal commas."
        )
    numeric = [column for column in numeric if not is_label(column.name)]
    if len(numeric) == 1 and all(column is numeric[0] or is_label(column.name) for column in free):
        return numeric[0]
    dates = [column for column in free if any(map(is_date, column.cells[:200].tolist()))]
    raise Question(
        f"No column is named as the time; the columns are {_labels(table.columns)}.",
        [
            *(Choice({"time": _unique_key(column, numeric)}) for column in numeric[:_MOST_CHOICES]),
            *[Choice({"lower": "", "upper": ""})] * (len(numeric) > 1),
        ],
        f"Dates, as in {_labels(dates)}, are not lifetimes: add a column 'time' of each unit's end minus its start, "
        "and a column 'event' that says whether it failed then." * bool(dates),
        otherwise="" if dates else _LAYOUTS,
    )


def _unnamed_status(free: list[Column]) -> dict[str, Column]:
    """A status under an unknown name, whose words leave no doubt."""
    worded = [column for column in free if status_evidence(column) == "words"]
    return {"event": worded[0]} if len(worded) == 1 else {}


def _check_layout(chosen: dict[str, Column]) -> None:
    for pair in _CONFLICTS:
        if set(pair) <= chosen.keys():
            (a, first), (b, second) = ((role.rstrip("?"), chosen[role]) for role in pair)
            both = {b: second.key, "upper" if b == "lower" else "lower": first.key}
            choices = [Choice(both, "if they are the ends of an interval")] * (
                a == "time" and len({"lower", "upper"} & {*chosen}) == 1
            )
            choices += [Choice({role: NONE}, f"to ignore {one.label}") for role, one in ((a, first), (b, second))]
            doubt = f"Column {first.label} ({a}) cannot be used with column {second.label} ({b})."
            raise Question(doubt, choices, _LAYOUTS)
    for role, partner in ("lower", "upper"), ("upper", "lower"):
        if role in chosen and partner not in chosen:
            raise ReadError(
                f"Column {chosen[role].label} is the {role} end of an interval, but no column is the {partner} end. "
                f"Name it with {option(partner)}, or give {option('time')} for exact times."
            )
