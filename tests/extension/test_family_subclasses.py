"""Whatever a family writes or overrides is honoured by every part of the engine."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl
from tests.support import BEARINGS, FAILED, Chen, rows

MLE = {"mle": jl.estimators.MLE()}
X, Q = np.array([0.01, 0.7, 2.0, 6.0]), np.array([1e-6, 0.3, 0.9])

# Each makes a Weibull of twice the scale, by overriding one method.
DOUBLED = {
    "logsf": lambda parent, x: parent.logsf(x / 2),
    "logcdf": lambda parent, x: parent.logcdf(x / 2),
    "sf": lambda parent, x: parent.sf(x / 2),
    "cdf": lambda parent, x: parent.cdf(x / 2),
    "cumhazard": lambda parent, x: parent.cumhazard(x / 2),
    "logpdf": lambda parent, x: parent.logpdf(x / 2) - math.log(2),
    "pdf": lambda parent, x: parent.pdf(x / 2) / 2,
    "hazard": lambda parent, x: parent.hazard(x / 2) / 2,
}


def doubled(method):
    family = type("Doubled", (jl.Weibull,), {method: lambda self, x: DOUBLED[method](super(family, self), x)})
    return family


@pytest.mark.slow
@pytest.mark.parametrize("method", DOUBLED)
def test_any_overridden_formula_changes_everything(method):
    dist, exact = doubled(method)(shape=1.5, scale=1.0), stats.weibull_min(1.5, scale=2.0)
    got = jax.jit(lambda d: (d.logsf(X), d.logcdf(X), d.logpdf(X), d.ppf(Q), jl.targets.Hazard(2.0)(d)))(dist)
    wanted = exact.logsf(X), exact.logcdf(X), exact.logpdf(X), exact.ppf(Q), exact.pdf(2) / exact.sf(2)
    for mine, theirs in zip(got, wanted, strict=True):
        assert_allclose(mine, theirs, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["logsf", "logpdf"])
def test_an_overridden_formula_is_what_is_fitted(method):
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(BEARINGS, FAILED == 0), floc=0, optimizer=_precisely
    )
    fit = jl.mle(doubled(method), jl.Sample(BEARINGS, FAILED))
    assert_allclose([fit.params["shape"], 2 * fit.params["scale"]], [shape, scale], rtol=1e-6)


def _precisely(function, start, args=(), disp=0):
    return optimize.fmin(function, start, args, xtol=1e-10, ftol=1e-14, disp=False)


@pytest.mark.parametrize("shape", [0.5, 1.0, 5.0])
def test_a_density_alone_gives_every_probability_and_the_mean(shape):
    class ByDensity(jl.Distribution):
        shape: float

        def pdf(self, x):
            return self.shape * x ** (self.shape - 1) * jnp.exp(-(x**self.shape))

    exact, q = stats.weibull_min(shape), np.linspace(0.0005, 0.9995, 1000)
    assert_allclose(ByDensity(shape=shape).cdf(exact.ppf(q)), q, rtol=1e-8)
    assert_allclose(ByDensity(shape=shape).mean(), exact.mean(), rtol=1e-7)


RESTATED = {
    "logpdf": lambda self, x: jnp.log(self.rate) + self.logsf(x),
    "hazard": lambda self, x: self.pdf(x) / self.sf(x),
    "logcdf": lambda self, x: jnp.log(-jnp.expm1(self.logsf(x))),
    "ppf": lambda self, q: self.isf(1 - q),
    "isf": lambda self, q: self.ppf(1 - q),
}


@pytest.mark.parametrize("method", RESTATED)
def test_a_method_may_be_written_in_terms_of_the_others(method):
    dist = type("Restated", (jl.Exponential,), {method: RESTATED[method]})(rate=2.0)
    got = jax.jit(lambda d: (d.logpdf(0.3), d.hazard(0.3), d.cdf(0.3), d.ppf(0.3), d.isf(0.3)))(dist)
    assert_allclose(got, [np.log(2) - 0.6, 2, -np.expm1(-0.6), -np.log(0.7) / 2, -np.log(0.3) / 2], rtol=1e-8)


def test_super_reaches_a_parents_formula_that_calls_its_own_helper():
    class Parent(jl.Distribution):
        rate: float

        def cumhazard(self, x):
            return self.rate * x

        def logsf(self, x):
            return -self.cumhazard(x)

    class Child(Parent):
        def logsf(self, x):
            return 3 * super().logsf(x)

    dist = Child(rate=2.0)
    assert_allclose([-dist.logsf(1.0), dist.cumhazard(1.0), dist.hazard(1.0)], 6)


def test_members_that_mean_something_else_are_refused():
    class Documented(jl.Exponential):
        support = "positive"

    class Started(jl.Exponential):
        @staticmethod
        def initial_values(data):
            return 1 / np.mean(data)

    with pytest.raises(ValueError, match="must be a pair"):
        jl.mle(Documented, [1.0, 3.0])
    with pytest.raises(ValueError, match=r"as a class method of \(cls, pilot, fixed\)"):
        jl.mle(Started, [1.0, 3.0])


@pytest.mark.parametrize("method", DOUBLED)
def test_an_override_in_numpy_is_refused(method):
    def formula(self, x):
        return getattr(jl.Exponential(rate=self.rate / 2), method)(np.asarray(x))

    with pytest.raises(ValueError, match=f"Slower.{method} cannot be differentiated.*use jax.numpy"):
        jl.mle(type("Slower", (jl.Exponential,), {method: formula}), [1.0, 3.0])


def test_a_family_on_the_whole_line_can_be_shifted():
    class Logistic(jl.Distribution):
        scale: float
        support = (-math.inf, math.inf)

        def logcdf(self, x):
            return -jnp.log1p(jnp.exp(-x / self.scale))

    dist, exact = jl.shifted(Logistic)(scale=2.0, threshold=1.0), stats.logistic(1, 2)
    assert_allclose([dist.cdf(-0.5), dist.pdf(0.5), dist.ppf(0.1)], [exact.cdf(-0.5), exact.pdf(0.5), exact.ppf(0.1)])


def test_a_density_that_does_not_integrate_to_one_is_an_error():
    class Short(jl.Exponential):
        def pdf(self, x):
            return 0.9 * super().pdf(x)

    for use in (lambda: Short(rate=1.0).sf(0.7), lambda: jl.mle(Short, [1.0, 2.0])):
        with pytest.raises(ValueError, match=r"integrates to 0.9 over \(0, inf\), and not to 1"):
            use()


class Slow(jl.Exponential):
    def logsf(self, x):
        return super().logsf(x) / 4


@pytest.mark.slow
def test_no_shortcut_of_the_parent_survives_a_new_formula():
    dist = Slow(rate=2.0)
    assert_allclose([dist.mean(), dist.isf(np.exp(-1))], 2.0, rtol=1e-9)
    post = jl.posterior(Slow, [1.0, 3.0], {"rate": jl.priors.Gamma(1.0, 1.0)})
    assert_allclose(post.estimate("rate"), 3 / 2, rtol=1e-7)
    assert_allclose(jl.design.expected_duration(dist, jl.schemes.TypeII(2, 1)), 1.0, rtol=1e-8)
    assert_allclose(jl.exponentiated(Slow)(rate=2.0, power=2.0).cdf(2.0), np.expm1(-1) ** 2)
    assert_allclose(jl.shifted(Slow)(rate=2.0, threshold=1.0).mean(), 3.0, rtol=1e-9)


def test_a_parents_density_and_quantile_do_not_outlive_its_formula():
    class Parent(jl.Distribution):
        rate: float

        def logsf(self, x):
            return -self.rate * x

        def logpdf(self, x):
            return jnp.log(self.rate) - self.rate * x

        def ppf(self, q):
            return -jnp.log1p(-q) / self.rate

    class Child(Parent):
        def logcdf(self, x):
            return 2 * super().logcdf(x)

    dist, exact = Child(rate=1.0), stats.exponweib(2, 1)
    assert_allclose(
        [dist.logpdf(0.7), dist.logsf(0.7), dist.ppf(0.3)], [exact.logpdf(0.7), exact.logsf(0.7), exact.ppf(0.3)]
    )


def test_a_formula_from_a_mixin():
    class Squared:
        def logsf(self, x):
            return -((self.rate * x) ** 2)

    class Rayleigh(Squared, jl.Exponential):
        pass

    assert_allclose(jl.mle(Rayleigh, [1.0, 2.0]).params["rate"], np.sqrt(2 / 5))


def test_a_subclass_of_a_shifted_family_can_be_exponentiated():
    class Faster(jl.shifted(jl.Exponential)):
        def logsf(self, x):
            return 3 * super().logsf(x)

    dist = jl.exponentiated(Faster)(rate=1.0, threshold=-1.0, power=2.0)
    assert_allclose(dist.cdf(np.array([-2.0, -0.5])), [0, np.expm1(-1.5) ** 2])


@pytest.mark.slow
def test_an_added_parameter_is_started_and_fitted():
    class Cure(jl.Weibull):
        cured: float = jl.parameter(high=1)

        def logsf(self, x):
            return jnp.log(self.cured + (1 - self.cured) * super().sf(x))

    # The survivors are so far beyond the failures that they are all cured.
    fit = jl.mle(Cure, jl.Sample([1.0, 2.0, 3.0, 4.0, 5.0, 30.0], [1] * 5 + [0], [1] * 5 + [4]))
    shape, _, scale = stats.weibull_min.fit(np.arange(1.0, 6), floc=0, optimizer=_precisely)
    assert_allclose(list(fit.params.values()), [shape, scale, 4 / 9], rtol=1e-6)


def test_a_written_quantile_function_draws_the_samples():
    class Marked(jl.Exponential):
        def ppf(self, q):  # by too little to be refused
            return (1 + 1e-5) * super().ppf(q)

    key, scheme, dist = jax.random.key(0), jl.schemes.TypeII(6, 4), Marked(rate=1.0)
    assert_allclose(scheme.draw(key, dist).times, (1 + 1e-5) * scheme.draw(key, jl.Exponential(rate=1.0)).times)
    assert_allclose([jl.targets.Quantile(0.5)(dist), dist.isf(0.5)], (1 + 1e-5) * np.log(2))


def test_a_quantile_function_in_numpy_is_left_to_its_author():
    class InNumPy(Chen):
        def ppf(self, q):
            return np.log1p(-np.log1p(-np.asarray(q)) / self.rate) ** (1 / self.shape)

    draws = (jl.schemes.Complete(3).draw(jax.random.key(0), family(rate=0.5, shape=2.0)) for family in (InNumPy, Chen))
    assert_allclose(*(sample.times for sample in draws))


def test_super_of_the_base_class_is_the_generic_method():
    class Polite(jl.Distribution):
        rate: float

        def logsf(self, x):
            return -self.rate * x

        def ppf(self, q):
            return super().ppf(q)

        def mean(self):
            return super().mean()

    assert_allclose([Polite(rate=2.0).ppf(q=0.5), Polite(rate=2.0).mean()], [np.log(2) / 2, 0.5])


def test_initial_values_choose_among_maxima():
    class Mirrored(jl.Distribution):
        root: float = jl.parameter(low=-math.inf)

        def logsf(self, x):
            return -(self.root**2) * x

    side = [0]

    class Sided(Mirrored):
        @classmethod
        def initial_values(cls, pilot, fixed):
            return {"root": side[0] / jnp.sqrt(pilot.scale)}

    for side[0] in (-1, 1):
        assert_allclose(jl.mle(Sided, [2.0, 6.0]).params["root"], side[0] / 2)


def test_a_parameter_may_have_the_name_of_a_summary_but_not_of_what_the_engine_calls():
    names = ["median", "var", "std", "moment", "entropy", "of", "unimodal", "base"]

    def logsf(self, x):
        return -x * sum(getattr(self, name) for name in names)

    family = type("Named", (jl.Distribution,), {"__annotations__": dict.fromkeys(names, float), "logsf": logsf})
    known = dict.fromkeys(names[1:], 0.1)
    assert_allclose(family(median=0.3, **known).mean(), 1.0, rtol=1e-9)
    assert_allclose(jl.mle(family, [0.5, 1.5], known).params["median"], 0.3)
    moved = jl.shifted(family)(median=0.3, threshold=2.0, **known)
    assert_allclose([moved.params["base"], moved.ppf(0.5)], [0.1, 2 + np.log(2)])
    for name in ("mean", "support", "log_tails"):
        with pytest.raises(ValueError, match="cannot have a parameter named"):
            type("Named", (jl.Distribution,), {"__annotations__": {name: float}, "logsf": logsf})


class Kumaraswamy(jl.Distribution):
    a: float
    b: float
    support = (0, 1)

    def logsf(self, x):
        return self.b * jnp.log1p(-(x**self.a))


class Pareto(jl.Distribution):
    shape: float
    least: float

    @property
    def support(self):
        return self.least, math.inf

    def logsf(self, x):
        return self.shape * jnp.log(self.least / x)


@pytest.mark.parametrize(
    ("dist", "exact"),
    [(Kumaraswamy(a=1.0, b=3.0), stats.beta(1, 3)), (Pareto(shape=3.0, least=0.5), stats.pareto(3, scale=0.5))],
    ids=["bounded", "moving"],
)
def test_a_declared_support(dist, exact):
    x, q = np.array([-1.0, 0.2, 0.5, 0.9, 1.5]), np.array([0, 0.1, 0.999, 1])
    for name, at in (("cdf", x), ("sf", x), ("pdf", x), ("ppf", q)):
        assert_allclose(getattr(dist, name)(at), getattr(exact, name)(at), rtol=1e-9)
    assert_allclose(dist.mean(), exact.mean(), rtol=1e-8)
    assert pickle.loads(pickle.dumps(dist)).params == dist.params


@pytest.mark.slow
def test_an_end_of_the_support_is_bounded_by_the_data_whatever_its_name():
    times = np.array([2.0, 2.5, 4.0, 7.0])
    post = jl.posterior(Pareto, times, {"least": jl.priors.Reciprocal()}, fixed={"shape": 1.5})
    assert_allclose(post.estimate("least"), 2 * 6 / 7, rtol=1e-6)  # the density is ∝ least ** 5, below 2


@pytest.mark.slow
def test_a_study_of_a_bounded_family():
    study = jl.Study(Kumaraswamy(a=2.0, b=3.0), jl.schemes.Complete(10), MLE, fixed=["a"])
    row = rows(jl.simulate(study, 4000)).loc["mle", "b", "mean"]
    assert row["failed"] == 0 and abs(row["value"] - 3 * 10 / 9) < 4 * row["mcse"]
