"""Numbers as people write them: decimal commas, grouped thousands, a trailing plus."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cell_grid import Column
from jaxlife.data.reading.errors import ReadError, option, quote

_GROUPED = re.compile(r"(?<![\d.,])\d{1,3}(?:[ '\u2019]\d{3})+(?!\d)")
_GROUPED_DECIMALS = re.compile(r"(?<=[.,])(?:\d{3} )+\d{3}(?!\d)")
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?(?:[ T].*)?|\d\d?([-/.])(?:\d\d?|[^\W\d]{3,9})\2(?:\d\d|\d{4})(?: .*)?")
_INFINITY = r"[+]?(?:inf|infinity|∞)"
_MISSING = r"na|n/a|nan|(?-i:NaT)|null|none|<na>|-|\u2013|\u2014|\."
_NUMBER_LIKE = re.compile(
    rf"[-+]?[.,]?(?!\d{{4,}} \d)\d[\d.,'\u2019]*(?: \d{{3}}[\d.,]*)*(?:e[-+]?\d+)? ?\+?|{_INFINITY}", re.I
)
_MISSING_CELL = re.compile(_MISSING, re.I)
# Full-width forms, the minus sign and narrow spaces. Unicode normalisation would also turn 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | str.maketrans("\u2212\xa0\u202f\u2009", "-   ")
_NAMES = {".": "point", ",": "comma"}


class DecimalDoubt(ReadError):
    """A number that either mark would read. It says nothing against a choice of columns."""


@dataclass(frozen=True)
class Numbers:
    """A column's values, NaN where a cell is empty, and which of them were followed by a plus."""

    values: NDArray[np.float64]
    plus: NDArray[np.bool_]


def is_number(cell: object) -> bool:
    """Whether a cell looks like a number under some convention."""
    return isinstance(cell, float) or bool(_NUMBER_LIKE.fullmatch(str(cell).strip().translate(_PLAIN)))


def is_missing(cell: object) -> bool:
    """Whether a cell is empty or says that it is."""
    if isinstance(cell, float):
        return cell != cell
    text = str(cell).strip()
    return not text or bool(_MISSING_CELL.fullmatch(text))


def is_missing_number(cell: object) -> bool:
    """Minitab writes a star for one. Among words, a star is a mark."""
    return is_missing(cell) or str(cell).strip() == "*"


def is_date(cell: object) -> bool:
    return isinstance(cell, str) and bool(_DATE.fullmatch(cell.strip()))


def is_numeric(column: Column) -> bool:
    """Whether most of the first filled cells of a column look like numbers."""
    filled = [cell for cell in column.cells[:200] if not is_missing_number(cell)]
    return 2 * sum(is_number(cell) and not is_date(cell) for cell in filled) > len(filled)


class _Text:
    """The text cells of a column as one string with a line each, which one regular expression can search."""

    def __init__(self, column: Column) -> None:
        self.column = column
        cells = column.cells.tolist() if column.cells.dtype == object else []
        self.index = np.flatnonzero([isinstance(cell, str) for cell in cells])
        lines = list(map(str.strip, column.cells[self.index].tolist()))
        text = "\n".join(lines)
        if text.count("\n") >= len(lines):
            text = "\n".join(line.replace("\n", "|") for line in lines)
        if not text.isascii():
            text = text.translate(_PLAIN)
        for grouped in (_GROUPED, _GROUPED_DECIMALS) if any(mark in text for mark in " '\u2019") else ():
            text = grouped.sub(lambda match: re.sub(r"\D", "", match[0]), text)
        self.text = text

    def find(self, pattern: str) -> int | None:
        """The position in the column of the first cell that begins with a pattern."""
        match = re.search(f"^(?:{pattern})", self.text, re.MULTILINE | re.IGNORECASE | re.ASCII)
        return int(self.index[self.text.count("\n", 0, match.start())]) if match and self.index.size else None


def parse_numbers(columns: Sequence[Column], decimal: str | None, doubt_points: bool) -> tuple[list[Numbers], str]:
    """Parse columns that share a decimal mark, and return the mark too.

    `doubt_points` is for files from places where `1.234` may well be a whole number.
    """
    texts = [_Text(column) for column in columns]
    mark = decimal or _decimal_mark(texts, doubt_points)
    return [_parse(text, mark) for text in texts], mark


def _first(texts: Sequence[_Text], mark: str, pattern: str) -> tuple[Column, int] | None:
    for text in texts:
        if mark in text.text and (position := text.find(pattern)) is not None:
            return text.column, position
    return None


