"""Float32 as a TPU has it: chosen by default, with inexact elementary functions, and with flat maxima."""

import itertools
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlife as jl
from experiments.benchmarks import studies, tpu_errors
from jaxlife.backend.devices import choose_dtype
from jaxlife.core.arrays import working_precision
from tests.support import BEARINGS, Chen, exponential_study, rows

PRIOR = {"rate": jl.priors.Gamma(2.0, 1.0), "shape": jl.priors.Gamma(2.0, 2.0)}


@pytest.fixture
def tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")


@pytest.mark.slow
def test_a_tpu_fits_in_float32(tpu):
    fit, post = jl.mle(jl.Exponential, BEARINGS), jl.posterior(jl.Exponential, BEARINGS, {"rate": PRIOR["rate"]})
    found = [
        fit.params["rate"],
        post.estimate("rate"),
        jax.jit(lambda x: jl.mle(jl.Exponential, x).params["rate"])(BEARINGS),
    ]
    assert_allclose(found, [1 / BEARINGS.mean(), 18 / (1 + BEARINGS.sum()), 1 / BEARINGS.mean()], rtol=1e-5)
    others = [jl.mps(Chen, BEARINGS / 100).params["rate"], fit.interval("rate", method="profile")[0]]
    assert {np.asarray(x).dtype.name for x in (*found, *others)} == {"float32"}
    assert choose_dtype(None, "tpu", np.dtype(np.float64)) == np.float32


def test_the_cpu_beside_a_tpu_keeps_float64(tpu):
    with pytest.raises(ValueError, match=r"cannot hold the time 1e\+50.*default_device"):
        jl.mle(jl.Exponential, [1e50])
    with jax.default_device("cpu"):
        assert_allclose(jl.mle(jl.Exponential, [1e50]).params["rate"], 1e-50, rtol=1e-12)


@pytest.mark.slow
def test_a_tpu_computes_risks_in_float32(tpu):
    def mse(rate):
        return jl.risk(exponential_study(rate), jax.random.key(0), 100)["mle"]["rate"]["mse"]

    value, slope = jax.value_and_grad(mse)(2.0)
    assert value.dtype == np.float32
    assert_allclose(slope, value, rtol=1e-4)  # the risk is proportional to rate²


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jl.mps(Chen, x).params,
        lambda x: jl.posterior(Chen, x, PRIOR).estimate("rate"),
        lambda x: Chen(rate=x[0], shape=x[1]).ppf(x),
    ],
)
def test_every_exp_and_log_asks_for_accuracy(function):
    with working_precision(np.float32):
        text = jax.export.export(jax.jit(function), platforms=["tpu"])(jnp.ones(6, np.float32)).mlir_module()
    calls = re.findall(r"stablehlo\.(?:exponential|log)\w* .*", text)
    assert len(calls) > 10
    assert not [call for call in calls if "result_accuracy" not in call]


@pytest.mark.slow
def test_no_fit_fails_under_a_model_of_a_tpus_errors():
    name = "a user's power Lindley"
    exact, call = tpu_errors.outcome(name, 40_000, "float64"), f"outcome({name!r}, 40_000, 'float32')"
    modelled, ignoring = (tpu_errors.in_model(honours, call) for honours in (True, False))
    assert ignoring["mps"][0] > 100  # so the model has teeth
    for label, (failed, *means) in exact.items():
        assert modelled[label][0] == failed == 0
        assert_allclose(modelled[label][1:], means, rtol=1e-5)


@pytest.mark.slow
def test_float32_keeps_the_flat_maxima_of_paper_5():
    double, single = (jl.simulate(studies.exponentiated_weibull(), 50_000, dtype=d) for d in ("float64", "float32"))
    assert rows(double)["failed"].equals(rows(single)["failed"])
    assert_allclose(rows(single)["value"], rows(double)["value"], rtol=1e-4)


@pytest.mark.slow
def test_a_maximum_a_millionth_above_its_plateau():
    times = np.array(
        [0.21148, 0.4406, 0.49834, 0.51748, 0.54993, 0.66375, 0.76704, 0.76819, 0.80412, 0.90544], np.float32
    )

    def spacings(log_shape, log_product):
        shape, power = mpmath.exp(log_shape), mpmath.exp(log_product - log_shape)
        cdf = [0, *((-mpmath.expm1(-(mpmath.mpf(float(x)) ** shape))) ** power for x in times), 1]
        return sum(mpmath.log(b - a) for a, b in itertools.pairwise(cdf))

    with working_precision(np.float32):
        fit = jl.mps(jl.ExponentiatedWeibull, times, fixed={"scale": 1.0})
    shape, power = float(fit.params["shape"]), float(fit.params["power"])
    with mpmath.workdps(40):
        slopes = [lambda *u, order=order: mpmath.diff(spacings, u, order) for order in ((1, 0), (0, 1))]
        top = mpmath.findroot(slopes, (np.log(shape), np.log(shape * power)))
        assert 0 < spacings(*top) - spacings(20, top[1]) < 1e-5
    assert_allclose([shape, shape * power], np.exp([float(u) for u in top]), rtol=1e-3)
