"""What a formula means, against formulaic on a row for each unit and against closed forms; and what it may not do."""

import json
import time
from pathlib import Path

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlife as jl
from jaxlife.models.formula import is_plain_formula
from jaxlife.models.model_columns import model_for

RNG = np.random.default_rng(0)
N = 24
X, Z, COUNTS = RNG.uniform(1, 3, N), RNG.uniform(1, 2, N), RNG.choice([0, 1, 2, 30], N)
GROUP, LIVES = np.tile(["b", "a", "c"], N // 3), RNG.exponential(size=N)


def design(formula, counts=None, **columns):
    """The design matrix of a fit to these rows, in those that have units."""
    sample = jl.Sample(np.ones(len(next(iter(columns.values())))), counts=counts, covariates=columns)
    model = model_for(jl.regression(jl.LogNormal, mu=formula), sample)
    (found,) = model._designs.values()
    used = jax.tree.map(lambda column: column[sample.counts > 0], sample._covariates)
    return pd.DataFrame(dict(zip(found.names, found.columns(used, np.float64), strict=True)))


@pytest.mark.parametrize(
    "formula",
    [
        "center(x) + scale(z) + standardize(log(x)):group",
        "scale(x, center=2, ddof=0) + scale(z, center=False) + center(scale(x) * z)",
        "poly(x, 3) + poly(z, 2, raw=True)",
        "bs(x, df=7) + bs(z, df=4, degree=1, include_intercept=True)",
        "bs(x, df=6, lower_bound=1.5, upper_bound=2.5, extrapolation='clip') + center(bs(z, knots=[1.5]))",
        "cr(x, df=4, constraints='center') + cc(z, df=3, constraints='center') + cs(x * z, df=3)",
        "~ (x + z + group)**2 - x:z",
        "0 + x %in% C(group, Treatment('c')) + z / C(x > 2, contr.helmert)",
    ],
)
def test_a_row_stands_for_its_count_of_units(formula):
    units = pd.DataFrame({"x": X, "z": Z, "group": GROUP}).loc[np.repeat(np.arange(N), COUNTS)]
    want = pd.DataFrame(formulaic.model_matrix(formula, units.reset_index(drop=True)))[~units.index.duplicated()]
    got = design(formula, COUNTS, x=X, z=Z, group=GROUP)
    assert list(got) == list(want) and is_plain_formula(formula)
    assert_allclose(got, want.to_numpy(float), atol=1e-11)


def test_counts_that_are_traced_cannot_settle_a_centre():
    model = jl.regression(jl.Exponential, rate="center(x)")
    with pytest.raises(ValueError, match="for_covariates"):
        jax.jit(lambda counts: jl.mle(model, jl.Sample(LIVES, counts=counts, covariates={"x": X})).loglik)(1.0 * COUNTS)


@pytest.mark.parametrize(
    "name",
    [
        "Size (µm)",
        "µ",
        "x²",
        "lambda",
        "driver's age",
        'Length (")',
        "x y z",
        "log",
        "scale",
        "np",
        "C",
        "Sum",
        "~",
        "1",
    ],
)
def test_any_name_is_a_column(name):
    formula = f"`{name}` + exp(`{name}`) + scale(np.log(`{name}`)):log(`x y`)"
    got = design(formula, **{name: X, "x y": Z})
    logs = np.log(X)
    assert_allclose(got.to_numpy()[:, 1:].T, [X, np.exp(X), (logs - logs.mean()) / logs.std(ddof=1) * np.log(Z)])
    assert got.columns[2] == f"exp(`{name}`)" and is_plain_formula(formula)


def test_a_column_may_have_the_name_of_a_contrast():
    columns = {"Treatment": [1, 2, 3], "C": ["a", "b", "a"], "µ": [1, 2, 4]}
    got = design("C(Treatment, Treatment(2)) + log(µ) + C(C, Sum)", **columns)
    assert_allclose(got, np.array([[1, 1, 1], [1, 0, 0], [0, 0, 1], np.log([1, 2, 4]), [1, -1, 1]]).T)


def test_exp10():
    assert_allclose(design("exp10(x)", x=[-1, 2, 3])["exp10(x)"], [0.1, 100, 1000])


@pytest.mark.parametrize(
    ("formula", "name", "values"),
    [
        ("arrhenius(temp)", "temp", [85.0, 250.0]),
        ("arrhenius(temp, 'K')", "temp", [358.15, 523.15]),
        ("arrhenius(temp, unit='F')", "temp", [185.0, 482.0]),
        ("arrhenius(kelvin - 273.15)", "kelvin", [358.15, 523.15]),
    ],
)
def test_arrhenius_in_each_unit(formula, name, values):
    assert_allclose(design(formula, **{name: values}).iloc[:, 1], 11604.518 / np.array([358.15, 523.15]))


@pytest.mark.parametrize("formula", ["arrhenius(`Oven (°C)`)", "arrhenius(celsius)", "arrhenius(temp, 'C')"])
def test_a_high_temperature_that_is_known_to_be_celsius(formula):
    got = design(formula, **dict.fromkeys(["Oven (°C)", "celsius", "temp"], (350.0, 400.0)))
    assert_allclose(got.iloc[:, 1], 11604.518 / np.array([623.15, 673.15]))


@pytest.mark.parametrize(
    ("formula", "name", "values", "message"),
    [
        ("arrhenius(temp)", "temp", [358.0, 398.0], r"could be kelvins.*arrhenius\(temp, 'K'\)"),
        ("center(arrhenius(celsius + 273.15))", "celsius", [85.0, 125.0], "could be kelvins"),
        ("arrhenius(`T (K)`)", "T (K)", [77.0, 150.0], "suggests another unit"),
        ("arrhenius(tempF)", "tempF", [100.0, 180.0], r"arrhenius\(tempF, 'F'\)"),
        ("arrhenius(temp, 'R')", "temp", [500.0, 600.0], "unit of temperature"),
        ("arrhenius(temp, 'K')", "temp", [-20.0, 60.0], "is nan at position 0"),
    ],
)
def test_a_temperature_in_doubt_is_refused(formula, name, values, message):
    with pytest.raises(ValueError, match=message):
        design(formula, **{name: values})


def test_studies_and_plans_refuse_a_temperature_in_doubt():
    truth = jl.regression(jl.Exponential, rate="arrhenius(t)")(**{"rate.Intercept": 9.0, "rate.arrhenius(t)": -0.6})
    with pytest.raises(ValueError, match="could be kelvins"):
        jl.Study(truth, jl.schemes.Stratified(jl.schemes.Complete(5), t=[358, 398]), {"mle": jl.estimators.MLE()})
    with pytest.raises(ValueError, match="could be kelvins"):
        jl.design.best_accelerated_plan(truth, 20, "D", ranges={"t": (358, 398)})


def test_an_offset_has_no_coefficient():
    size = 1e6 * X**8
    sample = jl.Sample(LIVES / size, covariates={"size": size, "z": Z})
    fit = jl.mle(jl.regression(jl.Exponential, rate="offset(log(size)) + offset(z)"), sample)
    rate = N / np.sum(LIVES * np.exp(Z))
    assert_allclose([fit.params["rate.Intercept"], fit.stderr["rate.Intercept"]], [np.log(rate), N**-0.5])
    assert_allclose(fit.dist.at(size=3.0, z=0.0).rate, 3 * rate)


@pytest.mark.slow
def test_an_offset_beside_many_coefficients_gives_least_squares():
    sample = jl.Sample(LIVES * X**9, covariates={"x": X, "z": Z, "group": GROUP})
    fit = jl.mle(jl.regression(jl.LogNormal, mu="z + group + offset(9 * log(x))"), sample)
    matrix = np.column_stack([np.ones(N), Z, GROUP == "b", GROUP == "c"])
    exact, (squares,), *_ = np.linalg.lstsq(matrix, np.log(LIVES))
    assert_allclose(list(fit.params.values()), [*exact, np.sqrt(squares / N)], rtol=1e-8)


@pytest.mark.parametrize("formula", ["z - offset(x)", "z:offset(x)", "z * offset(x)", "I(2 * offset(x))"])
def test_an_offset_is_a_term_of_its_own(formula):
    with pytest.raises(ValueError, match="term of its own"):
        design(formula, x=X, z=Z)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("serial", "serial has 20,000 levels, and a category may have 1,000"),
        ("C(x)", "20,000 levels"),
        ("C(x % 100):C(x % 99)", "more than the 2,000 columns"),
        ("poly(x, 10**9)", "degree must be between 0 and 100"),
        ("bs(x, df=10**9)", "df must be between"),
        ("cr(x, df=10**5)", "df must be between"),
        ("poly(poly(x, 99, raw=True), 99, raw=True)", "takes one column"),
        ("I(x * 9**9**9)", "cannot be computed"),
        ("(x + serial)**999999999", "power of terms"),
        (" * ".join(f"log(x + {i})" for i in range(40)), "more than 5,000 terms"),
        (":".join(f"C(x > {i})" for i in range(40)), "more than 8 factors"),
    ],
)
def test_limits_are_met_at_once(formula, message):
    x, start = np.arange(20_000.0), time.process_time()
    with pytest.raises(ValueError, match=message):
        design(formula, x=x, serial=x.astype(str))
    assert time.process_time() - start < 5


