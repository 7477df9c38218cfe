import jax
import numpy as np
import pytest

import jaxlife as jl
from jaxlife.schemes import (
    AdaptiveProgressive,
    BinomialRemovals,
    Complete,
    FirstFailure,
    GeneralizedProgressiveHybrid,
    HybridI,
    HybridII,
    ImprovedAdaptive,
    Progressive,
    ProgressiveHybrid,
    TypeI,
    TypeII,
    UnifiedHybrid,
)
from jaxlife.schemes.padded import Padded, Padding
from jaxlife.simulation.running.padding import paddings
from tests.support import rows

TRUTH, PLAN = jl.Weibull(shape=1.5, scale=1.0), [2, 0, 1, 0, 3]
GAMMA = jl.priors.Gamma(3.0, 2.0)
MLE = {"mle": jl.estimators.MLE()}


def units(sample):
    """The counts at each time, of failures and of survivors."""
    times, events, counts = (np.asarray(column) for column in (sample.times, sample.events, sample.counts))
    return np.array(
        sorted((e, round(t, 11)) for t, e, c in zip(times, events, counts, strict=True) for _ in range(int(c)))
    )


@pytest.mark.parametrize(
    "scheme",
    [
        Complete(6),
        TypeII(9, 5),
        Progressive(PLAN),
        FirstFailure(PLAN, 2),
        BinomialRemovals(11, 5, 0.3),
        TypeI(7, 0.9),
        HybridI(9, 5, 0.8),
        HybridII(8, 5, 1.1),
        UnifiedHybrid(9, 3, 5, 0.6, 0.8),
        ProgressiveHybrid(PLAN, 0.7),
        GeneralizedProgressiveHybrid(PLAN, 3, 0.5),
        AdaptiveProgressive(PLAN, 0.3),
        ImprovedAdaptive(PLAN, 0.3, 0.8),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_a_padded_test_has_the_units_of_its_scheme(scheme):
    plan, keys = scheme.standard_plan(), jax.random.split(jax.random.key(0), 60)
    padded = Padded.of(plan, Padding(12, 14 * bool(Padding.least_for(plan).units)), np.dtype("float64"))
    both = [
        jax.jit(jax.vmap(lambda key, one=one: one.weighted_draw(key, TRUTH).sample))(keys) for one in (scheme, padded)
    ]
    for index in range(len(keys)):
        plain, longer = (jax.tree.map(lambda column, index=index: column[index], one) for one in jax.device_get(both))
        np.testing.assert_allclose(units(longer), units(plain), rtol=1e-9)


def test_cells_are_padded_only_where_that_is_cheaper_than_compiling():
    studies = [jl.Study(TRUTH, TypeII(n, n - 5), MLE) for n in (20, 40, 60)]
    assert paddings(studies, 1000) == [Padding(55, 0)] * 3
    assert paddings(studies, 10**8) == [None] * 3
    assert paddings([*studies[:2], jl.Study(TRUTH, TypeI(30, 1.0), MLE)], 1000) == [Padding(35, 0)] * 2 + [None]


def test_an_estimator_of_the_user_sees_no_padding():
    class LastRow(jl.estimators.Estimator):
        def fit(self, family, sample, fixed):
            return {"shape": 1.0, "scale": sample.times.mean()}

    assert paddings([jl.Study(TRUTH, Complete(n), {"own": LastRow()}) for n in (5, 9)], 100) == [None, None]


def test_a_sweep_over_sizes_compiles_once(compilations):
    def sweep(sizes):
        with compilations() as seen:
            jl.sweep(lambda n: jl.Study(jl.Exponential(rate=2.0), TypeII(n, n - 2), MLE), {"n": sizes}, 50)
        return len(seen)

    assert sweep([7, 19]) > 0
    assert sweep([5, 11, 13, 19]) == 0


def bayes(*names):
    return {"bayes": jl.estimators.Bayes(dict.fromkeys(names, GAMMA), jl.losses.Linex(0.5))}


COVERAGE = {"coverage": jl.metrics.Coverage(), "width": jl.metrics.Width()}
CAUSES = jl.competing({"a": jl.Exponential, "b": jl.Exponential})(a_rate=1.0, b_rate=0.5)
STUDIES = {
    "searches and distances": lambda n: jl.Study(
        TRUTH,
        Progressive([3] + [0] * (n - 2) + [2]),
        MLE | {"mps": jl.estimators.MPS(), "ranks": jl.estimators.RankRegression()},
        metrics=COVERAGE,
    ),
    "complete samples": lambda n: jl.Study(
        TRUTH,
        Complete(n),
        {name: jl.estimators.MinimumDistance(name) for name in ("cramer_von_mises", "anderson_darling")},
        metrics={"ks": jl.metrics.KSAcceptance()},
    ),
    "removals and a grid": lambda n: jl.Study(
        TRUTH,
        BinomialRemovals(n + 6, n, 0.3),
        MLE
        | {
            "bayes": jl.estimators.Bayes(
                {"shape": GAMMA, "scale": GAMMA, "p": jl.priors.Beta(1.0, 1.0)}, jl.losses.Squared()
            )
        },
        {"shape": "shape", "p": "p"},
    ),
    "predictions and the bootstrap": lambda n: jl.Study(
        jl.Exponential(rate=1.0),
        HybridI(n + 4, n, 1.5),
        MLE,
        {"rate": "rate", "next": jl.targets.FutureFailure(1, 3)},
        metrics={"width": jl.metrics.Width(method="percentile", replications=50)},
    ),
    "causes": lambda n: jl.Study(CAUSES, TypeII(n + 3, n), MLE),
    "importance sampling": lambda n: jl.Study(
        jl.ExponentiatedWeibull(shape=1.5, scale=1.0, power=2.0),
        TypeII(n + 5, n),
        bayes("shape", "scale", "power"),
        metrics=COVERAGE,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_cell_does_not_depend_on_its_neighbours(name):
    make = STUDIES[name]
    assert paddings([make(13), make(21)], 40)[0].rows == 21
    together, alone = jl.sweep(make, {"n": [13, 21]}, 40).to_frame().query("n == 13"), rows(jl.simulate(make(13), 40))
    together = together.set_index(["estimator", "target", "metric"]).sort_index()
    np.testing.assert_array_equal(together["failed"], alone["failed"])
    np.testing.assert_allclose(together["value"], alone["value"], rtol=1e-7)
