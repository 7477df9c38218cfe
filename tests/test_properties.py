"""What must not change an answer: the time unit, the order of rows, counts, tracing, and running inside a study."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlife as jl
from tests.corpus.families import CORPUS
from tests.corpus.oracles import loglik
from tests.support import rows

CASES = {case.name: case for case in CORPUS}
LOMAX, MARSHALL_OLKIN = CASES["Lomax"], CASES["MarshallOlkinWeibull"]
FAMILIES = pytest.mark.parametrize("family", [jl.Weibull, LOMAX.family, MARSHALL_OLKIN.family])
ROWS = 8
quick = settings(max_examples=25, derandomize=True, database=None, deadline=None)


@st.composite
def tables(draw):
    """Distinct times over four decades, of which the first four are failures and the last a survivor, with counts."""

    def column(elements, size=ROWS, **options):
        return draw(st.lists(elements, min_size=size, max_size=size, **options))

    times = 10 ** (np.array(column(st.integers(-40, 40), unique=True)) / 20)
    return times, np.array([True] * 4 + column(st.booleans(), ROWS - 5) + [False]), np.array(column(st.integers(1, 4)))


def fitted(family, *columns):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return jl.mle(family, jl.Sample(*columns))


def assert_same(first, second, shift=0.0):
    assert (first.converged, first.local) == (second.converged, second.local)
    assert_allclose(first.loglik, second.loglik + shift, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
@FAMILIES
@quick
@given(table=tables(), decades=st.integers(-8, 8))
def test_the_time_unit(family, table, decades):
    times, failed, counts = table
    fit, other = fitted(family, *table), fitted(family, times * 10.0**decades, failed, counts)
    assert_same(fit, other, counts[failed].sum() * decades * np.log(10))
    assert_allclose(
        [other.params["shape"], other.params["scale"] / 10.0**decades],
        [fit.params["shape"], fit.params["scale"]],
        rtol=1e-5,
    )


@FAMILIES
@quick
@given(table=tables(), order=st.permutations(range(ROWS)))
def test_the_order_of_rows_and_counts_against_repeats(family, table, order):
    times, failed, counts = (column[order] for column in table)
    fit = fitted(family, *table)
    assert_same(fit, fitted(family, times, failed, counts))
    assert_same(fit, fitted(family, times.repeat(counts), failed.repeat(counts)))


@quick
@given(table=tables())
def test_a_refusal_is_right(table):
    """A Lomax likelihood tends to the exponential's. Its profile is in closed form, and shows every maximum."""
    times, failed = (column.repeat(table[2]) for column in table[:2])
    scales = np.geomspace(1e-4, 1e6, 2001)
    shapes = failed.sum() / np.log1p(times / scales[:, None]).sum(axis=1)
    profile = loglik(LOMAX, times, failed, {"shape": shapes, "scale": scales})
    peaks = profile[1:-1][(profile[1:-1] > profile[:-2] + 1e-11) & (profile[1:-1] > profile[2:] + 1e-11)]
    fit = fitted(LOMAX.family, *table)
    assert fit.converged == bool(peaks.size)
    if peaks.size:
        assert_allclose(fit.loglik, peaks.max(), atol=1e-3)
        assert fit.local == (profile[-1] > peaks.max())


@pytest.mark.slow
@FAMILIES
def test_traced_against_concrete(family):
    traced = jax.jit(lambda *columns: jl.mle(family, jl.Sample(*columns)))

    @quick
    @given(table=tables())
    def check(table):
        assert_same(fitted(family, *table), traced(*table))

    check()


@pytest.mark.slow
@settings(quick, max_examples=10)
@given(seed=st.integers(0, 2**32), shape=st.floats(0.7, 3), rate=st.floats(0.3, 2))
def test_a_replication_against_the_calls_on_its_sample(seed, shape, rate):
    family, loss = CASES["PowerLindley"].family, jl.losses.Linex(0.5)
    prior = {"alpha": jl.priors.Gamma(3.0, 2.0), "beta": jl.priors.Gamma(2.0, 2.0)}
    estimators = {"mle": jl.estimators.MLE(), "mps": jl.estimators.MPS(), "bayes": jl.estimators.Bayes(prior, loss)}
    study = jl.Study(family(alpha=shape, beta=rate), jl.schemes.TypeII(20, 15), estimators, {"beta": "beta"})
    result = jl.simulate(study, 1, seed)
    sample, found = result.sample(0), rows(result)["value"]
    assert_allclose(found["mle", "beta", "mean"], jl.mle(family, sample).params["beta"], rtol=1e-7)
    assert_allclose(found["mps", "beta", "mean"], jl.mps(family, sample).params["beta"], rtol=1e-7)
    assert_allclose(
        found["bayes", "beta", "mean"], jl.posterior(family, sample, prior).estimate("beta", loss), rtol=1e-5
    )
