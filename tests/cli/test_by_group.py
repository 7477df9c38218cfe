"""`--by`, `--where`, rank regression and the page of `--report`."""

import base64
import html.parser
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl
from jaxlife import cli
from jaxlife.cli.figures import figure_of

HOSTILE = "<script>alert(1)</script>"
LOTS = "Lot,Rig,Life (<b>h</b>),State\nA,1,1,F\nA,1,2,F\nA,2,3,S\nA,2,4,F\n"
LOTS += f"{HOSTILE},1,10,F\n{HOSTILE},2,30,F\n{HOSTILE},2,40,S"


@pytest.fixture
def run(capsys):
    def call(*arguments):
        return cli.main(list(map(str, arguments))), *capsys.readouterr()

    return call


def exponential(run, *options, data=LOTS):
    status, out, err = run("fit", data, "--family", "exponential", "--json", *options)
    return status, json.loads(out) if out else err


def test_each_group_has_its_fit_and_the_test_is_the_likelihood_ratio(run):
    status, report = exponential(run, "--by", "Lot", "--ignore", "Rig")
    assert status == 0
    assert_allclose([report["groups"][lot]["params"]["rate"] for lot in ("A", HOSTILE)], [3 / 10, 2 / 80])
    statistic = 2 * (3 * np.log(3 / 10) + 2 * np.log(2 / 80) - 5 * np.log(5 / 90))
    found = [report["difference"][key] for key in ("statistic", "df", "p_value")]
    assert_allclose(found, [statistic, 1, stats.chi2.sf(statistic, 1)])


def test_a_group_without_failures_has_no_fit_and_leaves_no_test(run):
    status, report = exponential(run, "--by", "lot", data="lot,time,event\n1,5,1\n1,7,1\n2,9,0")
    assert (status, report["groups"]["1"]["status"], report["groups"]["2"]["status"]) == (1, "ok", "no_failures")
    assert report["difference"]["p_value"] is None and "lot = 2 has no estimate" in report["difference"]["message"]


def test_the_status_cannot_be_the_group(run):
    status, message = exponential(run, "--by", "State", "--ignore", "Lot", "--ignore", "Rig")
    assert status == 2 and "cannot be a covariate or a group" in message


def test_the_panels_of_groups_share_their_range_of_times():
    figure = figure_of({str(end): lambda ax, end=end: ax.set_xlim(end / 10, end) for end in (10, 300)})
    assert [ax.get_xlim() for ax in figure.axes] == [(1, 300)] * 2


def test_advice_is_spelled_as_a_flag(run):
    status, out, _ = run("fit", "412+ 608+ 990")
    assert status == 1 and "--fixed shape=" in out and "fixed={" not in out


def test_where_joins_columns_with_and_and_values_with_or(run):
    for conditions, rate in ((["lot=a", "Rig=2.0"], 1 / 7), (["Lot=A", "Rig=1", "Rig=2"], 3 / 10)):
        _, report = exponential(run, *(f"--where={one}" for one in conditions))
        assert_allclose(report["params"]["rate"], rate)
    assert "Kept 4 of 7 rows" in report["data"]["notes"][-1]
    status, message = exponential(run, "--where", "Lot=B")
    assert status == 2 and "No row has 'B' in column 'Lot', which holds 'A'" in message


def test_rank_regression_is_least_squares_on_weibull_paper(run):
    times = np.array([16, 34, 53, 75, 93, 120])
    report = json.loads(run("fit", " ".join(map(str, times)), "--method", "rank-regression", "--json")[1])
    slope, intercept = np.polyfit(np.log(-np.log1p(-(np.arange(1, 7) - 0.3) / 6.4)), np.log(times), 1)
    assert_allclose([report["params"]["shape"], report["params"]["scale"]], [1 / slope, np.exp(intercept)], rtol=1e-6)


def test_compare_shows_each_familys_parameters(run):
    assert "rate = 0.1875" in run("compare", "1 2 3+ 4 6+", "--families", "exponential")[1]
    assert jl.compare([jl.Exponential], [1.0, 3.0])["params"][0] == pytest.approx({"rate": 0.5})


def test_millions_of_failures_in_a_few_rows_are_not_expanded(run):
    status, report = exponential(run, "--goodness", data="time,count\n10,9000000\n20,15000000")
    assert status == 0 and "goodness" not in report and "at most 1,000,000" in report["warnings"][0]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_page_holds_everything_and_the_files_text_stays_text(run, tmp_path):
    options = "--by", "Lot", "--ignore", "Rig", "--replications", 99, "--report", tmp_path / "r.html"
    assert exponential(run, *options)[0] == 0
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert not {tag for tag, _ in page.tags} & {"script", "b", "link", "a"}
    for text in (
        f"Lot = {HOSTILE}",
        "Life (<b>h</b>)",
        "Read 7 units",
        "0.025",
        "Anderson-Darling",
        "Likelihood ratio",
    ):
        assert text in page.text
    pictures = [
        attributes["src"].removeprefix("data:image/png;base64,") for tag, attributes in page.tags if tag == "img"
    ]
    assert [base64.b64decode(picture)[:4] for picture in pictures] == [b"\x89PNG"] * 2


@pytest.mark.parametrize("count", range(1, 8))
def test_a_figure_has_no_empty_panel(count):
    def refused(ax):
        raise ValueError("not for these data")

    with pytest.warns(RuntimeWarning, match="left out"):
        figure = figure_of([refused, *[lambda ax: ax.plot([0, 1])] * count])
    places = [ax.get_subplotspec() for ax in figure.axes]
    assert sum(len(place.colspan) for place in places) == np.prod(places[0].get_geometry()[:2])
