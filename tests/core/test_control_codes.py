"""No label brings a control code to a terminal, an SVG, a page or LaTeX."""

import io
import unicodedata
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxlife as jl
from jaxlife import cli
from jaxlife.core.control_codes import printable, printable_line

ODD = "a\x1b[31m\x07\x9b\u202e"


def assert_clean(text):
    assert not {"\x1b", "\x07", "\x9b", "\u202e"} & set(text)


def test_every_control_character_is_escaped_and_ordinary_text_is_not():
    controls = [chr(code) for code in range(0x10000) if unicodedata.category(chr(code)) in ("Cc", "Cs", "Zl", "Zp")]
    assert printable_line("".join(controls)).isprintable()
    assert printable(text := "Größe (µm)\xa0\\x 寿命\nمی\u200cرود") == text


def test_the_tables_and_the_plot_of_a_result():
    def study(**keys):
        return jl.Study(jl.Exponential(rate=2.0), jl.schemes.Complete(8), {ODD: jl.estimators.MLE()}, {ODD: "rate"})

    result = jl.sweep(study, {ODD: [ODD, "two\nlines"]}, 2000)
    result.plot(ax=(figure := Figure()).add_subplot())
    figure.savefig(svg := io.StringIO(), format="svg")
    ElementTree.fromstring(svg.getvalue())
    for shown in (result, result.table()):
        assert_clean(repr(shown) + shown._repr_html_() + shown.to_latex() + svg.getvalue())
        assert r"a\x1b[31m" in repr(shown) and r"two\nlines" in repr(shown)
    assert result.to_frame()["estimator"][0] == ODD


def test_what_prints_a_label_of_a_sample():
    model = jl.competing({ODD: jl.Exponential, "b": jl.Exponential})
    sample = jl.Sample([1.0, 2.0], covariates={ODD: [ODD, "b"]}, causes=[ODD, "b"])
    assert_clean(repr(sample) + repr(model(**{f"{ODD}_rate": 1.0, "b_rate": 1.0})))


@pytest.mark.parametrize(
    ("options", "status"),
    [
        (["--by", "Lot"], 0),
        (["--where", "Lot=c"], 2),
        pytest.param(["--formula", "Lot"], 0, marks=pytest.mark.slow),
        pytest.param(["--cause", "Lot"], 0, marks=pytest.mark.slow),
    ],
)
def test_the_command(options, status, tmp_path, capsys):
    data, plot, page = (tmp_path / f"{ODD}.{ending}" for ending in ("csv", "svg", "html"))
    pd.DataFrame({"Hours": np.arange(1, 9) * 10.5, "Lot": [ODD, "b" + ODD] * 4}).to_csv(data, index=False)
    outputs = ["--plot", str(plot), "--report", str(page), "--replications", "20"]
    assert cli.main(["fit", str(data), "--family", "exponential", *options, *outputs]) == status
    assert_clean("".join(capsys.readouterr()))
    if not status:
        assert_clean(plot.read_text("utf-8") + page.read_text("utf-8"))
        ElementTree.parse(plot)
