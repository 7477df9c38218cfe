"""Models and exact answers that several test files share. Sharing shapes shares compilations."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxlife as jl
from jaxlife.simulation import kernel

BEARINGS = np.array([17.9, 28.9, 33.0, 41.5, 42.1, 45.6, 48.8, 51.8, 54.1, 55.6, 67.8, 68.6, 84.1, 93.1, 105.8, 173.4])
FAILED = np.array([1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 1, 0, 1, 1, 0, 1])


class Chen(jl.Distribution):
    rate: float
    shape: float

    def logsf(self, x):
        return -self.rate * jnp.expm1(x**self.shape)


class PlainWeibull(jl.Distribution):
    shape: float
    scale: float

    def logsf(self, x):
        return -((x / self.scale) ** self.shape)


def exponential_study(rate=2.0, p=0.4, shape=3.0, prior_rate=2.0, c=1.5):
    """Paper 3's model. The total time on test is Gamma(8, rate) whatever the removals, so every risk is exact."""
    prior = {"rate": jl.priors.Gamma(shape, prior_rate), "p": jl.priors.Beta(2.0, 3.0)}
    return jl.Study(
        truth=jl.Exponential(rate=rate),
        scheme=jl.schemes.BinomialRemovals(12, 8, p),
        estimators={"mle": jl.estimators.MLE(), "bayes": jl.estimators.Bayes(prior, jl.losses.GeneralEntropy(c))},
        targets={"rate": "rate", "p": "p"},
        losses={"linex": jl.losses.Linex(-1.0)},
    )


def table_study():
    """Two free parameters, with intervals. `checkpoint-v1-table.npz` holds its first 200 replications."""
    prior = {"shape": jl.priors.Gamma(3.0, 2.0), "scale": jl.priors.Gamma(2.0, 2.0)}
    losses = {"squared": jl.losses.Squared(), "linex": jl.losses.Linex(0.5), "absolute": jl.losses.Absolute()}
    return jl.Study(
        truth=PlainWeibull(shape=1.5, scale=1.0),
        scheme=jl.schemes.TypeII(20, 16),
        estimators={"mle": jl.estimators.MLE(), **{k: jl.estimators.Bayes(prior, loss) for k, loss in losses.items()}},
        targets={"shape": "shape", "R": jl.targets.Reliability(1.0), "F": lambda dist: dist.cdf(0.5)},
        metrics={"coverage": jl.metrics.Coverage(), "width": jl.metrics.Width()},
    )


def expect_over_exposure(function, rate, m=8):
    """E[function(T)] for T ~ Gamma(m, rate)."""
    return integrate.quad(lambda t: function(t) * stats.gamma.pdf(t, m, scale=1 / rate), 0, np.inf, epsrel=1e-12)[0]


def removal_outcomes(n, m, p):
    """Every (left, stayed, probability) of binomial removals, by following the definition stage by stage."""
    states = {(n - m, 0): 1.0}
    for _ in range(m - 1):
        following = {}
        for (spare, stayed), chance in states.items():
            for leaving in range(spare + 1):
                key = spare - leaving, stayed + spare - leaving
                following[key] = following.get(key, 0) + chance * stats.binom.pmf(leaving, spare, p)
        states = following
    return [(n - m - spare, stayed, chance) for (spare, stayed), chance in states.items()]


def rows(result):
    return result.to_frame().set_index(["estimator", "target", "metric"]).sort_index()


def assert_within_error(row, exact, sigmas=4):
    assert row["failed"] == 0
    assert 0 < row["mcse"] < 0.05 * abs(exact)
    assert abs(row["value"] - exact) < sigmas * row["mcse"]


def assert_same_result(first, second, rtol=1e-9):
    a, b = first.to_frame(), second.to_frame()
    assert a.drop(columns=["value", "mcse"]).equals(b.drop(columns=["value", "mcse"]))
    np.testing.assert_allclose(a[["value", "mcse"]], b[["value", "mcse"]], rtol=rtol)


def whole_pass(plan, pad, setup, batch, records):
    """Every program of a pass, one after another."""
    *searches, last = kernel.trace_pass(setup, batch, plan, pad)
    found = []
    for stage in searches:
        found = found + kernel.run_searches(stage, plan, setup, batch, found)
    return kernel.run_pass(last, plan, setup, batch, found, records)
