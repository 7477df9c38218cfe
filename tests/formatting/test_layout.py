"""Labelled sweeps, and their table as a paper prints it."""

import pytest

import jaxlife as jl
from jaxlife.simulation.sweep_grid import studies_of
from tests.support import rows

PLANS = {"early": [4, 0, 0, 0], "late_": [0, 0, 0, 4]}


def make_study(plan, rate=1.0):
    bayes = jl.estimators.Bayes({"rate": jl.priors.Gamma(2.0, 2.0)}, jl.losses.Squared())
    metrics = {"wald": jl.metrics.Width(method="wald"), "hpd": jl.metrics.Width(method="hpd")}
    estimators = {"mle": jl.estimators.MLE(), "bayes": bayes}
    return jl.Study(jl.Exponential(rate=rate), jl.schemes.Progressive(plan), estimators, metrics=metrics)


@pytest.fixture(scope="module")
def result():
    return jl.sweep(make_study, {"rate": [1.0, 2.0], "plan": PLANS}, 40)


@pytest.mark.slow
def test_labels_stand_for_their_plans(result):
    assert result.to_frame()["plan"].unique().tolist() == list(PLANS)
    assert result.sample(0, rate=1.0, plan="late_").removed.tolist() == PLANS["late_"]


def test_a_function_that_looks_the_labels_up_is_given_a_list_of_them():
    swept = jl.sweep(lambda plan: make_study(PLANS[plan]), {"plan": list(PLANS)}, 40)
    assert swept.sample(0, plan="early").removed.tolist() == PLANS["early"]


def test_labels_that_could_be_values_are_never_taken_for_them():
    def sized(n):
        return jl.Study(
            jl.Exponential(rate=1.0), jl.schemes.TypeII(n, {20: 2, 3: 2, 4: 2}[n]), {"m": jl.estimators.MLE()}
        )

    assert [(cell, study.scheme.n) for cell, study in studies_of(sized, {"n": {3: 20}})] == [({"n": 3}, 20)]
    with pytest.raises(KeyError, match="50"):
        jl.sweep(sized, {"n": {3: 20, 4: 50}}, 40)


def test_a_function_that_accepts_anything_gets_the_values():
    given = []
    studies_of(lambda plan: given.append(plan) or make_study([0, 0]), {"plan": PLANS})
    assert given == list(PLANS.values())


def test_settings_down_and_estimators_across(result):
    values = rows(jl.simulate(make_study(PLANS["late_"]), 40))["value"]
    numbers = [f"{values[estimator, 'rate', m]:.3f}" for estimator in ("mle", "bayes") for m in ("mean", "mse")]
    table = result.table(decimals=3)
    lines = [line.split() for line in repr(table).splitlines()]
    assert lines[:2] == [["mle", "bayes"], ["rate", "plan", "target", *["mean", "(mse)"] * 2]]
    assert lines[4] == ["late_", "rate", numbers[0], f"({numbers[1]})", numbers[2], f"({numbers[3]})"]
    assert r" & late\_ & rate & ${}$ (${}$) & ${}$ (${}$) \\".format(*numbers) in table.to_latex().splitlines()


def test_each_estimator_has_the_columns_that_apply_to_it(result):
    latex = result.table(["mean", "wald", "hpd"], None).to_latex().splitlines()
    assert latex[2:5] == [
        r" &  &  & \multicolumn{2}{c}{mle} & \multicolumn{2}{c}{bayes} \\",
        r"\cmidrule(lr){4-5} \cmidrule(lr){6-7}",
        r"rate & plan & target & mean & wald & mean & hpd \\",
    ]
    with pytest.raises(ValueError, match="Did you mean 'mse'"):
        result.table("MSE")


def test_failed_replications_are_marked():
    study = jl.Study(jl.Exponential(rate=1.0), jl.schemes.TypeI(6, 0.3), {"mle": jl.estimators.MLE()})
    failed = (result := jl.simulate(study, 300)).failures()["failed"].item()
    assert f"! Replications without an answer are left out: at most {failed / 3:.2g}%" in repr(result.table())
