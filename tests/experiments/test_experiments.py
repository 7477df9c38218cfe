"""The comparisons and verdicts behind the reproductions, and one small run."""

import math

import jax
import numpy as np
import pandas as pd
import pytest

import jaxlife as jl
from experiments import __main__ as command
from experiments import paper1, paper2, paper4, reporting
from experiments.reporting import Finding


def curve(*values, mcse=0.01, heavy_tail=False):
    columns = {"x": range(len(values)), "value": values, "mcse": mcse, "heavy_tail": heavy_tail}
    return pd.DataFrame({"estimator": "a", **columns})


def verdict(cases, scope="all"):
    return Finding("", cases, scope).verdict()


def test_a_difference_allows_for_both_runs_and_for_rounding():
    printed, ours = pd.DataFrame({"x": [1, 0], "printed": [2.0, 0.9]}), curve(1.0, 2.0)
    assert reporting.compare(printed, ours, 100, 100)["z"].tolist() == pytest.approx([0, 10 / math.sqrt(2)])
    assert reporting.compare(printed, ours, 300, 100)["z"][1] == pytest.approx(5)
    rounded = reporting.compare(printed, ours.assign(mcse=0.0), 100, 100, last_digit=0.1)
    assert rounded["z"][1] == pytest.approx(math.sqrt(12))
    summary = reporting.agreement(reporting.compare(printed, ours, 300, 100), ["estimator"]).iloc[0]
    assert summary.tolist() == ["a", 2, 1, 5.0, 5.6, 11.1]


def test_a_number_or_a_case_cannot_go_missing_unnoticed():
    with pytest.raises(ValueError, match="nothing was computed"):
        reporting.compare(pd.DataFrame({"x": [7], "printed": [1.0]}), curve(1.0), 100, 100)
    with pytest.raises(ValueError, match="no row"):
        reporting.select(curve(1.0), estimator="b")


@pytest.mark.parametrize(
    ("values", "of_all", "of_most", "of_some"),
    [
        ((2, 2, 2), "holds", "holds", "holds"),
        ((2, 1.01, math.nan), "holds where clear", "undecided", "holds"),
        ((2, 2, 0), "holds in part", "holds", "holds"),
        ((2, 0, 0), "holds in part", "fails", "holds"),
        ((1, 1, 0), "fails", "undecided", "undecided"),
        ((0, 0, 0), "fails", "fails", "fails"),
        ((1, 1.01, 0.99), "undecided", "undecided", "undecided"),
    ],
)
def test_verdicts(values, of_all, of_most, of_some):
    cases = reporting.above(curve(*values))
    assert [verdict(cases, scope) for scope in ("all", "most", "some")] == [of_all, of_most, of_some]


def test_heavy_tails_and_rounding_decide_nothing():
    assert verdict(reporting.above(curve(5.0, heavy_tail=True))) == "undecided"
    assert verdict(reporting.above(curve(1 + 1e-6, mcse=1e-8))) == "undecided"
    assert verdict(reporting.rises(curve(1, 2, 0, heavy_tail=[False, False, True]), "x")) == "holds"
    assert verdict(reporting.rises(curve(1, 2, 3, heavy_tail=[False, True, True]), "x")) == "undecided"


def test_trends():
    assert verdict(reporting.rises(curve(1, 2, 3)[::-1], "x")) == "holds"
    assert verdict(reporting.falls(curve(1, 2, 3), "x")) == "fails"
    assert verdict(reporting.rises(curve(1, 3, 2), "x")) == "fails"
    assert verdict(reporting.rises(curve(1, 1, 1), "x")) == "fails"
    assert verdict(reporting.rises(curve(1, 1.01, 1.02), "x")) == "undecided"
    assert verdict(reporting.steady(curve(1, 1.1, 1), "x", 1.25)) == "holds"
    assert verdict(reporting.steady(curve(1, 1.5, 1), "x", 1.25)) == "fails"


def test_the_best_beats_every_rival_in_its_cell():
    ratios = pd.concat([curve(0.5, 0.5, 1.0), curve(0.9, 1.1, 0.5).assign(estimator="b")])
    assert Finding("", reporting.best(ratios)).tally() == {"for": 1, "against": 1, "too close": 1, "heavy": 0}


def test_every_printed_number_has_a_cell():
    second = reporting.read_printed("paper2", ["table", "target", "metric"])
    assert second.groupby("table").size().to_dict() == dict.fromkeys(paper2.TABLES, 81)
    assert set(second["estimator"]) == set(paper2.make_study(1).estimators)
    fourth = reporting.read_printed("paper4", ["table", "p", "variance", "c"])
    for table, grid in paper4.TABLES.items():
        assert len(reporting.select(fourth, table=table, p=grid["p"], variance=grid["variance"])) == len(
            reporting.select(fourth, table=table)
        )
    assert len(fourth) == 276
    assert second["printed"].notna().all() and fourth["printed"].notna().all()


def test_the_padded_scheme_is_type_ii_censoring():
    """The total time on test of r exponential failures is Gamma(r)."""
    scheme, truth = paper1.PaddedTypeII(15.0, 12.0), jl.Exponential(rate=1.0)

    def totals(key):
        sample = scheme.draw(key, truth)
        return sample.n, sample.n_failures, sample.times @ sample.counts

    n, r, exposure = jax.jit(jax.vmap(totals))(jax.random.split(jax.random.key(0), 4000))
    assert set(n.tolist()) == {15} and set(r.tolist()) == {12}
    assert np.mean(exposure) == pytest.approx(12, abs=0.25) and np.var(exposure) == pytest.approx(12, rel=0.12)


@pytest.mark.slow
def test_paper_4s_mle_as_its_authors_ran_it(tmp_path):
    def make_study(p, c):
        whole = paper4.make_study(2.0, p, 0.1, c, "as run")
        mle = {"MLE": whole.estimators["MLE"]}  # the Bayes estimators would triple the time to compile
        return jl.Study(whole.truth, whole.scheme, mle, losses=whole.losses, fixed=whole.fixed)

    risks = jl.sweep(make_study, {"p": paper4.PROBABILITIES, "c": [2, -2]}, 4000).to_frame()
    printed = reporting.read_printed("paper4", ["table", "p", "variance", "c"])
    printed, risks = reporting.select(printed, table=1, estimator="MLE"), reporting.select(risks, metric="risk")
    compared = reporting.compare(printed, risks, 4000, paper4.REPLICATIONS)
    assert len(compared) == 18 and compared["z"].abs().max() < 4

    report = reporting.Report(tmp_path, "Title", 4000)
    report.table("table", "Caption", reporting.spread(compared, ["p"], "c"))
    figure, (ax,) = reporting.panels()
    reporting.draw_curves(ax, compared, "p", by="c")
    report.figure("figure", figure)
    report.findings([Finding("Risk falls with p", reporting.falls(reporting.select(risks, c=2), "p"))])
    assert {path.name for path in tmp_path.iterdir()} == {"report.md", "table.csv", "figure.png", "findings.csv"}
    assert "| Risk falls with p | holds " in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_all_runs_each_paper_in_its_own_folder(tmp_path, monkeypatch):
    calls = []
    for name in command.PAPERS:
        monkeypatch.setattr(f"experiments.{name}.run", lambda *arguments: calls.append(arguments))
    command.main(["all", "--replications", "50", "--output", str(tmp_path)])
    assert calls == [(tmp_path / name, 50, False) for name in command.PAPERS]


@pytest.mark.parametrize("arguments", [["paper6"], ["all", "--replications", "1"], ["all", "--replications", "many"]])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)
