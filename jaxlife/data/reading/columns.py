"""Deciding which column is what, and asking when more than one answer is reasonable."""

from collections.abc import Collection, Mapping

from jaxlife.data.reading.cells import Column, Table
from jaxlife.data.reading.errors import ReadError, listing, option, quote
from jaxlife.data.reading.events import status_evidence
from jaxlife.data.reading.names import is_label, mentions_status, role_of, same_name, words
from jaxlife.data.reading.numbers import is_numeric

NONE = "none"  # as an option's value: no column has this role
STATUS_ROLES = ("event", "censored", "censored?")
_STACK = " If failures and suspensions stand side by side, stack them in one column, with a status beside it."
_CONFLICTS = (
    ("time", "lower"),
    ("time", "upper"),
    *((status, other) for status in STATUS_ROLES for other in ("lower", "upper", "removed")),
    *(("removed", other) for other in ("lower", "upper", "count", "entry")),
    ("event", "censored"),
)


def _labels(columns: list[Column]) -> str:
    return listing([column.label for column in columns])


def choose_columns(table: Table, options: Mapping[str, str | int], taken: Collection[Column] = ()) -> dict[str, Column]:
    """The column for each role. `options` holds the roles that the user has settled, and `taken` have other uses."""
    named = {role: find_column(table, role, value) for role, value in options.items()}
    chosen = {role: column for role, column in named.items() if column is not None}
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

    for role, columns in _candidates(free, closed, chosen).items():
        if len(columns) > 1:
            if role == "event":
                _refuse_statuses(columns)
            key = columns[0].key if columns[0].name != columns[1].name else columns[0].number
            raise ReadError(
                f"Several columns could be the {role}: {_labels(columns)}. Choose one, as in {option(role, key)}."
                + (_STACK if role == "time" else "")
            )
        chosen[role if role != "event" else _status_role(columns[0])] = columns[0]

    free = [column for column in free if column not in chosen.values()]
    _check_start(free, closed, chosen)
    if not chosen.keys() & {"time", "lower", "upper"}:
        chosen["time"] = _only_column(table, free)
        free.remove(chosen["time"])
    if "event" not in closed and not chosen.keys() & {*STATUS_ROLES, "lower", "upper", "removed"}:
        chosen |= _unnamed_status(free)
    _check_layout(chosen)
    return chosen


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
        role = role_of(column.name)
        # A plain name holds even if the cells are not numbers: they are then reported, not ignored.
        if role is not None and (role not in ("time?", "count?", "start", "r") or is_numeric(column)):
            found.setdefault("event" if role in STATUS_ROLES else role, []).append(column)
    if right := found.pop("r", None):
        found.setdefault("upper" if "lower" in found or "lower" in chosen else "removed", []).extend(right)
    found.pop("start", None)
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
        raise ReadError(
            f"Column {column.label} may be the number of units in each row, or something else. Give "
            f"{option('count', column.key)} or {option('count', NONE)}."
        )


def _status_role(column: Column) -> str:
    return role_of(column.name) or "event"


def _refuse_statuses(columns: list[Column]) -> None:
    role = "censored" if _status_role(columns[0]) == "censored" else "event"
    raise ReadError(
        f"Several columns could say which units failed: {_labels(columns)}. Choose one, as in "
        f"{option(role, columns[0].key)}. If they hold numbers of units, give failures and censored units rows of "
        "their own, under the header 'time,event,count'."
    )


def _check_start(free: list[Column], closed: set[str], chosen: dict[str, Column]) -> None:
    if "entry" in closed or chosen.keys() & {"entry", "lower"}:
        return
    for column in free:
        if role_of(column.name) == "start" and is_numeric(column):
            raise ReadError(
                f"Column {column.label} is ambiguous. Give {option('entry', column.key)} with {option('time')} if it "
                f"is the age at which observation began, {option('lower', column.key)} with {option('upper')} if "
                f"the unit failed between two inspections, or {option('entry', NONE)} to ignore it."
            )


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
    raise ReadError(
        f"No column is named as the time; the columns are {_labels(table.columns)}. Choose it, as in "
        f"{option('time', numeric[0].key if numeric else '')}, or give {option('lower')} and {option('upper')}."
    )


def _unnamed_status(free: list[Column]) -> dict[str, Column]:
    """A status under an unknown name. Ignoring one would turn every censored unit into a failure."""
    evidence = [(column, found) for column in free if (found := status_evidence(column, mentions_status(column.name)))]
    if len(worded := [column for column, found in evidence if found == "words"]) == 1:
        return {"event": worded[0]}
    if evidence:
        column = evidence[0][0]
        values = listing(list(dict.fromkeys(map(quote, column.cells[:200]))), 4)
        raise ReadError(
            f"Column {column.label} ({values}) may say which units failed. Give {option('event', column.key)} if 1 or "
            f"yes means failed, {option('censored', column.key)} if it means censored, or {option('event', NONE)} "
            "to ignore it."
        )
    return {}


def _check_layout(chosen: dict[str, Column]) -> None:
    for pair in _CONFLICTS:
        if set(pair) <= chosen.keys():
            (a, first), (b, second) = ((role.rstrip("?"), chosen[role]) for role in pair)
            counts = f" If it holds numbers of units, give {option('count', first.key)}."
            raise ReadError(
                f"Column {first.label} ({a}) cannot be used with column {second.label} ({b}). The layouts are "
                "time[,event][,count][,entry]; time,removed; and lower,upper[,count][,entry]. Ignore a column, as "
                f"in {option(a, NONE)}." + (counts if a == "event" and b == "lower" else "")
            )
    for role, partner in ("lower", "upper"), ("upper", "lower"):
        if role in chosen and partner not in chosen:
            raise ReadError(
                f"Column {chosen[role].label} is the {role} end of an interval, but no column is the {partner} end. "
                f"Name it with {option(partner)}, or give {option('time')} for exact times."
            )
