import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxlife as jl
from jaxlife import losses, priors, targets
from tests.support import BEARINGS

TIMES = np.array([0.3, 0.9, 1.2, 2.6])


def conjugate(shape, rate=2.0):
    """The posterior of an exponential rate, and the gamma distribution that it is."""
    post = jl.posterior(jl.Exponential, TIMES, {"rate": priors.Gamma(shape, rate)})
    return post, stats.gamma(shape + 4, scale=1 / (rate + 5))


class Pinball(losses.Loss):
    q: float

    def __call__(self, estimate, truth):
        return jnp.where(estimate < truth, self.q, self.q - 1) * (truth - estimate)


class MyLinex(losses.Loss):
    a: float

    def __call__(self, estimate, truth):
        return jnp.exp(self.a * (estimate - truth)) - self.a * (estimate - truth) - 1


@pytest.mark.slow
@pytest.mark.parametrize("prior_shape", [0.001, 12.0, 1000.0])
def test_every_loss_against_the_gamma_posterior(prior_shape):
    post, exact = conjugate(prior_shape)
    a, b = prior_shape + 4, 7.0
    expected = [
        (losses.Squared(), a / b),
        (losses.Absolute(), exact.median()),
        (losses.SquaredLog(), np.exp(special.digamma(a)) / b),
        (losses.Entropy(), (a - 1) / b),
        (losses.GeneralEntropy(-1.5), special.poch(a, 1.5) ** (1 / 1.5) / b),
        (losses.Linex(2.0), a * np.log1p(2 / b) / 2),
        (losses.Linex(-1e-9), a / b * (1 + 0.5e-9 / b)),
        (losses.RelativeSquared(), (a - 2) / b),
        (losses.Precautionary(), np.sqrt(a * (a + 1)) / b),
        (Pinball(0.2), exact.ppf(0.2)),
        (MyLinex(0.5), a * np.log1p(0.5 / b) / 0.5),
    ]
    for loss, value in expected:
        np.testing.assert_allclose(post.estimate("rate", loss), value, rtol=1e-8, err_msg=repr(loss))
    reliability = targets.Reliability(0.5)
    np.testing.assert_allclose(post.estimate(reliability), (b / (b + 0.5)) ** a, rtol=1e-9)
    np.testing.assert_allclose(post.quantile(reliability, 0.1), np.exp(-0.5 * exact.ppf(0.9)), rtol=1e-7)
    np.testing.assert_allclose(post.mode("rate"), (a - 1) / b, rtol=1e-8)
    np.testing.assert_allclose(post.interval("rate", 0.9), exact.interval(0.9), rtol=1e-8)
    x = np.array([-1, *exact.ppf([1e-6, 0.4, 0.999])])
    np.testing.assert_allclose(post.pdf("rate", x), exact.pdf(x), rtol=1e-7)
    evidence = prior_shape * np.log(2) - special.gammaln(prior_shape) + special.gammaln(a) - a * np.log(b)
    np.testing.assert_allclose(post.log_evidence, evidence, rtol=1e-11)


@pytest.mark.slow
def test_shortest_intervals():
    post, exact = conjugate(1.0)
    start = optimize.brentq(lambda q: exact.pdf(exact.ppf(q)) - exact.pdf(exact.ppf(q + 0.9)), 1e-6, 0.05, xtol=1e-14)
    np.testing.assert_allclose(post.interval("rate", 0.9, "hpd"), exact.ppf([start, start + 0.9]), rtol=1e-6)
    # With no failure and an exponential prior the density falls from zero, and so the interval starts there.
    falling = jl.posterior(jl.Exponential, jl.Sample([2.0], [0]), {"rate": priors.Gamma(1.0, 1.0)})
    np.testing.assert_allclose(falling.interval("rate", 0.9, "hpd"), [0, np.log(10) / 3], rtol=1e-7, atol=1e-12)
    assert falling.mode("rate") == 0


