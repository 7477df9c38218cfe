import csv
import io
import math
import re

import pytest

import jaxlife as jl
from jaxlife.formatting.tables import round_by_error


@pytest.fixture(scope="module")
def result():
    def study(note):
        return jl.Study(
            jl.Exponential(rate=2.0), jl.schemes.Complete(8), {"=1+1": jl.estimators.MLE()}, {r"a_b & 5% \x": "rate"}
        )

    return jl.sweep(study, {"note": ["@home", "[$x$]"]}, 2000)


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (1.23456, 0.01234, ("1.235", "0.012", 0)),
        (1234.5, 99.7, ("1230", "100", 0)),
        (-0.00123456, 0.0000996, ("-0.00123", "0.00010", 0)),
        (1.23456e-9, 2.5e-11, ("1.235", "0.025", -9)),
        (2.0, 0.0, ("2", "0", 0)),
        (float("inf"), float("nan"), ("inf", "", 0)),
    ],
)
def test_digits_follow_the_standard_error(value, error, expected):
    assert round_by_error(value, error) == expected


def test_csv_keeps_every_digit_and_no_formula(result, tmp_path):
    text = result.to_csv(tmp_path / "risks.csv")
    assert (tmp_path / "risks.csv").read_text() == text
    table = list(csv.DictReader(io.StringIO(text)))
    assert (table[0]["note"], table[0]["estimator"]) == ("'@home", "'=1+1")
    assert [float(row["value"]) for row in table] == result.to_frame()["value"].tolist()


def test_latex_escapes_labels(result):
    lines = result.to_latex().splitlines()
    assert lines[:3] == [r"\begin{tabular}{lllrrr}", r"\toprule", r"note & target & estimator & mean & bias & mse \\"]
    assert lines[5].startswith(r"{[}\$x\${]} & a\_b \& 5\% \textbackslash{}x & =1+1 & $2.")
    assert lines[-2:] == [r"\bottomrule", r"\end{tabular}"]


def test_plot_crosses_the_points_that_leave_out_replications():
    def study(time):
        return jl.Study(jl.Exponential(rate=1.0), jl.schemes.TypeI(4, time), {"mle": jl.estimators.MLE()})

    ax = jl.sweep(study, {"time": [0.25, 0.5, 20.0]}, 4000).plot()
    (crosses,) = (line for line in ax.get_lines() if line.get_marker() == "x")
    assert crosses.get_xdata().tolist() == [0.25, 0.5]
    percent = float(re.search(r"left out: at most (.*)% of a point", ax.get_title("left"))[1])
    assert percent == pytest.approx(100 * math.exp(-4 * 0.25), abs=3)  # the chance that no unit fails


def test_plot_draws_values_and_survives_odd_labels(result):
    ax = result.plot(metric="mean")
    ax.figure.canvas.draw()
    assert ax.get_lines()[0].get_ydata().tolist() == result.to_frame().query("metric == 'mean'")["value"].tolist()
    with pytest.raises(ValueError, match="unknown metric"):
        result.plot(metric="risk")
