"""Finding the header among titles and notes, and the columns under it."""

import re
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading import sources
from jaxlife.data.reading.cell_grid import Cell, Column, Grid, Table, is_blank
from jaxlife.data.reading.errors import ReadError, listing, quote
from jaxlife.data.reading.names import UNITS, is_one_name, role_of, same_name, words
from jaxlife.data.reading.numbers import is_date, is_missing, is_number, is_numeric
from jaxlife.data.reading.reshaping import refuse_warranty_chart

HEAD_ROWS = 200  # the header is looked for in this many rows
_TIME_ROLES = {"time", "time?", "lower", "upper", "start"}


def _is_damaged_number(text: str) -> bool:
    """Whether a text such as `12a`, `<5` or `300 hours` is more likely a value than a name."""
    return bool(re.match(r"[-<>~≤≥=.,\s]*\d", text)) and not re.search(r"[^\W\d]{7}", text)


def time_positions(row: Sequence[Cell], given: Collection[str]) -> list[int]:
    """The cells of a row that would name a column of times, or one that the options ask for."""
    return [
        position
        for position, cell in enumerate(row)
        if isinstance(cell, str)
        and not _is_damaged_number(cell)
        and (role_of(cell) in _TIME_ROLES or any(same_name(name, cell) for name in given))
    ]


def _filled(row: Sequence[Cell]) -> int:
    return sum(not is_blank(cell) for cell in row)


def _is_units(row: Sequence[Cell]) -> bool:
    """Whether a row holds only units or dashes, as loggers and printed tables have under the header."""
    cells = [str(cell).strip() for cell in row if not is_blank(cell)]
    if not cells or list(row) == ["-"]:
        return False
    return all(
        re.fullmatch(r"[-=_]+|[(\[](?:\D*|.*[a-z].*)[)\]]", cell)
        or (cell[0].isalpha() and set(words(cell)) <= UNITS | {"pcs", "units"} and not re.search(r"\d", cell))
        for cell in cells
    )


def find_header(rows: Sequence[Sequence[Cell]], given: Collection[str]) -> int | None:
    """The index of the header among the first rows, if they have one.

    Each run of rows without numbers offers its most header-like row. The first of those that names a time and has a
    number below that name wins, so that settings such as `Temperature, 170` may stand above the table.
    """

    def merit(index: int, below: Sequence[Cell] = ()) -> tuple[bool, bool, int, int, bool, int]:
        row = rows[index]
        positions = time_positions(row, given)
        numeric = any(p < len(below) and is_number(below[p]) for p in positions)
        roles = sum(role_of(str(cell)) is not None for cell in row)
        # Of two equal rows, a single cell is a title over the header, and a wide one a damaged row under it.
        order = -index if _filled(row) > 1 else index
        return numeric, bool(positions), _filled(row), roles, not _is_units(row), order

    offers: list[tuple[int, Sequence[Cell]]] = []
    run: list[int] = []
    for index, row in enumerate(rows):
        if not any(map(is_number, row)):
            run.append(index)
        elif run:
            # A title such as "Failure times" must not outrank a wider header whose names are unknown.
            wide = [i for i in run if _filled(rows[i]) > 1] if _filled(row) > 1 else run
            offers.append((max(wide or run, key=partial(merit, below=row)), row))
            run = []
    for index, below in offers:
        if merit(index, below)[0] and (_filled(rows[index]) > 1 or _filled(below) == 1):
            return index
    if rows and time_positions(rows[0], given) and _filled(rows[0]) > 1 and not offers:
        return 0  # a header in which some names are numbers, or with no number under it
    if not offers:
        undated = [i for i in run if not any(map(is_date, rows[i]))] or run
        return max(undated, key=lambda i: (*merit(i)[:4], -i)) if len(run) == len(rows) > 0 else None
    best = max((index for index, _ in offers), key=lambda i: (_filled(rows[i]) > 1, *merit(i)[:4], -i))
    return best if best == 0 or not all(is_number(cell) or is_blank(cell) for cell in rows[0]) else None


