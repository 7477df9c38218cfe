"""Distributions that hold others, against the formulas written out in NumPy."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlife as jl

X = np.array([0.3, 1.1, 2.5])


class KumaraswamyG(jl.Distribution):
    a: float
    b: float
    base: jl.Distribution

    def cdf(self, x):
        return 1 - (1 - self.base.cdf(x) ** self.a) ** self.b

    def ppf(self, q):
        return self.base.ppf((1 - (1 - q) ** (1 / self.b)) ** (1 / self.a))


class MarshallOlkinG(jl.Distribution):
    tilt: float
    base: "jl.Distribution"

    def sf(self, x):
        return self.tilt * self.base.sf(x) / (1 - (1 - self.tilt) * self.base.sf(x))


class Lindley(jl.Distribution):
    theta: float

    def cdf(self, x):
        return 1 - (1 + self.theta * x / (1 + self.theta)) * jnp.exp(-self.theta * x)


class Accelerated(jl.Model):
    power: float = jl.parameter(low=-np.inf)
    base: jl.Distribution

    def at(self, volts):
        return MarshallOlkinG(tilt=volts**self.power, base=self.base)


def kumaraswamy(cdf, a=2.0, b=3.0):
    return 1 - (1 - cdf**a) ** b


def tilted(sf, tilt):
    return tilt * sf / (1 - (1 - tilt) * sf)


def test_an_instance_is_a_pytree_of_its_parts_with_a_flat_view():
    dist = KumaraswamyG(a=2.0, b=3.0, base=jl.Weibull(shape=1.5, scale=2.0))
    family = KumaraswamyG.of(base=jl.Weibull)
    assert type(dist) is family and isinstance(dist, KumaraswamyG) and family.__name__ == "KumaraswamyG(Weibull)"
    assert dist.params == family(**dist.params).params == {"a": 2.0, "b": 3.0, "base_shape": 1.5, "base_scale": 2.0}
    assert [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(dist)][2:] == [
        ".base.shape",
        ".base.scale",
    ]
    assert dataclasses.replace(dist, base_scale=5.0).base.scale == 5.0
    assert list(dataclasses.replace(dist, base=jl.Exponential(rate=1.0)).params) == ["a", "b", "base_rate"]
    assert repr(pickle.loads(pickle.dumps(dist))) == repr(dist)
    assert_allclose(dist.cdf(X), kumaraswamy(stats.weibull_min.cdf(X, 1.5, scale=2.0)), rtol=1e-12)
    assert_allclose(dist.logsf(100.0), 3 * (np.log(2) - 50**1.5), rtol=1e-12)


@pytest.mark.parametrize("base", [jl.Weibull(shape=1.0, scale=1.0), jl.Gamma(shape=1.0, rate=1.0)], ids=repr)
def test_draws_through_the_quantiles_of_the_base_reach_where_its_cdf_rounds_to_one(base):
    key = jax.random.key(0)
    expected = jl.Exponential(rate=0.01).sample(key, (50,))
    assert_allclose(KumaraswamyG(a=1.0, b=0.01, base=base).sample(key, (50,)), expected, rtol=1e-9)


def test_a_generator_nests_in_itself_and_over_a_family_of_ones_own():
    dist = MarshallOlkinG(tilt=2.0, base=MarshallOlkinG(tilt=3.0, base=Lindley(theta=1.0)))
    assert list(dist.params) == ["tilt", "base_tilt", "base_base_theta"]
    assert_allclose(dist.sf(X), tilted((1 + X / 2) * np.exp(-X), 6.0), rtol=1e-12)


def test_the_support_follows_the_base():
    dist = KumaraswamyG(a=2.0, b=3.0, base=jl.shifted(jl.Exponential)(rate=1.0, threshold=-1.0))
    times = np.array([-2.0, -0.5, 1.0])
    assert_allclose(dist.cdf(times), kumaraswamy(stats.expon.cdf(times, -1.0)), rtol=1e-12)
    assert_allclose(dist.ppf(dist.cdf(-0.5)), -0.5, rtol=1e-9)


def test_the_constructions_nest_in_one_another():
    inner = jl.competing({"a": jl.Weibull, "b": jl.cured(jl.Weibull)}, shared=["shape"])
    family = jl.mixture({"x": jl.shifted(jl.exponentiated(inner)), "y": MarshallOlkinG.of(base=jl.Exponential)})
    own = {"shape": 2.0, "a_scale": 1.0, "b_scale": 2.0, "b_cure_fraction": 0.4, "power": 3.0, "threshold": 0.1}
    dist = family(**{f"x_{name}": value for name, value in own.items()}, y_tilt=2.0, y_base_rate=0.5, x_weight=0.3)
    first = np.exp(-((X - 0.1) ** 2)) * (0.4 + 0.6 * np.exp(-(((X - 0.1) / 2) ** 2)))
    assert_allclose(dist.sf(X), 0.3 * (1 - (1 - first) ** 3) + 0.7 * tilted(np.exp(-X / 2), 2.0), rtol=1e-12)
    assert dist.parts["x"].base.base.parts["b"].base.params == {"shape": 2.0, "scale": 2.0}
    assert len(jax.tree.leaves(dist)) == len(dist.params)  # the shared shape is held once


def test_models_nest_in_constructions_and_hold_distributions():
    family = jl.competing({"a": Accelerated.of(base=jl.Exponential), "b": jl.regression(jl.Exponential, rate="heat")})
    model = family(a_power=2.0, a_base_rate=1.0, **{"b_rate.Intercept": -1.0, "b_rate.heat": 0.5})
    assert_allclose(model.at(volts=3.0, heat=4.0).sf(X), tilted(np.exp(-X), 9.0) * np.exp(-np.e * X), rtol=1e-12)
    shifted = jl.shifted(jl.regression(jl.Weibull, scale="heat").for_covariates(heat=["low", "high"]))
    assert list(
        shifted.for_covariates(heat=["low", "high"])(
            shape=1.0, threshold=1.0, **{"scale.Intercept": 0.0, "scale.heat[T.low]": 1.0}
        ).coefficients["scale"]
    ) == [0, 1]


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda: jl.mle(KumaraswamyG, X), r"write KumaraswamyG.of\(base=jl.Weibull\)"),
        (lambda: KumaraswamyG(a=1.0, b=1.0, base=jl.Weibull), "for one distribution"),
        (lambda: KumaraswamyG.of(bass=jl.Weibull), "holds: 'base'"),
        (lambda: KumaraswamyG.of(base=jl.Exponential(rate=1.0)), "must be a class"),
        (lambda: jl.Weibull.of(base=jl.Weibull), "annotate a field"),
        (lambda: KumaraswamyG.of(base=jl.Exponential)(a=1.0, b=1.0, base_rate=-1.0), "base_rate must be positive"),
        (lambda: jl.shifted(jl.shifted(jl.Weibull)), "would be named 'threshold'"),
    ],
)
def test_a_slip_is_named(use, message):
    with pytest.raises(ValueError, match=message):
        use()


@pytest.mark.slow
def test_a_generated_family_is_fitted_in_any_unit_and_saved(tmp_path):
    lives = np.random.default_rng(3).gamma(2, 1, 60)

    def negative(u):
        tilt, shape, scale = np.exp(u)
        law = stats.weibull_min(shape, scale=scale)
        return -np.sum(np.log(tilt) + law.logpdf(lives) - 2 * np.log1p((tilt - 1) * law.sf(lives)))

    best = optimize.minimize(negative, [0, 0.4, 1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-13})
    for unit in (1.0, 1e5):
        fit = jl.mle(MarshallOlkinG.of(base=jl.Weibull), unit * lives)
        assert_allclose(list(fit.params.values()), np.exp(best.x) * [1, 1, unit], rtol=1e-5)
    fit.save(tmp_path / "fit.npz")
    for given in (MarshallOlkinG, type(fit.dist), jl.shifted(MarshallOlkinG.of(base=jl.Gamma))):
        assert jl.load(tmp_path / "fit.npz", given).params == fit.params


@pytest.mark.slow
def test_a_regression_competes_with_a_model_of_ones_own():
    class PerVolt(jl.Model):
        rate: float

        def at(self, volts):
            return jl.Exponential(rate=self.rate * volts)

    times, volts = np.array([1.0, 2.0, 3.0, 4.0, 5.0, 6.0]), np.array([1.0, 2.0, 1.0, 2.0, 1.0, 2.0])
    sample = jl.Sample(times, covariates={"volts": volts, "lot": list("xxxyyy")}, causes=list("abbaba"))
    fit = jl.mle(jl.competing({"a": PerVolt, "b": jl.regression(jl.Exponential, rate="lot")}), sample)
    assert_allclose(
        list(fit.params.values()), [3 / (times @ volts), np.log(2 / 6), np.log((1 / 15) / (2 / 6))], rtol=1e-7
    )
