"""The layouts of other tools, and the rule that every column is used, harmless or asked about."""

import ast
import io
import re
import zipfile
from collections import Counter

import numpy as np
import openpyxl
import pytest

from jaxlife.data.reading import ReadError, read_table

INF = np.inf


def units(text, **options):
    """The number of units between each pair of ends."""
    reading, tally = read_table(text, **options), Counter()
    lower = reading.times if reading.lower is None else reading.lower
    upper = np.where(reading.events, lower, INF) if reading.upper is None else reading.upper
    for a, b, count in zip(
        lower, upper, np.ones_like(lower) if reading.counts is None else reading.counts, strict=True
    ):
        tally[a, b] += count
    return +tally


def suggestions(error):
    """The sets of options that a message offers, as a reader would type them."""
    value = r"""(?:'[^']*'|"[^"]*"|\[[^\]]*\]|\.\.\.)"""
    offers = re.findall(rf"\w+={value}(?: with \w+={value})*", str(error))
    return [{k: ast.literal_eval(v) for k, v in re.findall(rf"(\w+)=({value})", offer)} for offer in offers]


TWO_AND_ONE = {(40, 40): 1, (70, 70): 1, (90, INF): 1}
INSPECTED = {(0, 40): 3, (40, 70): 5, (70, INF): 12}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Hours Count\n40 300\n70 500", {(40, 40): 300, (70, 70): 500}),
        ("Hours Count\n1200 150\n1400 250", {(1200, 1200): 150, (1400, 1400): 250}),
        ("lower upper\n100 200\n200 300", {(100, 200): 1, (200, 300): 1}),
        ("Failure time\n1 200\n2 500", {(1200, 1200): 1, (2500, 2500): 1}),
        ("Durée de vie\n950\n2 500", {(950, 950): 1, (2500, 2500): 1}),
        ("Hours  State\n1 200  F\n950  S", {(1200, 1200): 1, (950, INF): 1}),
        ("From,To,Censoring,Qty\n40,40,Left,3\n40,70,Interval,5\n70,70,Right,12", INSPECTED),
        ("From,To,Art,Qty\n,40,left-censored,3\n40,70,interval-censored,5\n70,,right-censored,12", INSPECTED),
        ("lower,upper,event,count\n0,40,1,3\n40,70,1,5\n70,,0,12", INSPECTED),
        ("lower,upper,count\n*,40,3\n40,70,5\n70,*,12", INSPECTED),
        (
            "Number in State,Last Inspected,State F or S,State End Time,Subset ID\n"
            "3,0,F,40,A\n5,40,F,70,A\n12,40,S,70,B",
            INSPECTED,
        ),
        ("km,Status\n40,Left\n70,Exact\n90,Right", {(0, 40): 1, (70, 70): 1, (90, INF): 1}),
        ("Hours,Kind\n40,Failure\n70,Failure\n90,Right", TWO_AND_ONE),
        ("time,censor,n_events\n40,F,2\n90,C,1", {(40, 40): 2, (90, INF): 1}),
        ("time,n_events\n40,2\n90,1", {(40, 40): 2, (90, 90): 1}),
        ("time,n_events\n40,1\n70,1\n90,0", TWO_AND_ONE),
        ("time,n.risk,n.event,n.censor\n40,9,2,1\n90,6,0,6", {(40, 40): 2, (40, INF): 1, (90, INF): 6}),
        ("failures,right censored\n40,90\n70,", TWO_AND_ONE),
        ("Failures,Suspensions\n40,90\n,90", {(40, 40): 1, (90, INF): 2}),
        ("Serial,Failure time,Censoring time\nA,40,\nB,,90\nC,70,", TWO_AND_ONE),
        ("Hours,Failed: 0=no 1=yes\n40,1\n70,1\n90,0", TWO_AND_ONE),
        ("Hours,Failed (0=yes 1=no)\n40,0\n70,0\n90,1", TWO_AND_ONE),
        ("Hours,Censor (1=yes)\n40,0\n70,0\n90,1", TWO_AND_ONE),
        ("Hours,Status: 1 = still running\n40,0\n70,0\n90,1", TWO_AND_ONE),
        ("Status: 1 = failed\nSuspended: 1\nHours,Status\n40,1\n70,1\n90,0", TWO_AND_ONE),
        ("Hours,At risk,Failures,Suspensions\n40,4,1,0\n70,3,1,0\n90,2,0,2", TWO_AND_ONE | {(90, INF): 2}),
        ("event\tHours\n0\t200\n1\t419", {(200, INF): 1, (419, 419): 1}),
        ("Hours,Failed,Survived\n40,1,0\n70,2,0\n90,0,5", {(40, 40): 1, (70, 70): 2, (90, INF): 5}),
        ("Failures\n40\n70", {(40, 40): 1, (70, 70): 1}),
        (
            "Start date,End date,Days,Status\n2024-01-01,2024-02-10,40,F\n2024-01-01,2024-03-31,90,S",
            {(40, 40): 1, (90, INF): 1},
        ),
    ],
)
def test_what_other_tools_save(text, expected):
    assert units(text) == expected


