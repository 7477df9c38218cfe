"""Workbooks and DataFrames, whose cells already have types."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxlife.data.reading import ReadError, read_table, sources

ROWS = [["Hours", "Failed"], [1.234, True], [20, False]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    file.seek(0)
    return file


def edited(file, pattern, replacement):
    result = io.BytesIO()
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    result.seek(0)
    return result


def test_a_table_among_titles_and_sheets_of_notes():
    rows = [["Life test"], [], *([None, *row] for row in ROWS), [], [None, "30,5", "TRUE"]]
    reading = read_table(workbook(About=[["Read me"]], Data=rows, Empty=[]))
    assert reading.times.tolist() == [1.234, 20, 30.5]
    assert reading.events.tolist() == [True, False, True]
    assert "Sheet: 'Data'" in reading.notes


def test_several_sheets_need_a_choice():
    sheets = {"A": ROWS, "B": [["time"], [7]]}
    with pytest.raises(ReadError, match="sheet='A'"):
        read_table(workbook(**sheets))
    with pytest.raises(ReadError, match="matches no sheet"):
        read_table(workbook(**sheets), sheet="C")
    for sheet in "b", 2, "2":
        assert read_table(workbook(**sheets), sheet=sheet).times.tolist() == [7]


def test_a_range_declared_too_small_loses_no_row():
    assert read_table(edited(workbook(A=ROWS), b"A1:B3", b"A1:B2")).units == 2


def test_a_formula_without_a_value_is_not_an_open_interval():
    rows = [["lower", "upper"], [1, 2], [2, "=A3+1"]]
    with pytest.raises(ReadError, match=r"Row 3, column 'upper'.*no saved value"):
        read_table(workbook(A=rows))
    assert read_table(edited(workbook(A=rows), rb"<v ?/>|<v></v>", b"<v>3</v>")).upper.tolist() == [2, 3]
    assert read_table(edited(workbook(A=rows), b'<c r="B3"', b'<c r="B3" t="str"')).upper.tolist() == [2, np.inf]


def test_dates_are_not_times():
    with pytest.raises(ReadError, match=r"Row 3.*elapsed time"):
        read_table(workbook(A=[["time"], [5], [datetime.date(2024, 1, 5)]]))
    with pytest.raises(ReadError, match="not a number"):
        read_table(pd.DataFrame({"time": pd.to_timedelta([1, 2], unit="h")}))


def test_damaged_and_oversized_workbooks(monkeypatch):
    with pytest.raises(ReadError, match="damaged"):
        read_table(io.BytesIO(workbook(A=ROWS).read()[:-100]))
    file = workbook(A=ROWS)
    monkeypatch.setattr(sources, "MAX_BYTES", len(file.getvalue()) + 1)
    with pytest.raises(ReadError, match="unpacks to"):
        read_table(file)


@pytest.mark.parametrize(
    "status", [[1, 0], [1.0, 0.0], [True, False], pd.Categorical(["F", "S"]), pd.array([True, False], dtype="boolean")]
)
def test_data_frames(status):
    reading = read_table(pd.DataFrame({"Serial": ["a", "b"], "Time (h)": [1.234, 20], "Status": status}))
    assert (reading.times.tolist(), reading.events.tolist()) == ([1.234, 20], [True, False])
    assert reading.ignored == ("Serial",)


@pytest.mark.parametrize("times", [[1.0, np.nan], pd.array([1, None], dtype="Int64"), ["1", None]])
def test_missing_values_in_a_data_frame(times):
    with pytest.raises(ReadError, match=r"Row 2, column 'time'.*no value"):
        read_table(pd.DataFrame({"time": times}))


@pytest.mark.parametrize("source", [[12, "15+"], pd.Series(["12", "15+"]), {"t": np.array([12, 15]), "event": [1, 0]}])
def test_lists_and_dicts(source):
    reading = read_table(source)
    assert (reading.times.tolist(), reading.events.tolist()) == ([12, 15], [True, False])


@pytest.mark.parametrize("source", [None, 5, [], np.ones((3, 2)), {"time": [1, 2], "event": [1]}])
def test_other_objects_are_refused(source):
    with pytest.raises(ReadError):
        read_table(source)
