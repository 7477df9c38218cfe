"""Targets with several numbers, points at which a target is constant, and the bounds of tests without failures."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxlife as jl
from jaxlife.cli import main
from jaxlife.targets import Hazard, Quantile, Reliability
from tests.support import BEARINGS

FIVE, AGES = np.arange(1.0, 6), np.array([0.0, 2.0, 6.0])
HOURS = np.array([40.0, 80, 120, 160, 200, 260])
CUTOFF = -np.log(0.1)  # at an exact 90% bound, the outcome has a chance of 0.1


class Lindley(jl.Distribution):
    theta: float

    def logsf(self, x):
        return jnp.log1p(self.theta * x / (1 + self.theta)) - self.theta * x


class Power(jl.Distribution):
    power: float
    support = (0.0, 1.0)

    def logcdf(self, x):
        return self.power * jnp.log(x)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wald", "profile", "bootstrap"])
def test_a_grid_from_zero_follows_the_rate(method):
    fit = jl.mle(jl.Exponential, FIVE)
    rates = np.array(fit.interval("rate", method=method))
    assert_allclose(fit.interval(Reliability(list(AGES)), method=method), np.exp(-np.outer(rates[::-1], AGES)))
    assert_allclose(fit.estimate(Reliability(pd.Series(AGES))), np.exp(-AGES / 3))


@pytest.mark.slow
def test_hazards_quantiles_and_functions_on_a_grid():
    fit, shares = jl.mle(jl.Exponential, FIVE), np.array([0, 0.5, 1])
    rates = np.exp(stats.norm.ppf([0.025, 0.975]) / np.sqrt(5)) / 3
    assert_allclose(fit.interval(Hazard(AGES)), np.outer(rates, [1, 1, 1]))
    assert_allclose(fit.interval(Quantile(shares)), np.outer(1 / rates[::-1], [0, np.log(2), np.inf]))
    table = np.outer([1, 2], AGES)
    assert_allclose(fit.interval(lambda d: d.cdf(table)), -np.expm1(-rates[:, None, None] * table))
    traced = jax.jit(lambda ages: fit.interval(Reliability(ages)))(AGES)
    assert_allclose(traced, np.exp(-np.outer(rates[::-1], AGES)))


@pytest.mark.slow
def test_the_hazard_at_zero_depends_on_the_side_of_one_that_the_shape_is_on():
    for times, expected in ((FIVE, (0, 0)), (FIVE**2, (0, np.inf)), (FIVE**8, (np.inf, np.inf))):
        assert jl.mle(jl.Weibull, times).interval(Hazard(0)) == expected


@pytest.mark.slow
def test_a_users_support_is_respected():
    fit = jl.mle(Power, FIVE / 6)
    powers = -5 / np.log(FIVE / 6).sum() * np.exp(stats.norm.ppf([0.025, 0.975]) / np.sqrt(5))
    lower, upper = fit.interval(Reliability([0, 0.5, 1, 2]))
    assert_array_equal([lower[[0, 2, 3]], upper[[0, 2, 3]]], [[1, 0, 0]] * 2)
    assert lower[1] < 1 - 0.5 ** np.sqrt(powers.prod()) < upper[1]
    assert fit.interval(Quantile(0.9))[1] < 1


@pytest.mark.slow
def test_before_a_threshold_only_what_is_beyond_doubt_is_certain():
    fit = jl.mle(jl.shifted(jl.Weibull), 1000 + BEARINGS)
    earliest, estimate = fit.interval("threshold")[0], fit.params["threshold"]
    with pytest.warns(jl.NoAnswerWarning, match=r"1 of its 3 points, first at \[2\]"):
        ends = fit.interval(Reliability([0, earliest - 1, (earliest + estimate) / 2]))
    assert_array_equal(ends, [[1, 1, np.nan]] * 2)


@pytest.mark.slow
def test_a_posterior_on_a_grid_from_zero():
    post, rate = jl.posterior(jl.Exponential, FIVE, {"rate": jl.priors.Gamma(2.0, 1.0)}), stats.gamma(7, scale=1 / 16)
    assert_allclose(post.estimate(Reliability(AGES)), (16 / (16 + AGES)) ** 7, rtol=1e-6)
    expected = np.exp(-np.outer(rate.ppf([0.975, 0.025]), AGES))
    assert_allclose(post.interval(Reliability(AGES)), expected, rtol=1e-5)
    assert_allclose(post.quantile(lambda d: d.sf(AGES), [0.025, 0.975]), expected, rtol=1e-5)
    assert_array_equal(post.diagnose(Reliability(AGES)), [0, 0, 0])


def failed_fit(family, sample, **fixed):
    with pytest.warns(jl.NoAnswerWarning, match="method='profile' gives a one-sided bound"):
        return jl.mle(family, sample, fixed)


@pytest.mark.slow
def test_the_bound_without_failures():
    fit, scale = failed_fit(jl.Weibull, jl.Sample(HOURS, 0), shape=2.0), np.sqrt(np.sum(HOURS**2) / CUTOFF)
    assert_allclose(fit.interval("scale", 0.9, "profile"), [scale, np.inf], rtol=1e-9)
    assert_allclose(fit.interval(Quantile(0.1), 0.9, "profile"), [scale * np.sqrt(-np.log(0.9)), np.inf], rtol=1e-9)
    expected = [[1, np.exp(-((100 / scale) ** 2))], [1, 1]]
    assert_allclose(fit.interval(Reliability([0, 100]), 0.9, "profile"), expected, rtol=1e-9)
    with pytest.warns(jl.NoAnswerWarning, match="one-sided bound"):
        assert np.isnan(fit.interval("scale")).all()
    with pytest.warns(jl.NoAnswerWarning, match="rise or fall steadily"):
        assert np.isnan(fit.interval(lambda d: d.pdf(1000.0), method="profile")).all()


@pytest.mark.slow
def test_the_bound_of_a_users_family_and_of_a_real_parameter():
    theta = optimize.brentq(lambda t: np.sum(np.log1p(t * HOURS / (1 + t)) - t * HOURS) + CUTOFF, 1e-6, 1, xtol=1e-15)
    assert_allclose(failed_fit(Lindley, jl.Sample(HOURS, 0)).interval("theta", 0.9, "profile"), [0, theta], rtol=1e-9)
    mu = optimize.brentq(lambda mu: stats.norm.logsf(np.log(HOURS), mu, 0.5).sum() + CUTOFF, 0, 20)
    fit = failed_fit(jl.LogNormal, jl.Sample(HOURS, 0), sigma=0.5)
    assert_allclose(fit.interval("mu", 0.9, "profile"), [mu, np.inf], rtol=1e-9)


@pytest.mark.slow
def test_the_bound_when_all_had_failed_by_the_first_inspection():
    fit = failed_fit(jl.Exponential, jl.Sample.interval(0, 10.0, counts=8))
    assert_allclose(fit.interval("rate", 0.9, "profile"), [-np.log1p(-np.exp(-CUTOFF / 8)) / 10, np.inf], rtol=1e-9)


def test_there_is_no_bound_without_a_likelihood_that_only_rises():
    with pytest.warns(jl.NoAnswerWarning, match="all parameters but one fixed"):
        assert np.isnan(jl.mle(jl.Weibull, jl.Sample(HOURS, 0)).interval("scale", method="profile")).all()
    with warnings.catch_warnings(action="ignore"):  # times on both sides of a known scale give the shape a peak
        fit = jl.mle(jl.Weibull, jl.Sample(HOURS, 0), {"scale": 150.0})
        assert "bound" not in fit.message and np.isnan(fit.interval("shape", method="profile")).all()


def test_the_command_line_gives_the_bound(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxlife.cli.commands.turn_on_cache", lambda: None)
    options = ["--family", "exponential", "--interval", "profile", "--level", "0.9", "--json"]
    assert main(["fit", "0+ 40+ 60+", *options]) == 1
    assert_allclose(json.loads(capsys.readouterr().out)["intervals"]["rate"], [0, CUTOFF / 100])


def test_a_summary_and_the_command_give_the_exact_bound(capsys):
    """With a total time on test T, the exponential rate's bound is χ²(2) / 2T."""
    bound = stats.chi2.ppf(0.95, 2) / (2 * HOURS.sum())
    fit = failed_fit(jl.Exponential, jl.Sample(HOURS, 0))
    assert f"95% confidence bound: rate lies between 0 and {bound:.6g}" in repr(fit)
    assert f"{bound:.6g}" in fit._repr_html_()
    assert main(["fit", " ".join(f"{x}+" for x in HOURS), "--family=exponential"]) == 1
    assert f"{bound:.6g}" in (printed := capsys.readouterr().out) and "95% one-sided exact bounds" in printed


@pytest.mark.slow
def test_a_boundary_of_ordinary_data_keeps_the_chi_square_cut_off():
    fit = failed_fit(jl.cured(jl.Exponential), jl.Sample(FIVE), rate=0.3)  # its likelihood is (1 - cure_fraction)**5
    upper = -np.expm1(-stats.chi2.ppf(0.9, 1) / 10)
    assert_allclose(fit.interval("cure_fraction", 0.9, "profile"), [0, upper], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["normal", "wald"])
@pytest.mark.parametrize("target", [lambda d: d.mean() / d.std(), lambda d: jnp.where(d.shape / d.scale > 2, 1.0, 0.0)])
def test_a_target_that_is_constant_only_nearby_has_no_interval(target, method):
    fit = jl.mle(jl.LogLogistic, stats.fisk(1.7).ppf((np.arange(15) + 0.5) / 15))  # the shape may be above 2
    with pytest.warns(jl.NoAnswerWarning):
        assert np.isnan(fit.interval(target, method=method)).all()
    assert fit.interval(Reliability(0.0), method=method) == (1, 1)