@pytest.mark.parametrize(
    "column",
    [
        "Serial,A,B,C",
        "Tag,K17,K18,L2",
        "No.,1,2,3",
        "Site,North,North,North",
        "Temperature,150,170,170",
        "Spannung (kV),30,32,34",
        "Gewicht,0.31,0.35,0.32",
        "Weight (g),310,350,320",
        "Body weight,310,350,320",
        "Production lot,17,17,21",
        "Chamber temp,150,170,170",
        "Tested on,2024-01-05,2024-01-06,2024-01-06",
        "Remark,,,",
    ],
)
def test_a_harmless_column_is_not_asked_about(column):
    text = "\n".join(f"{time},{cell}" for time, cell in zip(("Hours", 40, 70, 90), column.split(","), strict=True))
    assert units(text) == {(40, 40): 1, (70, 70): 1, (90, 90): 1}


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("Hours,Condition\n40,Failed\n70,Failed\n90,Good", TWO_AND_ONE),
        ("Hours,Mode\n40,Seal\n70,Shaft\n90,", TWO_AND_ONE),
        ("Hours,故障\n40,1\n70,1\n90,0", TWO_AND_ONE),
        ("Hours,Returned on\n40,2024-01-05\n70,2024-03-01\n90,", TWO_AND_ONE),
        ("Hours,Status,Stück\n40,F,2\n90,S,30", {(40, 40): 2, (90, INF): 30}),
        ("Hours,Status,数量,Gruppe\n400,F,2,7\n900,S,30,8", {(400, 400): 2, (900, INF): 30}),
        ("Hours,Status,Letzte Prüfung\n70,F,40.5\n90,S,90", {(40.5, 70): 1, (90, INF): 1}),
        ("Start,End,Frequency\n*,40,3\n40,70,5\n70,*,12", INSPECTED),
        *(
            (f"Hours,Status,{name}\n40,F,2\n90,S,30", {(40, 40): 2, (90, INF): 30})
            for name in ("weight", "Case weight", "Pieces per lot", "Group total", "Lot Menge", "Qté (N)")
        ),
        ("Hours,Status,Age last check\n70,F,40.5\n90,S,90", {(40.5, 70): 1, (90, INF): 1}),
        ("Hours,Status\n(h),(1=censored)\n40,0\n70,0\n90,1", TWO_AND_ONE),
        ("Status: 0 = failed; 1 = still running\nHours,Status\n40,0\n70,0\n90,1", TWO_AND_ONE),
        ("Hours,Status\n40,0\n70,0\n90,1\n# 0 = failed", TWO_AND_ONE),
        ("Hours,Status,Key\n40,0,0 = failed\n70,0,1 = running\n90,1,", TWO_AND_ONE),
        ("Hours,Status,Failure mode\n40,0,Seal\n70,0,Shaft\n90,1,", TWO_AND_ONE),
        ("Czas,Awaria,Liczba\n400,1,2\n900,0,30", {(400, 400): 2, (900, INF): 30}),
        ("From,To,Zustand\n40,70,kaputt\n70,70,", {(40, 70): 1, (70, INF): 1}),
    ],
)
def test_following_the_messages_can_reach_the_truth_and_never_a_dead_end(text, truth):
    def readings(options, depth):
        try:
            return [units(text, **options)]
        except ReadError as error:
            offers = [offer for offer in suggestions(error) if ... not in offer.values()]
            assert suggestions(error) and depth < 5, error
            return [found for offer in offers for found in readings(options | offer, depth + 1)]

    with pytest.raises(ReadError):
        read_table(text)
    assert truth in readings({}, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Temps;Etat\n40;Panne\n70;Panne\n90;Marche", "'Etat'.*which units failed.*failure_value="),
        ("Hours,Código\n40,2\n70,2\n90,1", "'Código'.*which units failed"),
        ("Hours,Notes\n40,seal leak\n70,cracked\n90,going strong", "'Notes'.*which units failed"),
        ("Hours,Status,No.\n400,F,3\n900,S,12", "'No.'.*number of units"),
        ("Hours,Side\n40,Left\n70,Right", "'Side'.*which units failed"),
        ("Hours,Event,Verdict\n40,1,Failed\n90,1,Passed", "'Verdict'.*which units failed"),
        ("Hours,Overlevers\n40.5,90.5\n170.5,90.5", "times of the survivors"),
        ("Hours,Count,Geprüft\n400,2,20\n900,3,20", "'Geprüft'.*units on test"),
        ("Hours,Status\n40,Interval\n70,Right", "Row 2.*'lower' and 'upper'"),
        ("lower,upper,event\n10,40,1\n20,90,0", "Row 3.*right-censored.*'entry,time'"),
        ("lower,upper,event\n10,40,Left", "Row 2.*left-censored"),
        ("Hours,Status\n40,F\n70,\n90,S", "Row 3.*status is empty. Fill it in"),
        ("Failure time,Censoring time\n40,90\n,90", "two times of each unit"),
        ("Failures,Suspensions,Lot\n40,90,A\n70,,B", "whom 'Lot' describes"),
        ("Hours Temp  Status\n120 150  F\n340 170  S", "one number or two"),
        ("time\n1200 150\n1400 250", "Row 2"),
        ("Ship month,Sold,Jul,Aug,Sep,Oct\nJun,90,1,2,2,4\nJul,95,,0,3,1\nAug,80,,,2,2\nSep,99,,,,1", "warranty"),
        ("Installed,Removed on\n2024-01-05,2024-03-01\n2024-01-06,2024-05-01", "end minus its start"),
        ("In,Out,Down time\n01/05/2020,03/02/2021,4\n02/01/2020,04/04/2021,14", "between the dates"),
        *((f"Hours,Status,Pumps\n400,F,1\n600,F,{cell}\n900,S,12", "'Pumps'.*number of units") for cell in ("", "?")),
        ("Hours,Status,Pumps\n400,F,1\n900,S,12 pcs", "'Pumps'.*number of units"),
        ("Hours,Status,Last OK\n412,F,300 h\n608,F,500 h\n990,S,990 h", "'Last OK'.*last seen working"),
        ("Hours,Failures,Survivors\n100,2,48\n200,5,40", "same survivors in every row"),
        ("Hours,Failures,Suspensions\n100,2,48\n200,5,43\n300,3,40", "same survivors in every row"),
        ("Hours,At risk,Failures,Suspensions\n100,50,2,0\n200,48,5,1\n300,42,3,0", "row for those 39 survivors"),
        ("Hours,Rest,Failed\n1000,49,1\n2000,48,1\n3000,47,1", "'Rest'.*at risk"),
        ("Hours,Cumulative failures\n100,2\n200,7\n300,10", "running total"),
        ("Unit,Hours\nP1,412\nP2,608\nP3,990\nMoyenne,670", "summary in row 5"),
        ("Unit,Hours\nA,412\nB,608\nMTBF,510", "marks a summary"),
        ("Time,Unit,Status\n412,hours,F\n31,days,F\n990,hours,S", "different units"),
        ("Hours,Repair cost\n412,120.50\n608,340.25\n990,0", "'Repair cost'.*which units failed"),
        ("Hours,Remark\n500,OK\n800,OK", "'Remark'.*which units failed"),
        ("Hours;Durchläufer\n412;755\n608;1320\n990;", "times of the survivors.*rows of their own"),
        ("Serial,In,Out,Status\nA1,2020-01-01,2021-03-04,F\nA2,2020-02-01,2022-03-04,S", "as in 'In', 'Out'"),
        ("Life,Failed\n5 days,1\n8 days,0", "Write the number alone"),
    ],
)
def test_doubt_is_a_question(text, message):
    with pytest.raises(ReadError, match=message):
        read_table(text)


