"""Splitting text into cells: CSV and its relatives, aligned columns, and bare lists of numbers."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice, pairwise, repeat

import numpy as np

from jaxlife.data.reading import sources
from jaxlife.data.reading.cell_grid import Column, Grid, Table
from jaxlife.data.reading.errors import ReadError, option, quote
from jaxlife.data.reading.headers import HEAD_ROWS, find_header, find_table, time_positions
from jaxlife.data.reading.names import is_one_name, role_of
from jaxlife.data.reading.numbers import is_number

_WHOLE_LINE = "\x00"  # never in decoded text, so that nothing is split
_WIDE_GAP = "  "
# In order of preference: a comma or a space may also stand inside a number.
_DELIMITERS = ("\t", ";", "|", ",", _WIDE_GAP, " ")
_WORD = re.compile(r'"[^"]*"|\S+(?:\s[(\[][^()\[\]]{0,40}[)\]])?')


def read_text(text: str, given: Collection[str], decimal: str | None) -> Table:
    """The table or list in a text. `given` holds the columns that the options ask for."""
    if text.lstrip()[:1] == "{" or re.match(r"\s*(\[\s*[\[{]|<[?!a-zA-Z])", text):
        raise ReadError("The file looks like JSON, XML or HTML. Save the table as CSV.")
    if declared := re.match(r'"?sep=([^"\w\n])"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's hint
        return find_table(_grid("\n" + text[declared.end() :], declared[1]), given, declared[1])
    title, body = _title(text)
    if not given and (values := _bare_list(body, decimal)):
        if len(values) > sources.MAX_ROWS:
            raise sources.too_large(f"The list has {len(values):,} values")
        column = Column("", 1, np.array(values, dtype=object), np.arange(1, len(values) + 1), "value")
        notes = (f"Skipped above the list: {quote(title)}",) if title else ()
        return Table([column], has_header=False, notes=notes)
    delimiter = _delimiter(text, given, decimal)
    return find_table(_grid(text, delimiter), given, " " if delimiter == _WIDE_GAP else delimiter)


def _grid(text: str, delimiter: str) -> Grid:
    """The cells of a text. Without quotes it can be split all at once, in half the time."""
    if '"' in text or delimiter in (" ", _WIDE_GAP):
        return Grid.from_rows(_split(text, delimiter))
    if (count := text.count(delimiter) + text.count("\n")) > sources.MAX_CELLS:
        raise sources.too_large(f"The table has {count:,} cells")
    lines = text.split("\n")
    widths = np.fromiter(map(str.count, lines, repeat(delimiter)), np.int64, len(lines)) + 1
    filled = np.fromiter(map(bool, map(str.strip, lines, repeat(delimiter + " \t\f\xa0"))), bool, len(lines))
    cells = np.array(lines if delimiter == _WHOLE_LINE else delimiter.join(lines).split(delimiter), dtype=object)
    return Grid(cells, np.flatnonzero(filled) + 1, (np.cumsum(widths) - widths)[filled], widths[filled])


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line on which it begins."""
    if delimiter in (" ", _WIDE_GAP):
        for number, line in enumerate(text.split("\n"), 1):
            if line := line.strip():
                yield number, _split_at_spaces(line, delimiter)
        return
    # Strict, because a quote left open would otherwise swallow the rows after it.
    quoted = re.sub(r'" +(?=[,;|\t\n]|\Z)', '"', text) if '" ' in text else text
    reader = csv.reader(io.StringIO(quoted), delimiter=delimiter, skipinitialspace=True, strict=True)
    # In a single column, `""` is how pandas writes a missing value: a unit, not a blank row.
    single = delimiter == _WHOLE_LINE and '""' in text
    lost = {i for i, line in enumerate(text.split("\n"), 1) if line == '""'} if single else set()
    number = 1
    try:
        for row in reader:
            if "".join(row).strip() or number in lost:
                if reader.line_num > number:
                    _check_spill(row, number, delimiter)
                yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise ReadError(
            f"Row {number} cannot be split into cells ({error}). Look there for a quotation mark without its partner."
        ) from None


def _check_spill(row: list[str], number: int, delimiter: str) -> None:
    """Refuse a quoted cell that holds whole rows, as two ditto or inch marks would make."""
    for cell in row:
        for line in cell.split("\n")[1:]:
            parts = line.split(delimiter)
            if len(parts) >= len(row) and any(map(is_number, parts)):
                raise ReadError(
                    f"Row {number} opens a quotation that takes in the next row, {quote(line)}. Close or remove it."
                )


def _split_at_spaces(line: str, delimiter: str) -> list[str]:
    if line.startswith("# "):  # NumPy writes its header as a comment
        line = line[2:].lstrip() if not re.search(r"\d", line) and time_positions(line.split(), ()) else line
        if line.startswith("# "):
            return [line]
    if delimiter == _WIDE_GAP:
        return re.split(r"\s{2,}|\t", line)
    if '"' in line or "(" in line or "[" in line:
        return [word.strip('"') for word in _WORD.findall(line)]
    return line.split()


def _head(text: str, delimiter: str) -> list[list[str]]:
    """The first rows under a delimiter, as far as they can be split."""
    rows: list[list[str]] = []
    try:
        rows.extend(row for _, row in islice(_split(text, delimiter), HEAD_ROWS))
    except ReadError:
        # The fault is reported if this delimiter is chosen; quotes must not decide the choice.
        return [line.split(delimiter) for line in text.split("\n")[:HEAD_ROWS] if line.strip()]
    return rows


