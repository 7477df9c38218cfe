"""The engine fits any model with a parameter space, to rows that carry further columns."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlife.models.conditional import ConditionalModel
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl
from jaxlife.data.sample import groups_of, with_columns
from jaxlife.distributions.parameters import Declaration
from jaxlife.inference.fitting.resampling import with_replacement

LEVELS = 7
RNG = np.random.default_rng(0)
GROUP = np.arange(70) % LEVELS
TIMES = np.ceil(RNG.exponential(1 + GROUP) * 2)  # with ties within groups and between them
EVENTS, ENTRY = np.arange(70) % 5 > 0, np.where(np.arange(70) % 3 == 0, 0.5, 0)
FAILURES, EXPOSURE = np.bincount(GROUP, EVENTS), np.bincount(GROUP, TIMES - ENTRY)


class ByGroup(ConditionalModel):
    log_rate: np.ndarray = Declaration(-math.inf, shape=(LEVELS,)).as_field()

    def at(self, design):
        return jl.Exponential(rate=jnp.exp(design @ self.log_rate))


def sample(times=TIMES):
    return with_columns(jl.Sample(times, EVENTS, entry=ENTRY), design=np.eye(LEVELS)[GROUP])


@pytest.fixture(scope="module")
def fit():
    return jl.mle(ByGroup, sample())


def test_a_vector_parameter_has_its_closed_form(fit):
    assert_allclose(fit.params["log_rate"], np.log(FAILURES / EXPOSURE), rtol=1e-10)
    assert_allclose(fit.stderr["log_rate"], FAILURES**-0.5, rtol=1e-9)
    assert_allclose(fit.cov, np.diag(1 / FAILURES), atol=1e-10)
    assert_allclose(fit.aic, 2 * LEVELS - 2 * np.sum(FAILURES * (np.log(FAILURES / EXPOSURE) - 1)))
    assert "log_rate[6]" in repr(fit)


def test_its_intervals(fit):
    centre, z = np.log(FAILURES[2] / EXPOSURE[2]), stats.norm.ppf(0.975)
    assert_allclose(fit.interval(lambda m: m.log_rate[2]), centre + np.array([-z, z]) / np.sqrt(FAILURES[2]))
    gaps = [optimize.brentq(lambda d: 2 * FAILURES[2] * (np.expm1(d) - d) - z**2, 0, far) for far in (-5, 5)]
    assert_allclose(fit.interval(lambda m: m.log_rate[2], method="profile"), centre + np.array(gaps), rtol=1e-7)


def test_its_derivative_in_traced_rows():
    slopes = jax.jit(jax.grad(lambda times: jl.mle(ByGroup, sample(times)).params["log_rate"][2]))(TIMES)
    assert_allclose(slopes, np.where(GROUP == 2, -1 / EXPOSURE[2], 0), atol=1e-12)


def test_rows_merge_only_if_every_column_agrees():
    failures = groups_of(with_columns(jl.Sample([1.0, 1.0, 1.0, 2.0]), stress=[5, 4, 5, 4])).failures
    kept = np.column_stack([failures.at, failures.columns["stress"], failures.counts])[failures.counts > 0]
    assert kept.tolist() == [[1, 4, 1], [1, 5, 2], [2, 4, 1]]


def test_resampled_units_keep_their_columns():
    rows = with_replacement(with_columns(jl.Sample([1.0, 2.0, 3.0]), twice=[2, 4, 6])).draw(RNG, 5).failures
    assert np.array_equal(rows.columns["twice"], 2 * rows.at) and (rows.counts.sum(axis=1) == 3).all()


def test_methods_without_a_meaning_are_refused():
    with pytest.raises(ValueError, match="one distribution for all the rows"):
        jl.mps(ByGroup, sample())
    with pytest.raises(ValueError, match="log_rate is an array"):
        jl.posterior(ByGroup, sample(), {"log_rate": jl.priors.Normal(0.0, 1.0)})


def test_a_family_of_many_parameters():
    size, times = 12, np.random.default_rng(1).uniform(0, 12, 300)

    def logsf(self, x):
        return -sum(rate * jnp.clip(x - start, 0, 1) for start, rate in enumerate(self.params.values()))

    family = type(
        "Piecewise", (jl.Distribution,), {"__annotations__": {f"r{i}": float for i in range(size)}, "logsf": logsf}
    )
    exact = np.bincount(times.astype(int)) / np.clip(times[:, None] - np.arange(size), 0, 1).sum(axis=0)
    assert_allclose(list(jl.mle(family, times).params.values()), exact, rtol=1e-9)