@pytest.mark.parametrize(
    ("text", "offered"),
    [
        ("Hours,Condition\n40,Failed\n90,Good", [{"event": "Condition", "failure_value": "Failed"}]),
        ("time,cens,Verdict\n40,1,Failed\n90,0,Running", [{"event": "cens"}]),
        ("Hours,Tested,Failed\n400,20,0\n900,20,2\n950,20,5", [{"failure_value": ...}]),
        ("Start,Time\n50,40\n10,90", [{"entry": "none"}]),
        ("Hours,Cumulative failures\n100,2\n200,7\n300,10", [{"ignore": "Cumulative failures"}]),
        *(
            (f"Hours,{name}\n100,2\n200,7\n300,10", [{"ignore": name}])
            for name in ("Cum. count", "Count (cumulative)", "Number of failures (running total)")
        ),
        ("time,n.risk,n.event\n5,23,2\n8,21,2\n9,19,1\n12,18,1", [{"ignore": "n.risk"}]),
        ("Hours,At risk\n1000,50\n2000,44\n3000,41", [{"ignore": "At risk"}]),
        ("Hours,At risk,Failed\n1000,49,1\n2000,48,1\n3000,47,1", [{"ignore": "At risk"}]),
        ("Hours,Bestand\n" + "".join(f"{1000 * i},{50 - i}\n" for i in range(1, 9)), [{"ignore": "Bestand"}]),
        ("Hours,Stück\n1000,12\n2000,11\n3000,10", [{"count": "Stück"}, {"ignore": "Stück"}]),
    ],
)
def test_an_option_that_the_table_contradicts_is_not_offered(text, offered):
    with pytest.raises(ReadError) as caught:
        read_table(text)
    assert suggestions(caught.value) == offered


