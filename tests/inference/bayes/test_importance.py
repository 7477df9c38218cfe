"""Studies of three or more parameters, one replication at a time, against closed forms and a plain grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxlife as jl
from jaxlife.estimators import Bayes
from jaxlife.losses import Absolute, Linex, Squared
from tests.support import rows

WIDTH = {"width": jl.metrics.Width()}
PRIOR = jl.priors.Gamma(2.0, 2.0)


class Piecewise(jl.Distribution):
    """Its likelihood has kinks in the time, and gamma priors are conjugate."""

    first: float
    second: float
    third: float

    def cumhazard(self, x):
        return (
            self.first * jnp.minimum(x, 0.4)
            + self.second * jnp.clip(x - 0.4, 0, 0.6)
            + self.third * jnp.maximum(x - 1, 0)
        )


class PrintedFamily(jl.Distribution):
    shape: float
    scale: float
    power: float

    def cdf(self, x):
        return (1 - jnp.exp(-((x / self.scale) ** self.shape))) ** self.power


def replications(study, count, dtype="float64"):
    for seed in range(count):
        result = jl.simulate(study, 1, seed=seed, chunk=1, dtype=dtype)
        yield result.sample(0).to_frame(), rows(result)["value"]


def assert_within_promise(estimates, ends):
    """Errors in posterior standard deviations. A width has two ends."""
    assert np.sqrt(np.mean(np.square(estimates))) < 0.01
    assert np.sqrt(np.mean(np.square(ends))) < 0.05 * 2**0.5


def shortest_width(law):
    return optimize.minimize_scalar(lambda q: law.ppf(q + 0.95) - law.ppf(q), bounds=(0, 0.05)).fun


@pytest.mark.slow
def test_five_causes_have_their_conjugate_posteriors():
    truth = jl.competing(dict.fromkeys("abcde", jl.Exponential))(
        **{f"{c}_rate": 0.3 * (i + 1) for i, c in enumerate("abcde")}
    )
    prior = dict.fromkeys(truth.params, PRIOR)
    estimators = {
        "mean": Bayes(prior, Squared()),
        "linex": Bayes(prior, Linex(1.0)),
        "median": Bayes(prior, Absolute()),
    }
    metrics = WIDTH | {"hpd": jl.metrics.Width(method="hpd")}
    estimates, ends = [], []
    for frame, found in replications(jl.Study(truth, jl.schemes.TypeII(40, 30), estimators, metrics=metrics), 6):
        rate = 2 + frame["time"] @ frame["count"]
        for cause in "abcde":
            shape, name = 2 + (frame["cause"] == cause).sum(), f"{cause}_rate"
            law = stats.gamma(shape, scale=1 / rate)
            wanted = {"mean": law.mean(), "linex": shape * np.log1p(1 / rate), "median": law.median()}
            estimates += [(found[label, name, "mean"] - value) / law.std() for label, value in wanted.items()]
            widths = {"width": np.diff(law.interval(0.95)).item(), "hpd": shortest_width(law)}
            ends += [(found["mean", name, label] - value) / law.std() for label, value in widths.items()]
    assert_within_promise(estimates, ends)


@pytest.mark.slow
def test_a_likelihood_with_kinks_is_not_taken_from_a_compressed_sample():
    truth = Piecewise(first=0.8, second=1.5, third=0.6)
    study = jl.Study(
        truth, jl.schemes.Complete(200), {"mean": Bayes(dict.fromkeys(truth.params, PRIOR), Squared())}, metrics=WIDTH
    )
    estimates, ends = [], []
    for frame, found in replications(study, 6):
        for name, low, high in (("first", 0, 0.4), ("second", 0.4, 1), ("third", 1, np.inf)):
            exposure = (frame["time"].clip(low, high) - low).sum()
            law = stats.gamma(2 + frame["time"].between(low, high).sum(), scale=1 / (2 + exposure))
            estimates.append((found["mean", name, "mean"] - law.mean()) / law.std())
            ends.append((found["mean", name, "width"] - np.diff(law.interval(0.95)).item()) / law.std())
    assert_within_promise(estimates, ends)


def moments_on_a_plain_grid(times):
    """Of a complete sample, for which the power is conjugate. The other two are on 700 by 700 nodes."""
    shape, scale = np.meshgrid(
        *(np.exp(np.linspace(low, high, 700)) for low, high in ((-2, 2.5), (-5, 1.5))), sparse=True
    )
    log_weight, depth = 2 * (np.log(shape * scale) - shape - scale), 0.0
    for x in times:
        z = (x / scale) ** shape
        log_cdf = np.log(-np.expm1(-z))
        log_weight, depth = log_weight + np.log(shape * z) - z - log_cdf, depth - log_cdf
    order = 2 + len(times)
    weights = special.softmax(log_weight - order * np.log(2 + depth))
    given = {"shape": (shape, shape**2), "scale": (scale, scale**2)}
    given["power"] = order / (2 + depth), order * (order + 1) / (2 + depth) ** 2
    sums = {name: [np.sum(weights * power) for power in powers] for name, powers in given.items()}
    return {name: (first, np.sqrt(second - first**2)) for name, (first, second) in sums.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "dtype", "tolerance"),
    [(None, "float64", 0.005), (None, "float32", 0.005), (jl.rules.Quadrature(), "float64", 1e-4)],
    ids=["sampled", "in float32", "by name"],
)
def test_a_curved_ridge_agrees_with_a_plain_grid(rule, dtype, tolerance):
    truth = PrintedFamily(shape=1.5, scale=1.0, power=1.5)
    study = jl.Study(
        truth, jl.schemes.Complete(40), {"mean": Bayes(dict.fromkeys(truth.params, PRIOR), Squared(), rule)}
    )
    for frame, found in replications(study, 3, dtype):
        for name, (mean, spread) in moments_on_a_plain_grid(frame["time"].astype(float)).items():
            assert abs(found["mean", name, "mean"] - mean) < tolerance * spread


@pytest.mark.slow
def test_a_sampled_study_reports_a_mean_that_does_not_exist():
    truth = jl.ExponentiatedWeibull(shape=1.5, scale=1.0, power=1.5)
    prior = dict.fromkeys(truth.params, PRIOR) | {"scale": jl.priors.LogNormal(0.0, 0.5)}
    estimators = {"over": Bayes(prior, Linex(0.5)), "under": Bayes(prior, Linex(-0.5))}
    failures = jl.simulate(jl.Study(truth, jl.schemes.Complete(60), estimators, {"scale": "scale"}), 8).failures()
    assert failures[["estimator", "reason", "failed"]].to_numpy().tolist() == [["under", "no_moment", 8]]


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True], ids=["an indicator", "a prior that orders the rates"])
def test_a_study_of_two_parameters_samples_what_jumps(ordered):
    truth = jl.competing({"a": jl.Exponential, "b": jl.Exponential})(a_rate=1.0, b_rate=0.7)
    if ordered:
        prior = {("a_rate", "b_rate"): lambda a, b: jnp.where(b < a, -a - b, -jnp.inf)}
        targets = {"it": lambda dist: dist.a_rate / (dist.a_rate + dist.b_rate)}
    else:
        prior = dict.fromkeys(truth.params, jl.priors.Gamma(1.0, 1.0))
        targets = {"it": lambda dist: jnp.where(dist.b_rate < dist.a_rate, 1.0, 0.0)}
    for frame, found in replications(
        jl.Study(truth, jl.schemes.Complete(12), {"b": Bayes(prior, Squared())}, targets), 5
    ):
        share = stats.beta(*(1 + (frame["cause"] == cause).sum() for cause in "ab"))
        wanted = share.expect(lb=0.5, conditional=True) if ordered else share.sf(0.5)
        assert abs(found["b", "it", "mean"] - wanted) < (1e-3 if ordered else 5e-3)


def test_a_study_trims_each_posterior():
    estimators = {"trimmed": Bayes({"rate": PRIOR}, Squared(), trim=0.05)}
    for frame, found in replications(jl.Study(jl.Exponential(rate=1.0), jl.schemes.Complete(4), estimators), 5):
        law = stats.gamma(6, scale=1 / (2 + frame["time"].sum()))
        wanted = law.expect(lb=law.ppf(0.05), ub=law.ppf(0.95), conditional=True)
        assert abs(found["trimmed", "rate", "mean"] - wanted) < 0.01 * law.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.5}, "trim"),
        ({"trim": 0.01, "rule": jl.rules.Lindley()}, "no draws to trim"),
        ({"trim": 0.01, "rule": jl.rules.Quadrature()}, "leave out rule"),
    ],
)
def test_a_trim_without_a_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Bayes({"rate": PRIOR}, Squared(), **options)