def _decimal_mark(texts: Sequence[_Text], doubt_points: bool) -> str:
    """The decimal mark that the cells prove. `1,234` proves nothing, and `1,234.5` or `0,234` does."""
    decimal, thousands = {}, {}
    for mark, other in (".", ","), (",", "."):
        m, o = re.escape(mark), re.escape(other)
        grouped = rf"[1-9]\d{{0,2}}(?:(?:{o}\d{{3}})+{m}\d+|(?:{o}\d{{3}}){{2,}}) ?\+?$"
        # The first search starts from a literal, and so rules the case out much faster than the second could.
        if any(re.search(rf"{o}\d{{3}}[.,]", text.text) for text in texts) and _first(texts, other, grouped):
            return mark
        thousands[mark] = rf"[1-9]\d{{0,2}}{m}\d{{3}} ?\+?$"
        decimal[mark] = _first(texts, mark, rf"(?!{thousands[mark]})[-+]?\d*{m}\d+(?:e[-+]?\d+)? ?\+?$")
    point, comma = decimal["."], decimal[","]
    if point and comma:
        raise ReadError(
            f"{comma[0].show(comma[1])} has a decimal comma, but {point[0].show(point[1], capital=False)} has a "
            "decimal point. Write all the numbers one way."
        )
    doubtful = [","] if not comma else []
    if comma or (doubt_points and not point):
        doubtful.append(".")
    for mark in doubtful:
        if found := _first(texts, mark, thousands[mark]):
            raise DecimalDoubt(
                f"{found[0].show(found[1])} is ambiguous. Give {option('decimal', mark)} if the {_NAMES[mark]} is a "
                f"decimal mark, or {option('decimal', '.,'.replace(mark, ''))} if it separates thousands."
            )
    return "," if comma else "."


def _parse(cells: _Text, mark: str) -> Numbers:
    column, text = cells.column, cells.text
    typed = np.ones(len(column.cells), dtype=bool)
    typed[cells.index] = False
    values, plus = np.full(typed.size, np.nan), np.zeros(typed.size, dtype=bool)
    values[typed] = column.cells[typed]
    if not cells.index.size:
        return Numbers(values, plus)
    if _is_plain(text, mark):
        try:
            return _convert(cells, text.replace(mark, "."), values, plus)
        except ValueError:
            pass  # a malformed cell, which the full grammar below will name

    group = ".,".replace(mark, "")
    m, g = re.escape(mark), re.escape(group)
    number = rf"[-+]?(?:(?:\d++|[1-9]\d{{0,2}}(?:{g}\d{{3}})+)(?:{m}\d*+)?|{m}\d++)(?:e[-+]?\d{{1,3}})? ?\+?"
    if (bad := cells.find(rf"(?!(?:{number}|{_INFINITY}|{_MISSING}|\*|)$)")) is not None:
        raise ReadError(f"{column.show(bad)} is not a number. {_mend(str(column.cells[bad]).strip(), mark)}")
    text = re.sub(rf"^(?:{_MISSING}|\*)$", "", text, flags=re.MULTILINE | re.IGNORECASE)
    return _convert(cells, text.replace(group, "").replace(mark, ".").replace("∞", "inf"), values, plus)


def _is_plain(text: str, mark: str) -> bool:
    """Whether `float` alone can judge every line, which is several times faster than the full grammar."""
    simple = not text.encode(errors="replace").translate(None, f"0123456789\n+{mark}".encode())
    return simple and "++" not in text and "\n+" not in text and not text.startswith("+")


def _convert(cells: _Text, text: str, values: NDArray[np.float64], plus: NDArray[np.bool_]) -> Numbers:
    lines = text.split("\n")
    if "+" in text:
        plus[cells.index] = [line.endswith("+") for line in lines]
        lines = [line.rstrip("+") for line in lines]
    values[cells.index] = [float(line or "nan") for line in lines]
    return Numbers(values, plus)


def _mend(cell: str, mark: str) -> str:
    if re.search(r"\d[-/.]\d+[-/.]\d|\d:\d\d", cell):
        return "Turn dates and clock times into elapsed time, in one unit: each unit's end minus its start."
    if re.fullmatch(r"[\d.]+ ?(?:days?|hours?|h|d)", cell):
        return "Write the number alone, in one unit for all rows, and name the unit in the header."
    if re.fullmatch(r">.*\d|\d.*\*", cell):
        return "Mark a right-censored time with a plus after it, as in 15+."
    if re.fullmatch(r"<.*\d", cell):
        return "Give left-censored units in 'lower' and 'upper' columns, with 0 as the lower end."
    if cell.startswith("="):
        return "The formula has no saved value: open the workbook in a spreadsheet program and save it."
    if is_number(cell):
        return f"The decimal mark is taken to be {quote(mark)}: correct the cell, or set {option('decimal')}."
    return "Correct the cell, keeping units in the header, or delete the row if it is not data."
