"""Studies with posteriors and intervals: their short grids against independent integrals, and what they compile."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxlife as jl
from jaxlife.backend.devices import Backend
from jaxlife.backend.simplify import in_stages, simplified
from jaxlife.distributions.pilot import Pilot
from jaxlife.inference.bayes.integration_rules import ATTEMPTS
from jaxlife.inference.bayes.series import cdf_by_series, straightened
from jaxlife.numerics.quadrature import Checks, Grid
from jaxlife.numerics.trapezoid import sinh_nodes
from jaxlife.simulation import kernel
from jaxlife.simulation.running.sizing import choose_sizes
from jaxlife.simulation.setup import Setup
from tests.support import assert_same_result, rows, table_study, whole_pass

CPU = Backend("cpu", 2**34, 2)


def normal_grid():
    """Two independent standard normals, with one probe at each end of each axis."""
    z, log_width = sinh_nodes(32, 14, 2.5)
    z, line = np.pad(z, 1, mode="edge"), np.pad(stats.norm.logpdf(z) + log_width, 1, constant_values=-np.inf)
    x, y = np.meshgrid(z, z, indexing="ij")
    return Grid((), line[:, None] + line, (), (), Checks(2e-3, 1e-6, probes=1, series=3e-5)), x, y


@pytest.mark.parametrize(
    ("target", "exact"),
    [
        (lambda x, y: 3 + x - 2 * y, stats.norm(3, np.sqrt(5)).ppf),
        (lambda x, y: np.exp(2 * x + y), stats.lognorm(np.sqrt(5)).ppf),
        (lambda x, y: special.expit(3 + x + y), lambda q: special.expit(stats.norm(3, np.sqrt(2)).ppf(q))),
        (lambda x, y: 0 * x + 7, lambda q: 7),
    ],
)
def test_the_series_gives_quantiles(target, exact):
    grid, x, y = normal_grid()
    values, back = straightened(grid, target(x, y), np.False_)
    cdf, status = cdf_by_series(grid, values, back, ATTEMPTS[0].series_width)
    for q in np.array([0.025, 0.5, 0.9]):
        score = cdf.score_at(q)
        assert (status, cdf.accuracy(score, q)) == (0, 0)
        assert_allclose(cdf.value(score), exact(q), rtol=2e-5)


@pytest.mark.parametrize("target", [lambda x, y: 1.0 * (x > y), lambda x, y: x**2, lambda x, y: np.sin(3 * x) + y / 99])
def test_the_series_refuses_a_density_that_is_not_smooth(target):
    grid, x, y = normal_grid()
    cdf, _ = cdf_by_series(grid, target(x, y), Partial(abs), ATTEMPTS[0].series_width)
    q = np.float64(0.025)
    assert cdf.accuracy(cdf.score_at(q), q) == jl.Status.INACCURATE


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("start", "status"), [(8, jl.Status.OK), (4, jl.Status.INACCURATE)])
def test_a_hole_in_a_short_grid_matters_only_beside_nodes_that_have_weight(axis, start, status):
    grid, *coordinates = normal_grid()
    restricted, hidden = grid.where(coordinates[axis] < start)  # it hides 6e-16 of the mass, or 3e-5
    for signed in (False, True):
        total = restricted.total(np.exp(restricted.log_weight), jl.Status.NO_MOMENT, signed)
        assert (hidden, total.status) == (jl.Status.OK, status)
    assert grid.where(coordinates[axis] > 99)[1] == jl.Status.INACCURATE


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_replication_of_a_table_against_scipy(seed):
    result = jl.simulate(table_study(), 1, seed)
    sample, found = result.sample(0), rows(result)["value"]
    times, failed, counts = map(np.asarray, (sample.times, sample.events, sample.counts))

    def density(shape, log_cumhazard, at):  # in the shape and the log of the cumulative hazard at one time
        scale = at * np.exp(-log_cumhazard / shape)
        z = (times / scale[..., None]) ** shape[..., None]
        terms = failed * np.log(shape[..., None] * z / times) - z
        priors = stats.gamma.logpdf(shape, 3, scale=0.5) + stats.gamma.logpdf(scale, 2, scale=0.5)
        return np.exp(terms @ counts + priors) * scale / shape

    shapes, logs = np.linspace(0.1, 6, 1201), np.linspace(-7, 2, 2401)
    cases = {"shape": (1.0, shapes), "R": (1.0, np.exp(-np.exp(logs))), "F": (0.5, -np.expm1(-np.exp(logs)))}
    for name, (at, values) in cases.items():
        marginal = density(*np.meshgrid(shapes, logs, indexing="ij"), at).sum(axis=int(name == "shape"))
        cdf = integrate.cumulative_simpson(marginal / marginal.sum(), initial=0)

        def quantile(q, cdf=cdf, values=values):
            place = optimize.brentq(lambda i: np.interp(i, np.arange(cdf.size), cdf) - q, 0, cdf.size - 1)
            return np.interp(place, np.arange(cdf.size), values)

        assert_allclose(found["squared", name, "mean"], np.average(values, weights=marginal), rtol=1e-6)
        linex = -2 * np.log(np.average(np.exp(-values / 2), weights=marginal))
        assert_allclose(found["linex", name, "mean"], linex, rtol=1e-6)
        assert_allclose(found["absolute", name, "mean"], quantile(0.5), rtol=2e-5)
        assert_allclose(found["linex", name, "width"], abs(quantile(0.975) - quantile(0.025)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("failures", [3, 40])
def test_the_skewed_grid_gives_the_conjugate_posterior_at_once(failures, compilations):
    bayes = jl.estimators.Bayes({"rate": jl.priors.Gamma(2.0, 1.0)}, jl.losses.Entropy())
    study = jl.Study(jl.Exponential(rate=2.0), jl.schemes.Complete(failures), {"bayes": bayes})
    with compilations() as compiled:
        result = jl.simulate(study, 20)
    exact = np.mean([(failures + 1) / (1 + result.sample(i).times.sum()) for i in range(20)])
    assert_allclose(rows(result)["value"]["bayes", "rate", "mean"], exact, rtol=1e-6)
    assert len(compiled) <= 3  # the pass, its queue and its sums, and no finer grid


@pytest.mark.slow
def test_a_long_run_gives_the_same_replications():
    study = table_study()
    long_run = choose_sizes(Setup.of(study, np.float64), CPU, None).long_run
    early = jl.simulate(study, long_run, precision=0.99)
    assert early.replications == 1000
    assert_same_result(early, jl.simulate(study, 1000))


def lowered_text(study):
    setup = Setup.of(study, np.float64)
    sizes = choose_sizes(setup, CPU, 64)
    plan, batch = sizes.passes[0], kernel.Batch(np.zeros(64, np.int32), np.zeros(4, np.uint32), np.zeros(3, np.int32))

    def run(setup, batch, records):
        records = whole_pass(plan, sizes.pad, setup, batch, records)
        return kernel.reduce_chunk(setup, records, batch.counts)

    return jax.jit(run).lower(setup, batch, kernel.blank_records(setup, 64)).as_text()


def traced_size(study):
    return lowered_text(study).count("\n")


@pytest.mark.slow
def test_twice_the_targets_or_the_bayes_rules_add_little_to_the_program():
    prior = table_study().estimators["squared"].prior

    def size(times, numbers):
        targets = {
            f"{kind.__name__}({t})": kind(t) for t in times for kind in (jl.targets.Reliability, jl.targets.Hazard)
        }
        losses = [kind(number) for number in numbers for kind in (jl.losses.Linex, jl.losses.GeneralEntropy)]
        estimators = {"mle": jl.estimators.MLE(), **{repr(loss): jl.estimators.Bayes(prior, loss) for loss in losses}}
        return traced_size(dataclasses.replace(table_study(), targets=targets, estimators=estimators))

    small, large = (0.5, 1.0), (0.5, 1.0, 1.5, 2.0)
    assert max(size(large, small), size(small, large)) < 1.03 * size(small, small)


def with_priors(*strengths):
    priors = {k: {"shape": jl.priors.Gamma(1.5 * k, k), "scale": jl.priors.Gamma(k, k)} for k in strengths}
    losses = jl.losses.Squared(), jl.losses.Linex(0.5)
    rules = {f"{loss} {k}": jl.estimators.Bayes(prior, loss) for loss in losses for k, prior in priors.items()}
    return dataclasses.replace(table_study(), estimators=rules)


@pytest.mark.slow
def test_priors_that_differ_in_their_numbers_share_a_trace():
    assert traced_size(with_priors(1.0, 2.0, 3.0, 4.0)) < 1.03 * traced_size(with_priors(1.0, 2.0))
    together = rows(jl.simulate(with_priors(1.0, 5.0), 20))["value"]
    for strength in (1.0, 5.0):
        alone = rows(jl.simulate(with_priors(strength), 20))["value"]
        assert_allclose(together[alone.index], alone, rtol=1e-9)


@pytest.mark.parametrize(("length", "count"), [(np.inf, 2), (1, 4)])
def test_the_stages_make_the_whole(length, count):
    def function(shared, x):
        early = jax.numpy.sin(x) + shared
        return early * jax.numpy.sum(jax.numpy.exp(early * np.linspace(0, 1, 100))) + jax.numpy.cos(shared), x**2

    stages, found, early = in_stages(function, 0.5, 2.0, large=100, length=length), [], np.sin(2) + 0.5
    for stage in stages[:-1]:
        found = found + stage.run(0.5, 2.0, found)
    assert len(stages) == count
    assert_allclose(found[-2:], [early, 4.0])
    exact = early * np.exp(early * np.linspace(0, 1, 100)).sum() + np.cos(0.5)
    assert_allclose(stages[-1].run(0.5, 2.0, found), [exact, 4.0])


def test_equal_arrays_share_what_is_computed_from_them():
    weights = np.array([[1.0, 0.0], [1.0, 0.0], [1.0, -0.0], [2.0, 0.0]])

    def function(x):
        return [jax.lax.atan2(x * row.copy(), -x) for row in weights]

    short = simplified(function, 0.5, last_derivative=True)
    assert_allclose(short(0.5), np.arctan2(0.5 * weights, -0.5), rtol=1e-14)
    assert str(jax.make_jaxpr(short)(0.5)).count("atan2") == 3


def test_the_estimators_of_a_study_share_their_starting_values(monkeypatch):
    of = Pilot.of.__func__

    def marked(cls, *rows):
        pilot = of(cls, *rows)
        return pilot._replace(shape=jax.lax.cbrt(pilot.shape**3))

    monkeypatch.setattr(Pilot, "of", classmethod(marked))
    study = dataclasses.replace(table_study(), scheme=jl.schemes.Progressive([10] + [0] * 19), metrics=None)
    assert lowered_text(study).count("stablehlo.cbrt") == 1


@pytest.mark.slow
def test_optimisers_share_the_trace_of_their_intervals():
    def study(**estimators):
        return dataclasses.replace(table_study(), estimators=estimators)

    mle, mps = jl.estimators.MLE(), jl.estimators.MPS()
    together = rows(jl.simulate(study(mle=mle, mps=mps), 20))["value"]
    for one in ({"mle": mle}, {"mps": mps}):
        alone = rows(jl.simulate(study(**one), 20))["value"]
        assert_allclose(together[alone.index], alone, rtol=1e-9)

    def added_by_intervals(**estimators):
        return traced_size(study(**estimators)) - traced_size(dataclasses.replace(study(**estimators), metrics=None))

    assert added_by_intervals(mle=mle, mps=mps) < 1.3 * added_by_intervals(mle=mle)
