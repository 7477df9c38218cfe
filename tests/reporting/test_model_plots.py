"""Covariates and causes from files, on the command line, and in plots."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl
from jaxlife import cli
from tests.models.data import B10, MOTORS, motors

MODES = "Hours,Mode,Line\n1,wear,A\n2,shock,B\n3,,A\n4,wear,B\n5,unknown,A\n5,Suspended,B\n"
TWO = jl.competing({"wear": jl.Exponential, "shock": jl.Exponential})


@pytest.mark.parametrize(
    ("text", "options", "covariates"),
    [
        ("Hours;Temp (°C);Age\n5;150,5;3\n7;170;4", {"covariates": ["Temp", 3]}, {"Temp": [150.5, 170], "Age": [3, 4]}),
        ("time,coating\n5, None\n7,zinc ", {"covariates": "coating"}, {"coating": ["None", "zinc"]}),
        ("time,treated\n5,1\n7,0", {"covariates": ["treated"]}, {"treated": [1, 0]}),
        ("lower,upper,x\n0,5,1\n5,,2", {"covariates": ["x"]}, {"x": [1, 2]}),
        ("time,removed,x\n5,1,1\n2,3,2", {"covariates": ["x"]}, {"x": [1, 2, 1, 2]}),
        (pd.DataFrame({"time": [5, 7], "lot": ["b", "a"]}), {"covariates": ["lot"]}, {"lot": ["b", "a"]}),
    ],
)
def test_covariates_are_read(text, options, covariates):
    assert {name: column.tolist() for name, column in jl.read_sample(text, **options).covariates.items()} == covariates


@pytest.mark.parametrize(
    ("text", "events", "causes"),
    [
        (MODES, [1, 1, 0, 1, 1, 0], ["wear", "shock", None, "wear", None, None]),
        ("time,status,mode\n1,F,wear\n2,F,\n3,S,none", [1, 1, 0], ["wear", None, None]),
        ("time,mode\n1,2\n2,0\n3,1.0", [1, 0, 1], [2, None, 1]),
        ("time,mode\n1,A\n2,C\n3,-", [1, 1, 0], ["A", "C", None]),
        ("time,mode\n1,wear\n2,S\n3,rust", [1, 0, 1], ["wear", None, "rust"]),
    ],
)
def test_causes_are_read(text, events, causes):
    sample = jl.read_sample(text, cause="mode")
    assert (sample.events.tolist(), sample.causes.tolist()) == (events, causes)
    assert jl.read_sample(sample.to_frame(), cause="cause").causes.tolist() == causes


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,x\n1,2\n2,\n3,4", {"covariates": ["x"]}, "Row 3, column 'x': the covariate has no value"),
        ("time,x\n1,a\n2,NA\n3,b", {"covariates": ["x"]}, "Row 3, column 'x': the covariate has no value"),
        ("time,x\n1,2\n2,hot\n3,4", {"covariates": ["x"]}, "Row 3, column 'x'"),
        ("time,x\n1,Zinc\n2,zinc", {"covariates": ["x"]}, "only in its capitals"),
        ("time,x\n1,2", {"covariates": ["y"]}, "matches no column"),
        ("time,status,mode\n1,F,wear\n2,S,wear", {"cause": "mode"}, "Row 3.*is a cause of failure, but this unit is"),
    ],
)
def test_a_doubtful_cell_is_named(text, options, message):
    with pytest.raises(ValueError, match=message):
        jl.read_sample(text, **options)


@pytest.fixture(scope="module")
def alt():
    return jl.mle(jl.regression(jl.Weibull, scale="arrhenius(celsius)"), motors())


def command(capsys, *arguments):
    status = cli.main([*map(str, arguments), "--json"])
    output, errors = capsys.readouterr()
    return status, json.loads(output) if output else errors


@pytest.mark.slow
def test_the_command_line_takes_a_formula(capsys, tmp_path, alt):
    arguments = "fit", MOTORS, "--formula", "arrhenius(celsius)", "--b-life", 10
    status, report = command(capsys, *arguments, "--at", "celsius=130", "--plot", tmp_path / "fit.png")
    assert (status, report["warnings"], report["at"]) == (0, [], {"celsius": 130})
    assert_allclose(list(report["targets"]["B10"].values()), [22796.95, 14063.70, 36953.36], rtol=1e-5)
    assert_allclose(report["p_values"]["scale.Intercept"], alt.to_frame()["p_value"]["scale.Intercept"])
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    status, message = command(capsys, *arguments)
    assert status == 2 and "--at celsius=VALUE" in message
    status, report = command(capsys, "compare", MOTORS, "--formula", "celsius", "--families", "exponential,lognormal")
    assert list(report["params"]) == ["mu.Intercept", "mu.celsius", "sigma"]


@pytest.mark.slow
def test_the_command_line_takes_causes_and_priors(capsys):
    arguments = "fit", MODES, "--family", "exponential"
    _, report = command(capsys, *arguments, "--cause", "Mode")
    assert_allclose([report["params"]["wear_rate"], report["params"]["shock_rate"]], [4 / 20 * 2 / 3, 4 / 20 / 3])
    flat = "--prior", "rate.line[a]=uniform(-inf,inf)", "--prior", "rate.Line[B]=uniform(-inf,inf)"
    bayes = "--formula", "rate = 0 + Line", "--method", "bayes", "--loss", "absolute", "--event", "none"
    _, report = command(capsys, *arguments, *bayes, *flat, "--at", "Line=B", "--mean")
    assert_allclose(report["targets"]["mean"]["estimate"], 11 / stats.gamma.median(3), rtol=1e-5)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(line.get_xydata().T for line in ax.lines if line.get_label() == label)


def test_the_probability_plot_has_a_line_for_each_level(alt, ax):
    jl.plots.probability(alt, ax, at={"celsius": 130})
    assert_allclose(ax.lines[1].get_ydata(), np.arange(0.05, 0.7, 0.1))  # the seven failures of ten at 170 °C
    for label, celsius in (("celsius=150 (no failures)", 150), ("celsius=190", 190), ("celsius=130", 130)):
        x, y = line(ax, label)
        drawn, dist = np.isfinite(y), alt.dist.at(celsius=celsius)
        assert_allclose(y[drawn], stats.weibull_min.cdf(x[drawn], dist.shape, scale=dist.scale))
    (band,) = ax.collections
    edge = band.get_paths()[0].vertices
    time = edge[np.abs(edge[:, 0] - 2e4).argmin(), 0]
    exact = alt.interval(jl.targets.At(jl.targets.Reliability(time), celsius=130))
    assert_allclose(sorted(set(1 - edge[edge[:, 0] == time, 1])), exact)


def test_life_against_stress(alt, ax):
    jl.plots.life_stress(alt, ax=ax, at={"celsius": 130})
    assert_allclose(line(ax, "10% failed")[:, 0], [130, alt.estimate(B10)])
    edge = ax.collections[0].get_paths()[0].vertices
    assert_allclose(sorted(set(edge[edge[:, 0] == 130, 1])), alt.interval(B10))


def test_residual_plots(alt, ax):
    jl.plots.residuals(alt, ax=ax)
    assert_allclose(line(ax, "residuals")[0], np.sort(np.asarray(alt.residuals())[alt.sample.events == 1]))
    other = jl.plots.residuals(alt, "celsius", Figure().add_subplot())
    assert_allclose(line(other, "censored")[1], np.asarray(alt.residuals("deviance"))[alt.sample.events == 0])
    with pytest.raises(ValueError, match="has covariates"):
        jl.plots.hazard(alt)


def test_cumulative_incidence_over_aalen_johansen(ax):
    fit = jl.mle(
        TWO, jl.Sample([1.0, 2.0, 3.0, 4.0, 5.0], [1, 1, 0, 1, 0], causes=["wear", "shock", None, "wear", None])
    )
    jl.plots.cumulative_incidence(fit, ax)
    x, y = line(ax, "wear")
    assert_allclose(y, 2 / 3 * -np.expm1(-x / 5), atol=1e-12)
    assert_allclose(ax.lines[1].get_xydata().T, [[0, 1, 2, 4, 5], [0, 0.2, 0.2, 0.5, 0.5]])
