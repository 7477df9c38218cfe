"""Cells, with the row numbers that messages cite."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading import sources
from jaxlife.data.reading.errors import quote

# Text as it was written, or a number that a workbook or a DataFrame already holds as one.
Cell = str | float


@dataclass(frozen=True, eq=False)
class Column:
    """One column of data. `cells` holds `Cell` objects, or is an array of floats.

    `fault` says why the column cannot be used. It is no error until the column is chosen. `unsaved` says that it
    holds formulas without values. `role` is set for a column that the reader has made.
    """

    name: str
    number: int
    cells: NDArray[Any]
    rows: NDArray[np.int64]
    row_word: str = "row"
    fault: str | None = None
    unsaved: bool = False
    role: str | None = None

    def with_cells(self, cells: Any) -> Self:
        return replace(self, cells=np.array(cells, dtype=object))

    @property
    def label(self) -> str:
        """The column as a message names it."""
        return quote(self.name) if self.name else str(self.number)

    @property
    def key(self) -> str:
        """The value of an option that chooses this column."""
        return self.name or str(self.number)

    def place(self, position: int) -> str:
        """Where a cell is, to begin a sentence."""
        row = f"{self.row_word.capitalize()} {self.rows[position]}"
        return row if self.row_word == "value" else f"{row}, column {self.label}"

    def show(self, position: int, *, capital: bool = True) -> str:
        """Where a cell is and what it holds."""
        place = self.place(position)
        return f"{place if capital else place[0].lower() + place[1:]}: {quote(self.cells[position])}"


@dataclass(frozen=True)
class Table:
    """The columns under a header, and what had to be passed over to find them.

    `remarks` is the text of the titles, the row of units and the comments.
    """

    columns: list[Column]
    has_header: bool = True
    notes: tuple[str, ...] = ()
    delimiter: str | None = None
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that are not blank. They may differ in length, so their cells lie in one flat array."""

    cells: NDArray[Any]
    numbers: NDArray[np.int64]
    starts: NDArray[np.int64]
    widths: NDArray[np.int64]

    @classmethod
    def from_rows(cls, numbered_rows: Iterable[tuple[int, Sequence[Cell]]]) -> Self:
        """Gather rows, each given with its number in the file."""
        cells: list[Cell] = []
        numbers, lengths = [], []
        for number, row in numbered_rows:
            numbers.append(number)
            lengths.append(len(row))
            cells += row
            if len(cells) > sources.MAX_CELLS:
                raise sources.too_large("The table has too many cells")
        widths = np.array(lengths, dtype=np.int64)
        return cls(np.array(cells, dtype=object), np.array(numbers, dtype=np.int64), np.cumsum(widths) - widths, widths)

    def __len__(self) -> int:
        return len(self.numbers)

    def row(self, index: int) -> list[Cell]:
        """The cells of one row."""
        return self.cells[self.starts[index] : self.starts[index] + self.widths[index]].tolist()

    def head(self, count: int) -> list[list[Cell]]:
        """The first rows."""
        return [self.row(index) for index in range(min(count, len(self)))]

    def column(self, position: int, rows: NDArray[np.int64]) -> NDArray[Any]:
        """The cells at one position of the given rows, empty where a row is too short."""
        present = self.widths[rows] > position
        cells = np.full(len(rows), "", dtype=object)
        cells[present] = self.cells[self.starts[rows[present]] + position]
        return cells


def is_blank(cell: Cell) -> bool:
    """Whether a cell holds nothing but white space."""
    return isinstance(cell, str) and not cell.strip()