@pytest.mark.slow
def test_quantile_of_a_target_that_is_not_monotone():
    post, exact = conjugate(1.0)
    distance = optimize.brentq(lambda d: exact.cdf(0.8 + d) - exact.cdf(0.8 - d) - 0.6, 0, 0.8)
    np.testing.assert_allclose(post.quantile(lambda d: (d.rate - 0.8) ** 2, 0.6), distance**2, rtol=1e-5)


@pytest.mark.slow
def test_a_rule_that_is_too_coarse_refines_itself():
    post, exact = conjugate(1.0)
    wavy = integrate.quad(lambda r: np.sin(15 * r) ** 2 * exact.pdf(r), 0, 12, limit=500, epsabs=1e-13)[0]
    np.testing.assert_allclose(post.estimate(lambda d: jnp.sin(15 * d.rate) ** 2), wavy, rtol=1e-7)
    assert post.diagnose(lambda d: jnp.sin(1e4 * d.rate) + 1) == jl.Status.INACCURATE


@pytest.mark.parametrize(
    ("target", "loss"),
    [
        ("rate", losses.GeneralEntropy(5.0)),  # the posterior's shape is 5, so this is the borderline
        ("rate", losses.Linex(-7.5)),
        ("rate", MyLinex(-7.5)),
        (targets.Reliability(0.5), losses.GeneralEntropy(15.0)),
    ],
)
def test_moments_that_do_not_exist(target, loss):
    post, _ = conjugate(1.0)
    with pytest.warns(jl.NoAnswerWarning):
        assert np.isnan(post.estimate(target, loss))
    assert post.diagnose(target, loss) == jl.Status.NO_MOMENT


def test_improper_posterior():
    with pytest.warns(jl.NoAnswerWarning, match="improper"):
        post = jl.posterior(jl.Exponential, jl.Sample([2.0], [0]), {"rate": priors.Reciprocal()})
    assert post.status == jl.Status.IMPROPER
    assert np.isnan(post.log_evidence)
    with pytest.warns(jl.NoAnswerWarning, match="improper"):
        assert np.isnan(post.quantile("rate", 0.5))


@pytest.mark.slow
def test_a_vague_prior_and_no_failure_leave_mass_below_the_range_of_floats():
    post = jl.posterior(jl.Exponential, jl.Sample([100.0], [0], [10]), {"rate": priors.Gamma(0.001, 0.001)})
    exact = stats.gamma(0.001, scale=1 / 1000.001)
    np.testing.assert_allclose(post.estimate("rate"), exact.mean(), rtol=1e-8)
    np.testing.assert_allclose(post.estimate(targets.Reliability(500.0)), (1 + 500 / 1000.001) ** -0.001, rtol=1e-9)
    np.testing.assert_allclose(post.quantile("rate", 0.999), exact.ppf(0.999), rtol=1e-6)
    assert post.diagnose("rate", losses.Entropy()) == jl.Status.NO_MOMENT


def test_a_users_prior_with_a_support_and_a_narrow_spike():
    class Spiked(priors.Prior):
        support = (1.0, 4.0)

        def logpdf(self, x):
            return jnp.log1p(1000 * jnp.exp(-(((x - 3) / 0.002) ** 2) / 2))

    x = np.linspace(1, 4, 600_001)
    density = x**4 * np.exp(-5 * x) * (1 + 1000 * np.exp(-(((x - 3) / 0.002) ** 2) / 2))
    exact = integrate.simpson(x * density) / integrate.simpson(density)
    np.testing.assert_allclose(
        jl.posterior(jl.Exponential, TIMES, {"rate": Spiked()}).estimate("rate"), exact, rtol=1e-7
    )


def test_bounded_prior_and_a_mode_on_its_bound():
    for high, mode in ((0.5, 0.5), (0.81, 0.8)):
        post, whole = (
            jl.posterior(jl.Exponential, TIMES, {"rate": priors.Uniform(0.1, high)}),
            stats.gamma(5, scale=0.2),
        )
        np.testing.assert_allclose(post.mode("rate"), mode, rtol=1e-7)
        np.testing.assert_allclose(post.quantile("rate", 0.5), whole.ppf(whole.cdf([0.1, high]).mean()), rtol=1e-8)


