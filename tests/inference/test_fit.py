import itertools
import pickle
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

import jaxlife as jl
from jaxlife.distributions.parameters import parameter_names
from tests.support import BEARINGS, FAILED, Chen, PlainWeibull

# Each family as SciPy has it, from the logs of its parameters (the lognormal's mu as it is).
SCIPY = {
    jl.Weibull: lambda p: (stats.weibull_min, (p["shape"], 0, p["scale"])),
    jl.Gamma: lambda p: (stats.gamma, (p["shape"], 0, 1 / p["rate"])),
    jl.LogNormal: lambda p: (stats.lognorm, (p["sigma"], 0, np.exp(p["mu"]))),
    jl.LogLogistic: lambda p: (stats.fisk, (p["shape"], 0, p["scale"])),
    jl.InverseWeibull: lambda p: (stats.invweibull, (p["shape"], 0, p["scale"])),
    jl.Gompertz: lambda p: (stats.gompertz, (p["shape"], 0, 1 / p["rate"])),
    jl.BurrXII: lambda p: (stats.burr12, (p["shape"], p["power"], 0, p["scale"])),
    jl.ExponentiatedExponential: lambda p: (stats.exponweib, (p["power"], 1, 0, 1 / p["rate"])),
    jl.ExponentiatedWeibull: lambda p: (stats.exponweib, (p["power"], p["shape"], 0, p["scale"])),
}


def scipy_loglik(family, params, times, events):
    dist, arguments = SCIPY[family](params)
    with np.errstate(all="ignore"):
        return dist.logpdf(times[events == 1], *arguments).sum() + dist.logsf(times[events == 0], *arguments).sum()


def best_nearby(objective, params, step=0.3):
    """The highest value that Nelder-Mead finds from the estimates, and where."""

    def moved(u):
        return {
            k: v + d if k in ("mu", "threshold") else v * np.exp(d) for (k, v), d in zip(params.items(), u, strict=True)
        }

    simplex = np.vstack([np.zeros(len(params)), step * np.eye(len(params))])
    options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-12, "maxfev": 600}
    found = optimize.minimize(lambda u: -objective(moved(u)), simplex[0], method="Nelder-Mead", options=options)
    return -found.fun, moved(found.x)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.NoAnswerWarning)
        return function(*arguments, **options)


def in_unit(params, unit):
    return {k: {"scale": v * unit, "rate": v / unit, "mu": v + np.log(unit)}.get(k, v) for k, v in params.items()}


@pytest.mark.slow
@pytest.mark.parametrize("family", SCIPY)
def test_a_fit_is_a_true_maximum_or_is_flagged_and_ignores_unit_order_and_counts(family):
    rng, converged = np.random.default_rng(5), 0
    for _ in range(12):
        truth = {name: np.exp(rng.uniform(-0.7, 1.3)) for name in parameter_names(family)}
        dist, arguments = SCIPY[family](truth)
        size = int(rng.choice([8, 30, 120, 120]))
        lives = dist.rvs(*arguments, size=size, random_state=rng)
        end = np.quantile(lives, rng.choice([0.01, 0.1, 0.5, 0.9, 0.97, 0.97]))  # up to 99% censored
        times, events = np.minimum(lives, end), (lives <= end).astype(int)
        fit = quietly(jl.mle, family, jl.Sample(times, events))

        unit, order = 10.0 ** rng.uniform(-9, 9), rng.permutation(size)
        distinct, counts = np.unique(np.stack([times, events]), axis=1, return_counts=True)
        variants = [(unit, jl.Sample(unit * times[order], events[order])), (1, jl.Sample(*distinct, counts=counts))]
        for factor, sample in variants:
            other = quietly(jl.mle, family, sample)
            assert other.converged == fit.converged
            np.testing.assert_allclose(
                list(other.params.values()), list(in_unit(fit.params, factor).values()), rtol=1e-6
            )
        if not fit.converged:
            assert np.isnan([*fit.params.values(), *fit.stderr.values(), fit.loglik]).all()
            continue
        converged += 1
        np.testing.assert_allclose(fit.loglik, scipy_loglik(family, fit.params, times, events), rtol=1e-9, atol=1e-9)
        assert (
            best_nearby(lambda p, t=times, e=events: scipy_loglik(family, p, t, e), fit.params)[0] < fit.loglik + 1e-7
        )
    assert converged >= (2 if len(parameter_names(family)) == 3 else 5)