@pytest.mark.parametrize(
    "text",
    [
        "Hours,At risk,Status\n40,3,F\n70,2,F\n90,1,S",
        "Hours,Cum. failures,Status\n40,1,F\n70,2,F\n90,2,S",
        "Cumulative hours,Status (0=at risk; 1=failed)\n40,1\n70,1\n90,0",
        "Hours,Status,Count,Cumulative %\n40,F,1,20\n70,F,1,50\n90,S,1,50",
    ],
)
def test_a_running_count_that_the_rows_account_for_is_harmless(text):
    assert units(text) == TWO_AND_ONE


def test_an_option_that_was_given_is_not_offered_again():
    with pytest.raises(ReadError, match="status is empty") as caught:
        read_table("Status,Hours\nFailed,412\nSuspended,1320\n,1500", failure_value="Failed")
    assert not suggestions(caught.value)


@pytest.mark.parametrize("text", ["Hours,Status\n40,F\n90,S", "Hours,Status\n40,1\n90,0"])
def test_the_status_is_not_lost_to_the_covariates(text):
    with pytest.raises(ReadError, match="cannot be a covariate or a group"):
        read_table(text, covariates="Status")
    assert read_table(text, covariates="Status", event="none").failures == 2


@pytest.mark.parametrize("shown", ['0"+"', "#,##0.0\\+", '0" +"'])
def test_a_plus_that_only_the_cells_format_shows_is_read(shown):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for cell in "Hours", 40, 70, 90:
        book.active.append([cell])
    book.active["A2"].number_format, book.active["A4"].number_format = "0.00E+00", shown
    book.save(saved)
    assert units(io.BytesIO(saved.getvalue())) == TWO_AND_ONE


def test_ignore_clears_only_the_columns_that_it_names():
    text = "Hours,Status,Rig,Stück\n400,F,7,2\n900,S,8,30"
    with pytest.raises(ReadError, match="'Stück'") as caught:
        read_table(text, ignore="Rig")
    assert "--count" in caught.value.for_command_line()
    assert "--ignore Rig --ignore" in caught.value.for_command_line()
    assert read_table(text, ignore=["Rig", 4]).ignored == ("Rig", "Stück")


def calculated(value, to_calculate):
    """A workbook whose second count is a formula with this saved value."""
    book, first, second = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [["Hours", "Count"], [40, 3], [90, "=B2*4"]]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = to_calculate
    book.save(first)
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(second, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f>(<v ?/>|<v></v>)", b"</f><v>%d</v>" % value, old.read(name)))
    return io.BytesIO(second.getvalue())


def test_the_zero_of_a_formula_that_was_never_calculated_is_not_data():
    with pytest.raises(ReadError, match=r"Row 3, column 'Count': '=B2\*4' is a formula with no saved value"):
        read_table(calculated(0, True))
    assert read_table(calculated(0, False)).counts.tolist() == [3, 0]
    assert read_table(calculated(12, True)).counts.tolist() == [3, 12]
