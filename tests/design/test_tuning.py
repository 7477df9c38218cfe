import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxlife as jl
from jaxlife.design import tune
from jaxlife.design.descent import Path
from jaxlife.design.tuned_parameters import TunedParameters


class Conjugate(jl.estimators.Estimator):
    """The posterior mean of an exponential rate under a gamma prior, in closed form: quick to compile."""

    a: float
    b: float

    def fit(self, family, sample, fixed):
        return {"rate": (self.a + sample.n_failures) / (self.b + jnp.sum(sample.counts * sample.times))}


def make_study(a=1.0, b=1.0, rate=1.0):
    estimators = {"conjugate": Conjugate(a, b)}
    return jl.Study(
        jl.Exponential(rate=rate), jl.schemes.TypeII(8, 5), estimators, losses={"entropy": jl.losses.Entropy()}
    )


@pytest.mark.slow
def test_the_best_prior_is_the_distribution_of_the_truths():
    traces = []

    def bayes(a, b, rate):
        traces.append(not isinstance(a, float))
        estimator = jl.estimators.Bayes({"rate": jl.priors.Gamma(a, b)}, jl.losses.Squared())
        return jl.Study(jl.Exponential(rate=rate), jl.schemes.TypeII(8, 5), {"bayes": estimator})

    # One truth from each of 128 equally likely slices of Gamma(4, 2): the mean of the slice.
    edges = stats.gamma.ppf(np.linspace(0, 1, 129), 4)
    rates = 2 * 128 * np.diff(stats.gamma.cdf(edges, 5))
    tuned = tune(bayes, {"a": 1.0, "b": 1.0}, truths=[{"rate": rate} for rate in rates], final_replications=32_768)
    assert_allclose([tuned.values["a"], tuned.values["b"]], [4, 2], rtol=0.03)
    assert_allclose(tuned.risk, 4 * 5 / 2**2 / (4 + 5 + 1), atol=4 * tuned.mcse)  # the mean posterior variance
    assert tuned.mcse < 0.005 and tuned.converged and not tuned.failed and not tuned.heavy_tail
    assert tuned.history["a"].shape == tuned.history["objective"].shape == (300,)
    assert sum(traces) == 1
    assert "averaged over 128 truths" in repr(tuned)


@pytest.mark.slow
def test_the_worst_case_is_the_exact_minimax():
    totals, weights = special.roots_genlaguerre(150, 4)  # rate · total time on test is Gamma(5)
    rates = [0.5, 1.0, 2.0, 4.0]

    def worst(b):
        ratios = (2 + 5) / (b * np.array(rates)[:, None] + totals)
        return np.max((ratios - np.log(ratios) - 1) @ weights) / special.gamma(5)

    best = optimize.minimize_scalar(worst, bounds=(0.1, 5), options={"xatol": 1e-8})
    truths = [{"rate": rate, "a": 2.0} for rate in rates]
    tuned = tune(make_study, {"b": 0.2}, truths=truths, worst_case=True, bounds={"b": (0.1, 5)}, replications=512)
    assert_allclose(tuned.values["b"], best.x, rtol=0.01)
    assert_allclose(tuned.risk, worst(tuned.values["b"]), atol=4 * tuned.mcse)
    assert tuned.risk == tuned.risks.max() and tuned.converged


@pytest.mark.slow
def test_a_stopping_time_against_its_cost():
    class Count(jl.estimators.Estimator):
        def fit(self, family, sample, fixed):  # no answer if all six fail
            return {"rate": jnp.where(sample.n_failures < 6, sample.n_failures / 2, np.nan)}

    def timed(time):
        return jl.Study(jl.Exponential(rate=1.5), jl.schemes.TypeI(6, time), {"count": Count()})

    def exact(time):  # the risk changes only through the number of failures, so its gradient is all jumps
        chances = stats.binom.pmf(np.arange(6), 6, -np.expm1(-1.5 * time))
        return chances @ (np.arange(6) / 2 - 1.5) ** 2 / chances.sum()

    best = optimize.minimize_scalar(lambda time: exact(time) + 0.5 * time, bounds=(0.05, 2)).x
    tuned = tune(timed, {"time": 0.1}, cost=lambda study: 0.5 * study.scheme.time, steps=150)
    time = tuned.values["time"]
    assert_allclose(time, best, rtol=0.02)
    assert_allclose([tuned.risk, tuned.cost], [exact(time), 0.5 * time], atol=4 * tuned.mcse)
    missing = 100_000 * (-np.expm1(-1.5 * time)) ** 6
    assert_allclose(tuned.failed, missing, atol=4 * np.sqrt(missing))
    assert "failed in" in repr(tuned)


def test_a_descent_that_is_cut_short_says_so():
    with pytest.warns(RuntimeWarning, match="had not settled"):
        tuned = tune(make_study, {"b": 50.0}, steps=30, optimizer=optax.sgd(1e-3))
    assert not tuned.converged and "had not settled" in repr(tuned)


def test_steps_without_a_gradient_do_not_count_as_settled():
    still, taken = np.zeros((60, 1)), np.arange(60) < 50
    assert not Path(still, still[:, 0], still, taken).has_settled()
    assert Path(still, still[:, 0], still, taken[::-1]).has_settled()


def test_every_kind_of_range_starts_where_it_was_told_to():
    start = {"positive": [1.0, 3.0], "real": -40.0, "below": -3.0, "between": 0.2}
    knobs = TunedParameters.of(start, {"real": (None, None), "below": (-np.inf, 1), "between": (0, 1)})
    for name, value in knobs.at(knobs.origin(np.dtype(float))).items():
        assert_allclose(value, start[name])
    with pytest.raises(ValueError, match="does not depend on 'real'"):
        knobs.check_gradients(np.ones(1), np.array([[1.0, 0, 0, 1, 1]]))
    with pytest.raises(ValueError, match=r"not finite at the start under truths\[1\]"):
        knobs.check_gradients(np.array([1, np.nan]), np.ones((2, 5)))


def two_estimators(a):
    return jl.Study(jl.Exponential(rate=1.0), jl.schemes.Complete(5), {"x": Conjugate(a, 1), "y": Conjugate(1, a)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"make_study": make_study()}, "make_study must be a function"),
        ({"make_study": lambda a: a}, "must be a Study"),
        ({"make_study": two_estimators}, "estimator='x'"),
        ({"start": [1.0]}, "start must be a dict"),
        ({"start": {"a": -1.0}}, "bounds="),
        ({"bounds": {"b": (0, 1)}}, "unknown name in bounds"),
        ({"bounds": {"a": (2, 0)}}, "low < high"),
        ({"truths": {"rate": [1, 2]}}, "list of dicts"),
        ({"truths": [{"a": 1.0}]}, "both start and truths"),
        ({"truths": [{"rate": 1.0}, {"b": 1.0}]}, "give all the same"),
        ({"truths": [{"rate": 1.0}, {"rate": -1.0}]}, "rate must be positive"),
        ({"worst_case": True}, "give truths="),
        ({"metric": "bias"}, "'mse', 'entropy'"),
        ({"optimizer": "adam"}, "one of optax's"),
        ({"cost": 0.1}, "cost must be a function"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tune(**{"make_study": make_study, "start": {"a": 1.0}, **options})