def find_table(grid: Grid, given: Collection[str], delimiter: str | None = None) -> Table:
    """The table in a grid of cells. `given` holds the column names that the options ask for."""
    if all(map(is_blank, grid.cells)):
        raise ReadError("There are no data: the file is empty.")
    head = grid.head(HEAD_ROWS)
    if not given:
        refuse_warranty_chart(head)
    index = find_header(head, given)
    names = [] if index is None else [f"{c:g}" if isinstance(c, float) else " ".join(c.split()) for c in head[index]]
    notes = []
    first = 0 if index is None else index + 1
    if index is not None:
        _check_above(grid, index, names, given)
        if len(names) == 1 and first < len(head) and _filled(head[first]) > 1 and not time_positions(names, given):
            names = []  # a title over columns that have no names
        if titles := grid.numbers[: index if names else first].tolist():
            notes.append(f"Skipped above the table: {_rows(titles)}")
        if first < len(head) and _is_units(head[first]) and _under_times(head[first], names, given):
            notes.append(f"Skipped under the header: row {grid.numbers[first]}")
            first += 1
    rows = np.arange(first, len(grid))
    comments = _comments(grid, rows)
    if comments:
        notes.append(f"Skipped as comments: {_rows(grid.numbers[comments].tolist())}")
        rows = np.setdiff1d(rows, comments)
    if not rows.size:
        raise ReadError(f"There are no data: nothing follows {quote(', '.join(map(str, head[first - 1])))}.")
    if names and delimiter:
        _check_widths(grid, rows, names, delimiter)

    width = max(len(names), int(grid.widths[rows].max()))
    if width * rows.size > sources.MAX_CELLS:
        raise sources.too_large(f"The table has {rows.size:,} rows and {width:,} columns")
    columns, numbers = [], grid.numbers[rows]
    for position in range(width):
        name = names[position] if position < len(names) else ""
        cells = grid.column(position, rows)
        if name or not all(map(is_blank, cells)):
            columns.append(Column(name, position + 1, cells, numbers))
    for column in columns if delimiter == " " else ():
        _check_spaces(column)
    if len(columns) == 1:  # where a blank row may be a lost value
        cited = grid.numbers[max(first - 1, 0) :]
        if gaps := (cited[:-1][np.diff(cited) > 1] + 1).tolist():
            notes.append(f"Skipped as blank: {_rows(gaps)}")
    skipped = [row for row in (*range(first), *comments[:HEAD_ROWS]) if row != index or not names]
    remarks = tuple(" ".join(map(str, grid.row(row))) for row in skipped)
    return Table(columns, bool(names), tuple(notes), delimiter, remarks)


def _check_spaces(column: Column) -> None:
    """Among columns that wide gaps separate, two may stand only one space apart."""
    if column.name and not is_one_name(column.name) and is_numeric(column):
        for position, cell in enumerate(column.cells.tolist()):
            if re.search(r"\d \d", cell):
                raise ReadError(
                    f"{column.show(position)} may be one number or two. Separate the columns with commas or tabs."
                )


def _under_times(row: Sequence[Cell], names: list[str], given: Collection[str]) -> bool:
    """Whether a row of units is one. `S` beside an empty time is a suspension that has lost its time, not seconds."""
    lone_s = [str(cell).strip().casefold() for cell in row if not is_missing(cell)] in (["s"], ["d"])
    return not lone_s or any(p < len(row) and not is_missing(row[p]) for p in time_positions(names, given))


def _rows(numbers: list[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listing(list(map(str, numbers)))}"


def _check_above(grid: Grid, index: int, names: list[str], given: Collection[str]) -> None:
    """Refuse to pass over data, whether above the header or mistaken for it."""
    positions = time_positions(names, given)
    filled = [name for name in names if name] or [""]
    if not positions and (_is_damaged_number(filled[0]) or is_missing(filled[0])):
        raise ReadError(
            f"Row {grid.numbers[index]}: {quote(filled[0])} is neither a number nor a column name. Correct it, or "
            "add a header such as 'time'."
        )
    for above in range(index):
        row = grid.row(above)
        cells = [cell for cell in row if not is_blank(cell)] or [""]
        setting = str(cells[0]).strip().endswith((":", "=")) or str(cells[0]).lstrip().startswith("#")
        in_line = len(cells) >= len(filled) and any(p < len(row) and is_number(row[p]) for p in positions)
        if all(map(is_number, cells)) or (in_line and not setting):
            raise ReadError(
                f"Row {grid.numbers[above]} looks like data, but stands above what looks like a header in row "
                f"{grid.numbers[index]} ({quote(', '.join(filled))}). Keep one table, with its header on top."
            )


def _comments(grid: Grid, rows: NDArray[np.int64]) -> list[int]:
    """Rows that begin with a hash and a space and hold no number. `#12` is a serial number and `#N/A` an error."""
    firsts = grid.cells[grid.starts[rows]].tolist()
    marked = [i for i, cell in enumerate(firsts) if isinstance(cell, str) and cell[:2] == "# "]
    return [int(rows[i]) for i in marked if not any(map(is_number, grid.row(rows[i])))]


def _check_widths(grid: Grid, rows: NDArray[np.int64], names: list[str], delimiter: str) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    named = max(position for position, name in enumerate(names) if name) + 1
    widths = grid.widths[rows]
    # Between spaces an empty cell leaves no trace, so a short row is as doubtful as a long one.
    for row in rows[widths != len(names) if delimiter == " " else widths > len(names)]:
        cells = grid.row(row)
        if delimiter == " " or not all(map(is_blank, cells[named:])):
            mend = {
                ",": "Put quotes round any value that holds a comma, such as 1,234 or 2,5, and name every column.",
                " ": "Separate the columns with commas or tabs, and name every column.",
            }.get(delimiter, "Name every column, and put quotes round any value that holds the separator.")
            raise ReadError(f"Row {grid.numbers[row]} has {len(cells)} cells, but the header has {len(names)}. {mend}")
