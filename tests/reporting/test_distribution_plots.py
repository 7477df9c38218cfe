import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl

SAMPLE = jl.Sample([1.0, 2.0, 3.0, 4.0, 6.0], [1, 1, 0, 1, 0])  # 3 failures in an exposure of 16


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def fit():
    return jl.mle(jl.Exponential, SAMPLE)


def line(ax, label):
    return next(line.get_xydata().T for line in ax.lines if line.get_label() == label)


def test_probability_paper_straightens_the_fit(fit, ax):
    assert jl.plots.probability(fit, ax) is ax
    assert_allclose(line(ax, "data"), [[1, 2, 4], [0.1, 0.3, 0.55]])
    x, y = ax.transScale.transform(line(ax, "Exponential").T).T
    assert_allclose(np.diff(y) / np.diff(x), np.log(10))


def test_survival(fit, ax):
    jl.plots.survival(fit, ax)
    assert_allclose(line(ax, "Kaplan-Meier"), [[0, 1, 1, 2, 2, 4, 4, 6], np.repeat([1, 0.8, 0.6, 0.3], 2)])
    assert_allclose(line(ax, "censored"), [[3, 6], [0.6, 0.3]])
    times, survival = line(ax, "Exponential")
    assert_allclose(survival, np.exp(-3 / 16 * times))


def test_survival_of_intervals_alone(ax):
    jl.plots.survival(jl.Sample.interval([0, 2, 5], [2, 4, np.inf]), ax)
    assert_allclose(line(ax, "Turnbull"), [[0, 0, 2, 2, 4, 5], np.repeat([1, 2 / 3, 1 / 3], 2)])


def test_hazard_with_its_band_and_bins(fit, ax):
    jl.plots.hazard(fit, ax, level=0.9)
    assert_allclose(line(ax, "Exponential")[1], 3 / 16)
    assert_allclose(ax.patches[0].get_data().values, [3 / 16])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], 3 / 16 * np.exp(stats.norm.ppf([0.05, 0.95]) / np.sqrt(3)))


def test_total_time_on_test(fit, ax):
    jl.plots.total_time_on_test(fit, ax)
    assert_allclose(line(ax, "data"), [np.arange(4) / 3, np.array([0, 5, 9, 14]) / 14])
    assert_allclose(*line(ax, "Exponential"), atol=1e-12)


def test_posterior_and_prior_are_the_conjugate_gammas(ax):
    jl.plots.posterior(jl.posterior(jl.Exponential, SAMPLE, {"rate": jl.priors.Gamma(2.0, 4.0)}), ax=ax)
    for label, dist in (("prior", stats.gamma(2, scale=1 / 4)), ("posterior", stats.gamma(5, scale=1 / 20))):
        rates, density = line(ax, label)
        assert_allclose(density, dist.pdf(rates), atol=1e-4)


def test_refusals(fit, ax):
    with pytest.warns(jl.NoAnswerWarning):
        empty = jl.mle(jl.Exponential, jl.Sample([1.0], [0]))
    with pytest.raises(ValueError, match="no estimate to plot"):
        jl.plots.survival(empty, ax)
    with pytest.raises(ValueError, match="different samples"):
        jl.plots.survival([fit, jl.mle(jl.Exponential, jl.Sample([1.0, 2.0], [1, 0]))], ax)
    with pytest.raises(ValueError, match="exact failure times"):
        jl.plots.total_time_on_test(jl.Sample.interval([1.0], [2.0]), ax)
    with pytest.raises(ValueError, match="ax must be"):
        jl.plots.survival(fit, ax.figure)


def test_a_probability_plot_stands_alone(ax):
    sample = jl.read_sample("Life in $ (k$),Status\n1,F\n2,F\n3,S\n4,F\n6,S")
    jl.plots.probability(jl.mle(jl.Exponential, sample), ax)
    assert ax.get_xlabel() == r"Life in \$ (k\$)"
    assert ax.get_title("left").replace("\xa0", " ") == "Exponential: rate = 0.1875\n3 failures, 2 suspensions"
    assert_allclose(line(ax, "suspensions")[0], [3, 6])
    assert_allclose(line(ax, "_63.2%")[1], 0.632, atol=2e-4)
    for (low, high), ticks in ((ax.get_xlim(), ax.get_xticks()), (ax.get_ylim(), ax.get_yticks())):
        assert sum(low <= tick <= high for tick in ticks) >= 5


def test_a_rank_regression_is_drawn_over_its_median_ranks(ax):
    jl.plots.probability(jl.rank_regression(jl.Weibull, SAMPLE), ax)
    assert_allclose(line(ax, "data")[1], (np.array([1, 2, 2 + 4 / 3]) - 0.3) / 5.4)


def test_the_histogram_allows_for_censoring(fit, ax):
    jl.plots.density(fit, ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), 0.7)
    times, density = line(ax, "Exponential")
    assert_allclose(density, stats.expon.pdf(times, scale=16 / 3))


def test_a_burst_of_failures_makes_no_spike_in_the_hazard(ax):
    jl.plots.hazard([1, 2, 3, 4, 5, 5.001, 5.002, 5.003, 5.004, 5.005, 5.006, 5.007, 7, 8, 9, 10], ax)
    rates, edges, _ = ax.patches[0].get_data()
    assert np.diff(edges).min() > 0.8 and rates.max() < 2


def test_turnbulls_boxes_are_in_the_legend(ax):
    jl.plots.survival(jl.Sample.interval([0, 2, 5], [2, 4, np.inf]), ax)
    assert "the curve falls somewhere in here" in [text.get_text() for text in ax.get_legend().texts]