def test_exponential_in_closed_form():
    sample = jl.Sample.progressive([0.2, 0.9, 1.4, 3.0], [2, 0, 1, 3])
    exposure = 3 * 0.2 + 0.9 + 2 * 1.4 + 4 * 3.0
    fit = jl.mle(jl.Exponential, sample)
    loglik = 4 * np.log(4 / exposure) - 4
    got = fit.params["rate"], fit.stderr["rate"], fit.loglik, fit.aic, fit.bic, fit.estimate(jl.targets.MeanLife())
    np.testing.assert_allclose(
        got, [4 / exposure, 2 / exposure, loglik, 2 - 2 * loglik, np.log(10) - 2 * loglik, exposure / 4]
    )
    assert "10 units: 4 failures, 6 right-censored" in repr(fit)
    assert pickle.loads(pickle.dumps(fit)).params == fit.params


def test_lognormal_covariance_in_closed_form():
    fit, logs = jl.mle(jl.LogNormal, BEARINGS.tolist()), np.log(BEARINGS)
    np.testing.assert_allclose(list(fit.params.values()), [logs.mean(), logs.std()], rtol=1e-12)
    np.testing.assert_allclose(fit.cov, np.diag([1, 0.5]) * logs.var() / 16, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
def test_mixed_censoring_counts_and_truncation():
    lower, upper = np.array([0, 0, 2, 3, 4, 5, 6, 9.0]), np.array([2, 5, 4, 3, np.inf, 8, 6, np.inf])
    counts, entry = np.array([2, 1, 3, 1, 2, 4, 1, 2]), np.array([0, 1, 0, 2, 1, 0, 3, 0.0])

    def loglik(p):
        d = stats.weibull_min(p["shape"], scale=p["scale"])
        seen = np.where(lower == upper, d.pdf(lower), d.cdf(upper) - d.cdf(np.maximum(lower, entry)))
        return counts @ (np.log(seen) - d.logsf(entry))

    fit = jl.mle(jl.Weibull, jl.Sample.interval(lower, upper, counts, entry))
    value, params = best_nearby(loglik, {"shape": 1.5, "scale": 6.0})
    np.testing.assert_allclose([fit.loglik, *fit.params.values()], [value, *params.values()], rtol=1e-6)
    traced = jax.jit(lambda *columns: jl.mle(jl.Weibull, jl.Sample.interval(*columns)).params)(
        lower, upper, counts, entry
    )
    np.testing.assert_allclose([traced["shape"], traced["scale"]], list(fit.params.values()), rtol=1e-10)
    with pytest.raises(ValueError, match="no definition for left- or interval-censored"):
        jl.mps(jl.Weibull, jl.Sample.interval(lower, upper))


def log_spacings(dist, failures, censored=()):
    x = np.sort(failures)
    spacings = np.diff(np.concatenate([[0], dist.cdf(x), [1]]))
    spacings[1:-1] = np.where(np.diff(x) == 0, dist.pdf(x[1:]), spacings[1:-1])
    with np.errstate(all="ignore"):
        return np.log(spacings).sum() + dist.logsf(censored).sum()


def test_a_maximum_of_spacings_that_is_nearly_flat_keeps_its_digits():
    times = np.array([35483, 1851048, 2360624, 2368347, 3738413, 3931643, 6148317, 6280383, 6422462, 8139855]) / 1e7
    fit = jl.mps(jl.ExponentiatedWeibull, times, fixed={"scale": 1.0})
    found = [float(fit.params[name]) for name in ("shape", "power")]
    assert fit.stderr["shape"] > 500 * found[0]

    def spacings(shape, power):
        cdf = [0, *((-mpmath.expm1(-(mpmath.mpf(t) ** shape))) ** power for t in times), 1]
        return sum(mpmath.log(b - a) for a, b in itertools.pairwise(cdf))

    with mpmath.workdps(60):
        exact = mpmath.findroot(lambda *at: [mpmath.diff(spacings, at, order) for order in ((1, 0), (0, 1))], found)
    np.testing.assert_allclose(found, [float(value) for value in exact], rtol=1e-11)


def test_spacings_with_ties_and_censoring():
    failures, censored = np.array([7.0, 2.0, 2.0, 3.5, 11.0, 2.0]), np.array([4.0, 12.0, 12.0])
    times, events = np.concatenate([failures, censored]), np.arange(9) < 6
    objective = lambda p: log_spacings(stats.weibull_min(p["shape"], scale=p["scale"]), failures, censored)  # noqa: E731
    exact = best_nearby(objective, {"shape": 1.0, "scale": 10.0})[1]
    fit = jl.mps(jl.Weibull, jl.Sample(times, events))
    np.testing.assert_allclose(list(fit.params.values()), list(exact.values()), rtol=1e-6)
    np.testing.assert_allclose(fit.loglik, scipy_loglik(jl.Weibull, fit.params, times, events))
    traced = jax.jit(lambda t, e: jl.mps(jl.Weibull, jl.Sample(t, e)).params["shape"])(times, events)
    np.testing.assert_allclose(traced, fit.params["shape"], rtol=1e-10)


@pytest.mark.slow
def test_shifted_weibull_with_a_shape_below_one():
    times, family = 10 + 3 * np.random.default_rng(2).weibull(0.6, 25), jl.shifted(jl.Weibull)
    with pytest.warns(jl.NoAnswerWarning, match="unbounded.*mps"):
        assert jl.mle(family, times).status == jl.Status.UNBOUNDED
    fit = jl.mps(family, times)
    objective = lambda p: log_spacings(stats.weibull_min(p["shape"], p["threshold"], p["scale"]), times)  # noqa: E731
    assert best_nearby(objective, fit.params, step=-0.01)[0] < objective(fit.params) + 1e-8
    assert fit.params["shape"] < 1


def test_shifted_weibull_with_an_interior_maximum():
    times = 10 + 3 * np.random.default_rng(2).weibull(2.5, 100)
    fit = jl.mle(jl.shifted(jl.Weibull), times)
    shape, threshold, scale = stats.weibull_min.fit(times, 2.5, loc=10, scale=3)
    np.testing.assert_allclose(list(fit.params.values()), [shape, scale, threshold], rtol=1e-3)


@pytest.mark.parametrize(
    ("sample", "status"),
    [
        (jl.Sample([5.0, 6.0], [0, 0]), jl.Status.NO_FAILURES),
        (jl.Sample([4.0, 4.0, 4.0, 1.0], [1, 1, 1, 0]), jl.Status.UNBOUNDED),
        (jl.Sample([1.0, 2.0, 3.0], [0, 0, 1]), jl.Status.UNBOUNDED),
    ],
)
def test_no_answer(sample, status):
    with pytest.warns(jl.NoAnswerWarning, match="NaN") as caught:
        fit = jl.mle(jl.Weibull, sample)
    assert caught[0].filename == __file__
    assert (fit.status, fit.converged) == (status, False)
    assert np.isnan(fit.params["shape"])
    assert status.message in repr(fit)


def test_a_users_family_matches_the_built_in_one_in_any_unit():
    for unit in (1e-9, 1.0, 1e9):
        sample = jl.Sample(BEARINGS * unit, FAILED)
        mine, built_in = jl.mle(PlainWeibull, sample), jl.mle(jl.Weibull, sample)
        np.testing.assert_allclose(
            [*mine.params.values(), *mine.stderr.values()],
            [*built_in.params.values(), *built_in.stderr.values()],
            rtol=1e-9,
        )


def test_a_users_family_without_a_scale():
    for times in (BEARINGS / 100, BEARINGS * 100):

        def loglik(p, t=times):
            z = t ** p["shape"]
            return (FAILED * (np.log(p["rate"] * p["shape"] * z / t) + z) - p["rate"] * np.expm1(z)).sum()

        fit = jl.mle(Chen, jl.Sample(times, FAILED))
        assert abs(best_nearby(loglik, fit.params, step=0.05)[0] - fit.loglik) < 1e-8


def test_users_families_of_several_rates_ignore_the_unit():
    class Makeham(jl.Distribution):
        a: float
        b: float = jl.parameter(low=-np.inf)
        c: float

        def logsf(self, x):
            return -self.c * x - self.a / self.b * jax.numpy.expm1(self.b * x)

    rng = np.random.default_rng(0)
    times = np.minimum(rng.exponential(200, 120), stats.gompertz.rvs(0.001, scale=11, size=120, random_state=rng))
    fits = {unit: jl.mle(Makeham, times * unit) for unit in (1.0, 1e-6, 0.01, 525_600.0, 3e7)}
    for unit, fit in fits.items():
        np.testing.assert_allclose(np.array([*fit.params.values()]) * unit, [*fits[1.0].params.values()], rtol=1e-6)
    a, b, c = fits[1.0].params.values()
    assert abs(np.sum(1 / (c + a * np.exp(b * times))) / times.sum() - 1) < 1e-8  # the score equation of c


@pytest.mark.slow
def test_a_formula_that_is_no_log_probability_gives_no_fit():
    class Wrong(jl.Distribution):
        scale: float

        def logsf(self, x):
            return jax.numpy.exp(-x / self.scale)

    class AlsoWrong(jl.Distribution):
        scale: float

        def logcdf(self, x):
            return 1 - jax.numpy.exp(-x / self.scale)

    with pytest.raises(ValueError, match=r"logsf is not that of a distribution.*below 0"):
        jl.mle(Wrong, BEARINGS)
    with pytest.raises(ValueError, match=r"logcdf is not that of a distribution.*above 1"):
        jl.mle(AlsoWrong, BEARINGS)


def test_lengths_and_numbers_do_not_recompile(compilations):
    rng = np.random.default_rng(0)
    jl.mle(jl.Weibull, rng.weibull(2, 9), fixed={"shape": 2})
    with compilations() as seen:
        for size in (3, 40, 128):
            times = rng.weibull(2, size)
            fit = jl.mle(jl.Weibull, times, fixed={"shape": 1.5})
            np.testing.assert_allclose(fit.params["scale"], np.mean(times**1.5) ** (1 / 1.5))
    assert not seen


def test_a_long_sample_is_summed_in_blocks():
    times = np.random.default_rng(0).weibull(1.5, 20_000)
    shape = optimize.brentq(lambda k: np.average(np.log(times), weights=times**k) - 1 / k - np.log(times).mean(), 1, 2)
    np.testing.assert_allclose(jl.mle(jl.Weibull, times).params["shape"], shape, rtol=1e-10)


def test_batches_flag_bad_rows_without_spoiling_the_others():
    batch = np.array([[1.0, 2.0, 3.0], [1.0, -2.0, 3.0]], np.float32)
    fits = jax.vmap(lambda times: jl.mle(jl.Exponential, times))(batch)
    assert fits.params["rate"].dtype == np.float32
    np.testing.assert_allclose(fits.params["rate"], [0.5, np.nan], rtol=1e-6)
    assert fits.converged.tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jl.Weibull, [1.0], {"scal": 1.0}), "Did you mean 'scale'"),
        ((jl.Weibull, [1.0], {"scale": -1.0}), "fixed scale must be positive"),
        ((jl.Weibull, [1.0], ["scale"]), "must map names"),
        ((jl.Exponential, [1.0], {"rate": 1.0}), "leave at least one"),
        ((jl.Exponential(rate=1.0), [1.0]), "pass Exponential itself"),
        (("weibull", [1.0]), "such as jl.Weibull"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jl.mle(*arguments)


@pytest.mark.parametrize("xp", [np, jnp])
def test_data_in_float32_are_fitted_in_float64(xp):
    lives = (1e6 + 20 * np.random.default_rng(0).normal(size=16)).round()
    sigma = jl.mle(jl.LogNormal, xp.asarray(lives, np.float32)).params["sigma"]
    np.testing.assert_allclose(sigma, np.log(lives).std(), rtol=1e-8)


@pytest.mark.slow
def test_advice_when_nothing_is_cured():
    times = [5, 7, 17, 28, 38, 45, 49, 69, 72, 131, 4, 6, 16, 19, 23, 42, 53, 67, 70, 78, 92, 106, 150]
    with pytest.warns(jl.NoAnswerWarning, match=r"no units that never fail, so fit Weibull itself\.$"):
        jl.mle(jl.cured(jl.Weibull), jl.Sample(times, [1] * 10 + [0] * 13))
