"""Tables whose cells already have types: xlsx workbooks, DataFrames and Python sequences."""

import datetime
import html
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading import sources
from jaxlife.data.reading.cell_grid import Cell, Column, Grid, Table, is_blank
from jaxlife.data.reading.errors import ReadError, listing, option, quote
from jaxlife.data.reading.headers import HEAD_ROWS, find_table
from jaxlife.data.reading.numbers import is_number

# A formula whose saved value is the empty string has the type "str"; one never calculated has none.
_UNSAVED_FORMULA = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v\s*/>|<v></v>)?</c>')


# XlsxWriter saves 0 for every formula, and asks for the workbook to be calculated when it is opened.
_TO_CALCULATE = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")
_ZERO_FORMULA = re.compile(rb"(?:</f>|<f [^<>]*/>)\s*<v>0</v>")
# A number format such as 0"+" shows a plus after the number.
_SHOWS_PLUS = re.compile(r'[0#?][ "\\]*\+"?(?:;|$)')


def _cell(value: Any) -> Cell:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool | np.bool_ | np.timedelta64):  # the last is an integer to Python
        return str(value)
    if isinstance(value, float | int | Real | Decimal):
        return "" if value != value else float(value)
    return str(value)


def read_workbook(content: bytes, sheet: str | int | None, given: Collection[str]) -> Table:
    """The table on one sheet of an xlsx workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # zipfile never yields more than a member's declared size, so the sum is a true bound.
            if (size := sum(member.file_size for member in archive.infolist())) > sources.MAX_BYTES:
                raise sources.too_large(f"The workbook unpacks to {size / 1e6:,.0f} MB")
            members = archive.namelist()
            if "xl/workbook.xml" not in members:
                raise ReadError("The file is a zip archive but not an .xlsx workbook. Save the table as .xlsx or CSV.")
            styles = archive.read("xl/styles.xml").decode(errors="replace") if "xl/styles.xml" in members else ""
            pluses = any(_SHOWS_PLUS.search(html.unescape(code)) for code in re.findall('formatCode="([^"]*)"', styles))
            stale = bool(_TO_CALCULATE.search(archive.read("xl/workbook.xml")))
            sheets = (archive.read(member) for member in members if member.startswith("xl/worksheets/"))
            unsaved = any(_UNSAVED_FORMULA.search(xml) or (stale and _ZERO_FORMULA.search(xml)) for xml in sheets)

        import openpyxl

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet)
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[chosen.title] if unsaved else None
            grid = Grid.from_rows(_rows(chosen, formulas, stale, pluses))
    except (ReadError, ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged archive can fail anywhere in zipfile, the XML parser or openpyxl
        raise ReadError(f"The workbook is damaged ({quote(error)}). Save it again, as .xlsx or CSV.") from error
    table = find_table(grid, given)
    columns = list(map(_with_unsaved_formulas, table.columns)) if unsaved else table.columns
    return replace(table, columns=columns, notes=(f"Sheet: {quote(chosen.title)}", *table.notes))


def _with_unsaved_formulas(column: Column) -> Column:
    position = next((i for i, cell in enumerate(column.cells.tolist()) if str(cell).startswith("=")), None)
    if position is None:
        return column
    mend = "Open the workbook in a spreadsheet program, recalculate it and save it."
    return replace(column, unsaved=True, fault=f"{column.show(position)} is a formula with no saved value. {mend}")


def _value_or_formula(value: Any, formula: Any, stale: bool) -> Any:
    text = getattr(formula, "text", formula)  # an array formula is an object
    return text if value is None or (stale and value == 0 and isinstance(text, str)) else value


def _as_shown(cell: Any) -> Any:
    """Its value, with the plus that its format shows after it."""
    is_marked = isinstance(cell.value, int | float) and _SHOWS_PLUS.search(cell.number_format or "")
    return f"{cell.value!r}+" if is_marked else cell.value


def _rows(
    sheet: Any, formulas: Any = None, stale: bool = False, pluses: bool = False
) -> Iterator[tuple[int, list[Cell]]]:
    """The rows that are not blank. A formula with no saved value appears as its text, never as an empty cell."""
    sheet.reset_dimensions()  # some programs declare too small a range, which would cut rows off
    rows = (list(map(_as_shown, row)) for row in sheet.iter_rows()) if pluses else sheet.iter_rows(values_only=True)
    if formulas is not None:
        formulas.reset_dimensions()
        rows = (
            [_value_or_formula(value, formula, stale) for value, formula in zip(*pair, strict=True)]
            for pair in zip(rows, formulas.iter_rows(values_only=True), strict=True)
        )
    seen = 0
    for number, values in enumerate(rows, 1):
        if (seen := seen + len(values)) > sources.MAX_CELLS or number > sources.MAX_ROWS:
            raise sources.too_large("The sheet has too many cells")
        if values.count(None) < len(values):
            row = list(map(_cell, values))
            while row and is_blank(row[-1]):
                row.pop()
            if row:
                yield number, row


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == str(wanted).strip().casefold()]
        numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == str(wanted)]
        if found := (numbered or named) if isinstance(wanted, int) else (named or numbered):
            return found[0]
        raise ReadError(
            f"{option('sheet', wanted)} matches no sheet. Give a number from 1, or one of "
            f"{listing([quote(sheet.title) for sheet in sheets])}."
        )
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(visible) == 1:
        return visible[0]
    filled = [s for s in visible if any(any(map(is_number, row)) for _, row in islice(_rows(s), HEAD_ROWS))]
    if len(filled) > 1:
        raise ReadError(
            f"Several sheets hold numbers: {listing([quote(sheet.title) for sheet in filled])}. "
            f"Choose one, as in {option('sheet', filled[0].title)}."
        )
    return (filled or visible)[0]


def read_object(source: Any) -> Table:
    """The table in a DataFrame, a dict of columns, a Series or a sequence of times. Rows count from 1."""
    if hasattr(source, "columns"):
        pairs = list(source.items()) if hasattr(source, "items") else [(name, source[name]) for name in source.columns]
    elif isinstance(source, Mapping):
        pairs = list(source.items())
    elif isinstance(source, np.ndarray) and source.dtype.names:
        pairs = [(name, source[name]) for name in source.dtype.names]
    elif isinstance(source, list | tuple) or hasattr(source, "__array__"):
        pairs = [("", source)]
    else:
        raise ReadError(
            f"Cannot read data from a value of type {type(source).__name__}. Give a path, an open file, a DataFrame "
            "or a list of numbers."
        )
    given = [None if isinstance(source, Mapping) and _is_one_value(values) else _array(values) for _, values in pairs]
    size = next((len(array) for array in given if array is not None), 1)
    arrays = [_array([pair[1]] * size) if array is None else array for pair, array in zip(pairs, given, strict=True)]
    if not arrays or not len(arrays[0]):
        raise ReadError("There are no data: the table is empty.")
    if len(lengths := {len(array) for array in arrays}) > 1:
        raise ReadError(f"The columns differ in length: {sorted(lengths)}. Give each a value for every row.")
    rows = np.arange(1, len(arrays[0]) + 1)
    # pandas numbers unnamed columns from 0, which would clash with the options' numbers from 1.
    names = ["" if isinstance(name, int | np.integer) else str(name).strip() for name, _ in pairs]
    columns = [Column(name, i + 1, _cells(arrays[i]), rows) for i, name in enumerate(names)]
    columns = [replace(column, fault=_fault(column, array)) for column, array in zip(columns, arrays, strict=True)]
    return Table(columns, has_header=any(names))


def _is_one_value(values: Any) -> bool:
    """Whether a dict gives one value for every row."""
    return isinstance(values, str | Real | np.generic | datetime.timedelta) or getattr(values, "ndim", None) == 0


def _array(values: Any) -> NDArray[Any]:
    """The values as they are, with their mask if they have one."""
    array = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asanyarray(values)
    if array.ndim != 1:
        raise ReadError(f"A column must have one dimension, not shape {array.shape}. Give a DataFrame or a dict.")
    if len(array) > sources.MAX_ROWS:
        raise sources.too_large(f"The table has {len(array):,} rows")
    return array


def _cells(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind in "fiu":
        return np.ma.filled(array.astype(np.float64), np.nan)
    if array.dtype.kind in "mM":  # as text, or they would pass for counts of nanoseconds
        return np.asarray(array).astype(str).astype(object)
    return np.array([_cell(value) for value in array.tolist()], dtype=object)


def _fault(column: Column, array: NDArray[Any]) -> str | None:
    """Why values that are not plain numbers or text cannot be read. An empty cell has a meaning, and a mask none."""
    kinds = set(map(type, array.tolist())) if array.dtype == object else {array.dtype.type}
    masked = np.ma.getmaskarray(array)
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        masked = masked | [np.ma.is_masked(value) for value in array.tolist()]
    if masked.any():
        return f"{column.place(int(masked.argmax()))}: the value is masked. Fill it in, or leave out the row."
    # pandas' missing value is a datetime, even among timedeltas.
    if any(issubclass(kind, datetime.timedelta | np.timedelta64) for kind in kinds):
        mend = "Divide it by the unit that you want, as in column / np.timedelta64(1, 'h')."
        return f"Column {column.label} holds timedeltas, and a timedelta is not a number. {mend}"
    if any(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        mend = "Subtract each unit's start and divide by a unit of time, as in (end - start) / np.timedelta64(1, 'D')."
        return f"Column {column.label} holds dates (datetimes), not elapsed times. {mend}"
    return None