def test_the_mode_is_the_global_one():
    class TwoPeaks(priors.Prior):
        def logpdf(self, x):
            return jnp.logaddexp(-(((x - 0.7) / 0.1) ** 2) / 2, 4 - ((x - 1.6) / 0.1) ** 2 / 2)

    x = np.linspace(0.3, 2.5, 2_200_001)
    density = 4 * np.log(x) - 5 * x + np.logaddexp(-(((x - 0.7) / 0.1) ** 2) / 2, 4 - ((x - 1.6) / 0.1) ** 2 / 2)
    mode = jl.posterior(jl.Exponential, TIMES, {"rate": TwoPeaks()}).mode("rate")
    np.testing.assert_allclose(mode, x[density.argmax()], rtol=2e-6)


def test_gauss_laguerre_is_applied_as_given():
    nodes, weights = special.roots_laguerre(19)
    terms = weights * np.exp(nodes) * stats.gamma.pdf(nodes, 16, scale=1 / 7)
    post = jl.posterior(jl.Exponential, TIMES, {"rate": priors.Gamma(12.0, 2.0)}, rule=jl.rules.GaussLaguerre(19))
    np.testing.assert_allclose(post.estimate("rate"), terms @ nodes / terms.sum(), rtol=1e-10)
    assert abs(post.estimate("rate") - 16 / 7) > 1e-3


@pytest.mark.slow
def test_two_parameters_against_the_normal_posterior():
    class Flat(priors.Prior):
        def logpdf(self, x):
            return 0 * x

    logs, n = np.log(BEARINGS), BEARINGS.size
    post = jl.posterior(jl.LogNormal, BEARINGS, {"mu": Flat(), "sigma": priors.Reciprocal()})
    mu, s = stats.t(n - 1, logs.mean(), stats.sem(logs)), logs.std(ddof=1)
    np.testing.assert_allclose(post.interval("mu"), mu.interval(0.95), rtol=1e-8)
    np.testing.assert_allclose(post.pdf("mu", np.array([3.5, 4.1])), mu.pdf([3.5, 4.1]), rtol=1e-6)
    np.testing.assert_allclose(post.mode("sigma"), s * np.sqrt((n - 1) / n), rtol=1e-6)
    np.testing.assert_allclose(post.estimate(lambda d: d.sigma**2), s**2 * (n - 1) / (n - 3), rtol=1e-8)
    # A quantile of the B10 life is a tolerance limit, from the noncentral t distribution.
    factor = stats.nct.ppf(0.95, n - 1, stats.norm.ppf(0.9) * np.sqrt(n)) / np.sqrt(n)
    np.testing.assert_allclose(post.quantile(targets.Quantile(0.1), 0.05), np.exp(logs.mean() - factor * s), rtol=1e-6)
    # exp(mu + sigma² / 2) outgrows a tail that is only polynomial.
    assert post.diagnose(targets.MeanLife()) == jl.Status.NO_MOMENT


@pytest.mark.slow
def test_three_parameters_against_a_dense_grid():
    prior = {"shape": priors.Uniform(0.5, 3.0), "power": priors.Gamma(4.0, 2.0), "scale": priors.LogNormal(4.0, 0.5)}
    post = jl.posterior(jl.ExponentiatedWeibull, BEARINGS, prior)
    x, w = special.roots_legendre(70)
    shape, power, scale = np.meshgrid(
        1.75 + 1.25 * x, np.exp(0.5 + 2.5 * x), np.exp(3.7 + 2 * x), indexing="ij", sparse=True
    )
    weights = np.einsum("i,j,k->ijk", w, w, w) * 1.25 * 2.5 * 2 * power * scale / 2.5
    weights = weights * stats.gamma.pdf(power, 4, scale=0.5) * stats.lognorm.pdf(scale, 0.5, scale=np.exp(4))
    for time in BEARINGS:
        h = (time / scale) ** shape
        weights = weights * power * shape * h / time * np.exp(-h) * (-np.expm1(-h)) ** (power - 1)
    np.testing.assert_allclose(post.log_evidence, np.log(weights.sum()), rtol=1e-7)
    for name, values in (("shape", shape), ("power", power), ("scale", scale)):
        np.testing.assert_allclose(post.estimate(name), (weights * values).sum() / weights.sum(), rtol=1e-6)