def _delimiter(text: str, given: Collection[str], decimal: str | None) -> str:
    """The delimiter under which the header and the rows below it agree best."""
    text = text[:200_000]
    if _is_one_column(text, given, decimal):
        return _WHOLE_LINE

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows = _head(text, delimiter)
        index = find_header(rows, given)
        header = [] if index is None else rows[index]
        data = [row for row in rows[(index or 0) :] if len(row) > 1 and any(map(is_number, row))]
        agree = len(header) > 1 and 2 * sum(len(row) == len(header) for row in data) > len(data)
        named = len(header) > 1 and bool(time_positions(header, given))
        spaces = delimiter in (" ", _WIDE_GAP)
        return (agree or not spaces) and named and bool(data), agree, len(data)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    named, agree, split = merits[best]
    whole = sum(is_number(row[0]) and " " not in row[0].strip() for row in _head(text, _WHOLE_LINE))
    if split and (named or agree or best.strip(" ") or split >= whole):
        return best
    if whole:
        return _WHOLE_LINE
    first_line = text.lstrip().partition("\n")[0]
    return next((delimiter for delimiter in "\t;|," if delimiter in first_line), _WHOLE_LINE)


def _is_one_column(text: str, given: Collection[str], decimal: str | None) -> bool:
    """Whether the commas and spaces of rows such as `2,5` or `1 250` lie inside single numbers."""
    rows = _head(text, _WHOLE_LINE)
    index = find_header(rows, given)
    lines = [row[0].strip() for row in rows[0 if index is None else index + 1 :]]
    if not lines or not all(map(is_number, lines)) or any(line.endswith(",") for line in lines):
        return False
    if index is None:
        return decimal is not None and not given and not any(" " in line for line in lines)
    header = rows[index][0]
    if re.search(r"[,;\t|]", re.sub(r"\([^()]*\)|, (?:h|s|d|min)\s*$", "", header)):  # "Time, h" is one name
        return not any("," in line for line in lines)
    if decimal is None and all(re.fullmatch(r"[\d.]+,[01]", line) for line in lines):
        raise ReadError(
            f"The rows under {quote(header)}, such as {quote(lines[0])}, may be one column or two. Give "
            f"{option('decimal', ',')} for decimal commas, or write the header 'time,event'."
        )
    columns = len(_split_at_spaces(header.strip(), " "))
    if columns > 1 and not is_one_name(header) and any(len(line.split(" ")) == columns for line in lines):
        return False  # the spaces separate columns
    return not any(" " in line for line in lines) or (bool(time_positions([header], given)) and len(given) < 2)


def _title(text: str) -> tuple[str, str]:
    """A first line that cannot be the header of the long row of numbers below it, and the rest of the text."""
    title, _, body = text.lstrip().partition("\n")
    items = body.lstrip()[:1000].partition("\n")[0].replace(", ", " ").split()
    plain = re.search(r"[^\W\d]{2}", title) and not re.match(r"\W*\d", title) and not re.search(r"[,;\t|]", title)
    if (
        plain
        and len(items) >= 3
        and all(is_number(item) for item in items[:3])
        and len(items) != len(_split_at_spaces(title.strip(), " "))
    ):
        one_line = "\n" not in body.strip()
        if one_line or sum(role_of(word) is not None for word in title.split()[:50]) < 2 or len(items) > 6:
            return title, body
    return "", text


def _bare_list(text: str, decimal: str | None) -> list[str] | None:
    """The values of a text such as `12 15+ 20`, unless it is or may be a table."""
    text = text.strip()
    if enclosed := re.fullmatch(r"(?:c?\(|\[)([^()\[\]]*)[)\]]", text):
        text = enclosed[1].strip()
    if not re.match(r"[-+.\d]", text):
        return None
    if "\n" not in text:
        return _list_items(text, decimal)
    if not re.fullmatch(r"[-+\d.,;eE*\s]+", text) or not re.search(r"[^\S\n]|[,;]", text):
        return None  # a table, or a column, whose rows have numbers to cite
    lines = [line for line in map(str.strip, text.split("\n")) if line]
    if all(line.endswith(",") for line in lines[:-1]) and not lines[-1].endswith(","):
        return _list_items(" ".join(lines), decimal)
    if max(len(re.split(r"[,;\s]+", line)) for line in lines[:HEAD_ROWS]) < 4:
        return None
    # A wrapped list shows itself by a short last line, by being sorted, or by pluses in several columns.
    rows = [_list_items(line, decimal) for line in lines]
    items = [item for row in rows for item in row]
    marked = {position for row in rows for position, item in enumerate(row) if item.endswith("+")}
    flags = any({row[p] for row in rows if p < len(row)} <= {"0", "1"} for p in range(min(len(rows[0]), 50)))
    try:
        ordered = all(a <= b for a, b in pairwise(float(item.rstrip("+").replace(",", ".")) for item in items))
    except ValueError:
        ordered = False
    wrapped = len(rows[0]) >= 5 and len(rows[-1]) < len(rows[0]) and not flags
    return items if len(rows[0]) >= 4 and (ordered or wrapped or len(marked) > 1) else None


def _list_items(line: str, decimal: str | None) -> list[str]:
    """Split one line of a list. An empty item is kept, to be reported."""
    line = re.sub(r" \+(?![\d.])", "+", " ".join(line.split())).rstrip(",;")
    if ";" in line:
        return line.split(";")
    if " " not in line and decimal != ",":
        if decimal is None and re.fullmatch(r"\d+,\d+", line):
            raise ReadError(
                f"{quote(line)} may be one number or two. Separate values with spaces, or set {option('decimal')}."
            )
        return line.split(",")
    if decimal is None and ", " in line and (tight := re.search(r"\d{1,20},\d+", line)):
        raise ReadError(
            f"{quote(tight[0])} may be one number or two. Put a space after every comma between values, or give "
            f"{option('decimal', ',')} for decimal commas or {option('decimal', '.')} for commas in thousands."
        )
    return re.split(r" ?, | ", line) if "," in line else line.split()
