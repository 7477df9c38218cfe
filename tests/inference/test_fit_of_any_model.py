"""Fits from a further start, of array parameters, of a model's own likelihood, and after a change of code."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl

SIX = np.array([0.19, 0.78, 0.96, 1.31, 2.78, 4.85])
Z = stats.norm.ppf(0.975)


def profile_ends(loglik, estimate):
    """Of a positive parameter."""

    def excess(value):
        return 2 * (loglik(estimate) - loglik(value)) - Z**2

    return optimize.brentq(excess, estimate / 100, estimate), optimize.brentq(excess, estimate, 100 * estimate)


def piecewise(size):
    edges = np.linspace(0, 1, size)

    def exposures(x, xp=np):
        return xp.clip(x[..., None] - edges, 0, np.append(np.diff(edges), 1e3))

    class Piecewise(jl.Distribution):
        rates: jax.Array = jl.parameter(shape=(size,))

        def cumhazard(self, x):
            return jnp.sum(self.rates * exposures(jnp.asarray(x), jnp), -1)

    lives = np.random.default_rng(0).exponential(size=30 * size)
    return Piecewise, lives, np.histogram(lives, [*edges, np.inf])[0], exposures(lives).sum(0)


@pytest.mark.parametrize("size", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_an_array_parameter(size):
    family, lives, failures, exposure = piecewise(size)
    fit, rates = jl.mle(family, lives), failures / exposure
    assert_allclose(fit.params["rates"], rates, rtol=1e-8)
    assert_allclose(fit.stderr["rates"], rates / np.sqrt(failures), rtol=1e-7)
    ends = rates * np.exp(np.outer([-Z, Z], failures**-0.5))
    assert_allclose(fit.interval("rates"), ends, rtol=1e-7)
    assert_allclose(fit.interval("rates[1]"), ends[:, 1], rtol=1e-7)
    assert_allclose(fit.to_frame().loc[[f"rates[{i}]" for i in range(size)], ["lower", "upper"]].T, ends, rtol=1e-7)
    assert "rates[2]" in repr(fit) and fit.estimate("rates").shape == (size,)


@pytest.mark.slow
def test_the_profile_of_an_array_that_is_fixed_in_part():
    family, lives, failures, exposure = piecewise(7)
    fit = jl.mle(family, lives, {"rates[1]": 2.0}, start={"rates": np.ones(7)})
    assert fit.fixed == {"rates[1]": 2.0} and fit.params["rates"][1] == 2 and np.isnan(fit.stderr["rates"][1])
    found = np.transpose(fit.interval("rates", method="profile"))
    for i in (0, 2, 6):
        ends = profile_ends(
            lambda rate, i=i: failures[i] * np.log(rate) - rate * exposure[i], failures[i] / exposure[i]
        )
        assert_allclose(found[i], ends, rtol=1e-7)
    assert_allclose(found[1], 2.0)


class Peak(jl.Distribution):
    """Weibull lives with a burst of failures. Its likelihood is level in `centre` except close to a cluster."""

    shape: float
    scale: float
    centre: float

    def cumhazard(self, x):
        burst = jax.nn.sigmoid((x - self.centre) / 0.002) - jax.nn.sigmoid(-self.centre / 0.002)
        return (x / self.scale) ** self.shape + 0.5 * burst


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_start_leads_to_a_maximum_that_no_guess_finds():
    rng = np.random.default_rng(0)
    lives = np.append(rng.weibull(2, 80), rng.logistic(0.3, 0.002, 40))

    def minus_loglik(values):
        shape, scale, centre = values
        burst = stats.logistic(centre, 0.002)
        hazard = shape / scale * (lives / scale) ** (shape - 1) + 0.5 * burst.pdf(lives)
        return -np.sum(np.log(hazard) - (lives / scale) ** shape - 0.5 * burst.cdf(lives))

    best = optimize.minimize(minus_loglik, [2, 1, 0.3], method="Nelder-Mead", options={"xatol": 1e-9})
    assert not jl.mle(Peak, lives).loglik > -best.fun - 1
    fit = jl.mle(Peak, lives, start={"centre": 0.301})
    assert_allclose(list(fit.params.values()), best.x, rtol=1e-6)
    assert lives[80:].min() < jl.mps(Peak, lives, start=fit.params).params["centre"] < lives[80:].max()


def test_a_poor_start_does_no_harm_and_may_be_traced():
    shape, _, scale = stats.weibull_min.fit(SIX, floc=0)
    fit = jax.jit(lambda value: jl.mle(jl.Weibull, SIX, start={"scale": value}))(1e30)
    assert_allclose(list(fit.params.values()), [shape, scale], rtol=1e-4)


@pytest.mark.slow
def test_a_start_for_coefficients():
    level = np.arange(60) % 6
    lives = np.random.default_rng(0).exponential(size=60)
    model, sample = jl.regression(jl.Exponential, rate="C(level) - 1"), jl.Sample(lives, covariates={"level": level})
    for start in ({"rate": np.arange(6.0)}, {"rate.C(level)[3]": -2.0}):
        assert_allclose(
            list(jl.mle(model, sample, start=start).params.values()), np.log(10 / np.bincount(level, lives))
        )
    with pytest.raises(ValueError, match="a formula with 6 coefficients"):
        jl.mle(model, sample, start={"rate": 1.0})


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([1.0], "start must map names"),
        ({"scal": 1.0}, "scale"),
        ({"scale": -1.0}, "the start of scale"),
        ({"scale": np.nan}, "the start of scale"),
        ({"scale": [1.0, 2.0]}, "the start of scale"),
        ({"shape": 3.0}, "shape is fixed at 2"),
    ],
)
def test_a_wrong_start_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        jl.minimum_distance(jl.Weibull, SIX, "least_squares", {"shape": 2.0}, start=start)


class PowerLaw(jl.Model):
    """A repairable system, watched until its last failure."""

    shape: float
    scale: float

    def log_likelihood(self, data):
        times = data["times"] / self.scale
        return jnp.sum(jnp.log(self.shape / self.scale * times ** (self.shape - 1))) - times[-1] ** self.shape


class Poisson(jl.Model):
    rate: float

    def log_likelihood(self, data):
        return data["times"].size * jnp.log(self.rate) - self.rate * data["times"][-1]


DATA = {"times": SIX}
SHAPE = 6 / np.log(SIX[-1] / SIX).sum()


def profile_of_shape(shape):
    return 6 * np.log(6 * shape) + shape * np.log(SIX / SIX[-1]).sum() - np.log(SIX).sum() - 6


def test_a_likelihood_of_one_s_own():
    fit = jl.mle(PowerLaw, DATA)
    assert_allclose([fit.params["shape"], fit.stderr["shape"]], [SHAPE, SHAPE / 6**0.5], rtol=1e-8)
    assert_allclose(fit.interval("shape"), SHAPE * np.exp(np.array([-Z, Z]) / 6**0.5), rtol=1e-8)
    assert_allclose(fit.aic, 4 - 2 * profile_of_shape(SHAPE))
    assert "PowerLaw by maximum likelihood" in repr(fit) and list(fit.to_frame().index) == ["shape", "scale"]
    for use in (
        lambda: fit.bic,
        lambda: fit.interval("shape", method="bootstrap"),
        fit.residuals,
        fit.predict,
        lambda: jl.goodness_of_fit(fit),
        lambda: jl.mps(PowerLaw, DATA),
        lambda: jl.minimum_distance(PowerLaw, DATA, "least_squares"),
    ):
        with pytest.raises(ValueError, match="log_likelihood"):
            use()


@pytest.mark.slow
def test_intervals_and_comparisons_of_a_likelihood_of_one_s_own():
    fit, poisson = jl.mle(PowerLaw, DATA), jl.mle(PowerLaw, DATA, {"shape": 1.0})
    assert_allclose(fit.interval("shape", method="profile"), profile_ends(profile_of_shape, SHAPE), rtol=1e-7)

    def expected(model):  # failures by the end. The likelihood factors, and that count has the estimate 6
        return (SIX[-1] / model.scale) ** model.shape

    assert_allclose(fit.interval(expected, method="profile"), profile_ends(lambda m: 6 * np.log(m) - m, 6), rtol=1e-6)
    assert_allclose(fit.interval(expected), 6 * np.exp(np.array([-Z, Z]) / 6**0.5), rtol=1e-6)
    statistic = 2 * (profile_of_shape(SHAPE) - profile_of_shape(1.0))
    assert_allclose(jl.likelihood_ratio(poisson, fit), [statistic, 1, stats.chi2.sf(statistic, 1)], rtol=1e-7)
    with pytest.raises(ValueError, match="cannot be checked"):
        jl.likelihood_ratio(jl.mle(Poisson, DATA), fit)
    table = jl.compare([PowerLaw, Poisson], DATA)
    assert table["family"].tolist() == ["Poisson", "PowerLaw"] and table["bic"].isna().all()
    assert_allclose(table["loglik"], [profile_of_shape(1.0), profile_of_shape(SHAPE)])


@pytest.mark.slow
def test_a_likelihood_of_one_s_own_with_many_parameters():
    class Counts(jl.Model):
        means: jax.Array = jl.parameter(shape=(40,))

        def log_likelihood(self, data):
            return data * jnp.log(self.means) - self.means

    counts = np.arange(1.0, 41)
    fit = jl.mle(Counts, counts)
    assert_allclose([fit.params["means"], fit.stderr["means"]], [counts, np.sqrt(counts)], rtol=1e-8)
    with pytest.warns(jl.NoAnswerWarning, match=r"no interior maximum.*means\[0\] falls"):
        assert not jl.mle(Counts, counts - 1).converged


def test_a_fit_says_that_its_function_has_changed():
    share = [0.1]

    class ByQuantile(jl.Distribution):
        quantile: float

        def sf(self, x):
            return (1 - share[0]) ** (x / self.quantile)

    fit, median = jl.mle(ByQuantile, SIX), jl.targets.Quantile(0.5)
    share[0] = 0.9
    for use in (lambda: fit.estimate(median), lambda: fit.interval(median), lambda: fit.dist, fit.residuals):
        with pytest.raises(ValueError, match="has changed since this fit was made"):
            use()
    assert_allclose(fit.params["quantile"], -np.log(0.9) * SIX.mean())
    assert "quantile" in repr(fit)
    assert_allclose(jl.mle(ByQuantile, SIX).estimate(median), np.log(2) * SIX.mean())
    share[0] = 0.1
    assert_allclose(fit.estimate(median), np.log(2) * SIX.mean())


def test_a_likelihood_of_one_s_own_is_watched_too():
    exposure = [1.0]

    class Counts(jl.Model):
        rate: float

        def log_likelihood(self, data):
            return data * jnp.log(self.rate) - self.rate * exposure[0]

    fit, batch = jl.mle(Counts, SIX), jax.vmap(lambda data: jl.mle(Counts, data))(np.outer([1, 2], SIX))
    assert_allclose(batch.dist.rate, SIX.mean() * np.array([1, 2]))
    exposure[0] = 2.0
    with pytest.raises(ValueError, match="has changed"):
        fit.interval("rate", method="profile")


def test_a_pickled_fit_keeps_its_function():
    fit = pickle.loads(pickle.dumps(jl.mle(PowerLaw, DATA)))
    assert_allclose(fit.dist.shape, SHAPE)