@pytest.mark.slow
def test_removal_probability():
    sample = jl.Sample.progressive([1.0, 2.0, 3.0, 4.0], [2, 0, 1, 2])
    left, stayed = 3, 3 * 5 - (3 * 2 + 2 * 0 + 1 * 1)
    np.testing.assert_allclose(jl.removal_mle(sample), left / (left + stayed))
    post, a, b = jl.removal_posterior(sample, priors.Beta(0.5, 2.0)), left + 0.5, stayed + 2
    np.testing.assert_allclose(
        post.estimate("p", losses.GeneralEntropy(2.0)), (special.beta(a - 2, b) / special.beta(a, b)) ** -0.5, rtol=1e-9
    )
    np.testing.assert_allclose(post.interval("p"), stats.beta(a, b).interval(0.95), rtol=1e-8)
    # Every spare unit left at once, so the density has a pole at 1.
    piled = jl.removal_posterior(jl.Sample.progressive([1.0, 2.0, 3.0, 4.0], [5, 0, 0, 0]), priors.Beta(0.5, 0.1))
    np.testing.assert_allclose([piled.estimate("p"), piled.mode("p")], [5.5 / 5.6, 1], rtol=1e-8)
    with pytest.warns(jl.NoAnswerWarning):
        assert np.isnan(jl.removal_mle(jl.Sample.progressive([1.0, 2.0], [0, 0])))


def test_ks_test_against_scipy():
    times = np.array([0.2, 0.5, 0.5, 1.1, 2.0, 3.7])
    mine, theirs = (
        jl.ks_test(jl.Exponential(rate=2.0), times, alpha=0.1),
        stats.kstest(times, stats.expon(scale=0.5).cdf, method="exact"),
    )
    np.testing.assert_allclose([mine.statistic, mine.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-10)
    assert mine.accepted == (theirs.pvalue > 0.1)
    with pytest.raises(ValueError, match="goodness_of_fit"):
        jl.ks_test(jl.Exponential(rate=2.0), jl.Sample.type_ii(times, 9))


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (jl.Weibull, {"prior": {"shape": priors.Reciprocal()}}, "no prior for scale; add one"),
        (jl.Exponential, {"prior": {"rat": priors.Reciprocal()}}, "Did you mean 'rate'"),
        (jl.Exponential, {"prior": priors.Reciprocal()}, "must be a dict"),
        (jl.Exponential, {"prior": {"rate": stats.gamma(1.0)}}, "jl.priors.Gamma"),
        (jl.Exponential, {"prior": {"rate": priors.Uniform(-2, -1)}}, "has no mass"),
        (
            jl.Weibull,
            {"prior": dict.fromkeys(["shape", "scale"], priors.Reciprocal()), "fixed": {"scale": 1}},
            "also has a prior",
        ),
        (jl.Exponential, {"prior": {"rate": priors.Reciprocal()}, "rule": 19}, "GaussLaguerre"),
    ],
)
def test_bad_input(family, options, message):
    with pytest.raises(ValueError, match=message):
        jl.posterior(family, TIMES, **options)


def test_the_evidence_under_a_prior_that_is_cut_off():
    post = jl.posterior(jl.Exponential, [0.4, 0.9, 1.3], {"rate": jl.priors.Normal(0.0, 2.0)})
    exact = stats.halfnorm(scale=2).expect(lambda rate: rate**3 * np.exp(-2.6 * rate))
    np.testing.assert_allclose(post.log_evidence, np.log(exact), rtol=1e-7)