@pytest.mark.parametrize(
    "formula",
    [
        "I(x + ('a' * 10**12 == 1))",
        "I([1] * 10**12)",
        "I(x * (1 << 10**12))",
        "log(x, x)",
        "scale(x, _state=1)",
        "I(x.T)",
    ],
)
def test_what_is_not_arithmetic_is_not_plain(formula):
    assert not is_plain_formula(formula)


def saved_with(path, formula, change, counts=None):
    """A fit, after its file's record of the regression has been changed."""
    fit = jl.mle(jl.regression(jl.Exponential, rate=formula), jl.Sample(LIVES, counts=counts, covariates={"x": X}))
    fit.save(path)
    with np.load(path) as archive:
        members = dict(archive)
    header = json.loads(members["header"].tobytes())
    change(header["dist"]["family"])
    np.savez(path, **members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return fit


@pytest.mark.parametrize("formula", ["{} ~ x", "{} + `~` + x", "{} %~% x", "x | {}", "[{} ~ x]", "{}"])
def test_loading_runs_none_of_a_formula(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = formula.format("center(open('ran', 'w').write('ran'))")
    saved_with("fit.npz", "x", lambda stored: stored["formulas"].update(rate=text))
    with pytest.raises(ValueError, match=r"right-hand side|needs your model"):
        jl.load("fit.npz")
    assert not (tmp_path / "ran").exists()


def test_a_fit_comes_back_with_weighted_centres(tmp_path):
    fit = saved_with(tmp_path / "fit.npz", "scale(x)", lambda _: None, COUNTS)
    assert_allclose(jl.load(tmp_path / "fit.npz").dist.at(x=2.0).rate, fit.dist.at(x=2.0).rate)


def test_fits_saved_before_transforms_weighed_counts_keep_their_numbers(tmp_path):
    """The numbers are from the release that wrote the files. It took kelvins for Celsius, and exp10(x) for x**10."""
    folder = Path(__file__).parents[1] / "storage"
    jl.load(folder / "fit-v1-transforms.npz").save(tmp_path / "again.npz")
    for path in (folder / "fit-v1-transforms.npz", tmp_path / "again.npz"):
        assert_allclose(jl.load(path).dist.at(**{"kelvin": 340.0, "load (kN)": 1.5}).rate, 3.2291480297407e-05)
    for given in ((), (jl.regression(jl.Exponential, rate="exp10(load)"),)):
        rate = jl.load(folder / "fit-v1-exp10.npz", *given).dist.at(load=1.5).rate
        assert_allclose(np.log(rate), -8.523969840725329 + 0.027599306370348162 * 1.5**10)
