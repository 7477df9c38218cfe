"""What can be shown of accelerators without one: the kernels lower for them, and several devices agree."""

import functools
import json
import os
import re
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import jaxlife as jl
from jaxlife import estimators, losses, priors, schemes
from jaxlife.backend.devices import Backend, describe_backend
from jaxlife.core.arrays import working_precision
from jaxlife.distributions.parameters import parameter_names
from jaxlife.simulation import kernel
from jaxlife.simulation.running.sizing import choose_sizes
from jaxlife.simulation.setup import Setup
from tests.models.data import Arrhenius
from tests.support import PlainWeibull, exponential_study, whole_pass

PLAN = [2, 0, 1]
SCHEMES = [
    schemes.Complete(100),
    schemes.TypeI(6, 1.0),
    schemes.TypeII(6, 4),
    schemes.Progressive(PLAN),
    schemes.BinomialRemovals(6, 4, 0.3),
    schemes.HybridI(6, 4, 1.0),
    schemes.HybridII(6, 4, 1.0),
    schemes.ProgressiveHybrid(PLAN, 1.0),
    schemes.AdaptiveProgressive(PLAN, 1.0),
    schemes.FirstFailure(PLAN, 2),
    schemes.UnifiedHybrid(6, 2, 4, 0.5, 1.0),
    schemes.RandomCensoring(6, jl.Exponential(rate=1.0)),
    schemes.ProgressiveTypeI(6, [1, 2], [0.5, 1]),
    schemes.ProgressiveInterval(6, [1, 2], [0.5, 1]),
]
PRIOR = {"shape": priors.Uniform(0.0, 6.0), "scale": priors.Gamma(2.0, 1.0)}
EVERY_ESTIMATOR = jl.Study(
    PlainWeibull(shape=2.0, scale=1.0),
    schemes.Complete(6),
    {
        "mle": estimators.MLE(),
        "mps": estimators.MPS(),
        "bayes": estimators.Bayes(PRIOR, losses.Absolute()),
        "laguerre": estimators.Bayes(PRIOR, losses.Linex(1.0), jl.rules.GaussLaguerre(8)),
        "mode": estimators.MarginalMode(PRIOR),
    },
    targets={"shape": "shape"},
    metrics={"ks": jl.metrics.KSAcceptance(), "covers": jl.metrics.Coverage(method="wald")},
)


def assert_portable(function, *arguments, dtype, platforms=("cuda", "tpu")):
    text = jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()
    assert "callback" not in text
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"mhlo.topk", "Sharding"}
    if dtype == np.float32:
        assert not re.findall(
            r"tensor<(?:[\dx]*x)?(?:f64|i64|ui64)>", re.sub(r"dense<[^>]*> : tensor<[\dx]*xi64>", "", text)
        )


def assert_kernels_portable(study, dtype, level=0):
    with working_precision(dtype):
        setup = Setup.of(study, dtype)
        records, counts = kernel.blank_records(setup, 512), np.zeros(3, np.int32)
        batch = kernel.Batch(np.zeros(512, np.int32), np.zeros(4, np.uint32), counts)
        sizes = choose_sizes(setup, Backend("gpu", 2**35, 2), 512)
        plan = sizes.bootstrap if level is None else sizes.passes[level]
        assert_portable(functools.partial(whole_pass, plan, False), setup, batch, records, dtype=dtype)
        assert_portable(kernel.reduce_chunk, setup, records, counts, dtype=dtype)
        assert_portable(kernel.requeue, records, counts, dtype=dtype)


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
def test_every_scheme_lowers(scheme):
    assert_kernels_portable(jl.Study(jl.Exponential(rate=1.0), scheme, {"mle": estimators.MLE()}), np.float32)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "level"), [(np.float32, 0), (np.float32, 1), (np.float64, 0)])
def test_every_estimator_lowers(dtype, level):
    assert_kernels_portable(EVERY_ESTIMATOR, dtype, level)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, None], ids=["first pass", "bootstrap"])
def test_distances_approximations_predictions_and_the_bootstrap_lower(level):
    prior, truth = {"rate": priors.Gamma(2.0, 1.0)}, jl.Exponential(rate=1.0)
    fits = {"ls": estimators.MinimumDistance("least_squares"), "bayes": estimators.Bayes(prior, losses.Squared())}
    metrics = {method: jl.metrics.Coverage(method=method) for method in ("bootstrap", "equal")}
    study = jl.Study(truth, SCHEMES[2], fits, {"rate": "rate", "y": jl.targets.FutureFailure()}, metrics=metrics)
    assert_kernels_portable(study, np.float32, level)
    if level == 0:
        rules = {
            repr(r): estimators.Bayes(prior, losses.Squared(), r)
            for r in (jl.rules.Lindley(), jl.rules.TierneyKadane())
        }
        assert_kernels_portable(jl.Study(truth, SCHEMES[2], rules), np.float32)


def model_studies():
    causes = jl.competing({"a": jl.Weibull, "b": jl.Exponential})(a_shape=2.0, a_scale=1.0, b_rate=1.0)
    steps = jl.cumulative_exposure([jl.Exponential(rate=1.0), jl.Exponential(rate=2.0)], [0.5])
    mixed = jl.mixture(dict.fromkeys("ab", jl.Exponential))(a_rate=9.0, b_rate=1.0, a_weight=0.5)
    wide = jl.regression(jl.Weibull, scale="x + I(x**2)", shape="x").for_covariates(x=[1, 2])
    stressed, mle = schemes.Stratified(SCHEMES[1], x=[1, 2, 3], celsius=[150, 170, 190]), {"mle": estimators.MLE()}
    return {
        "own": jl.Study(Arrhenius(intercept=-13.0, energy=0.5, shape=2.0), stressed, mle),
        "regression": jl.Study(wide(**dict.fromkeys(parameter_names(wide), 0.1)), stressed, mle),
        "causes": jl.Study(causes, SCHEMES[-1], mle),
        "steps": jl.Study(steps, SCHEMES[1], mle, fixed=["change1"]),
        "mixture": jl.Study(mixed, SCHEMES[1], mle),
        "cure": jl.Study(jl.cured(jl.Exponential)(rate=1.0, cure_fraction=0.3), SCHEMES[1], mle),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own", "regression", "causes", "steps", "mixture", "cure"])
def test_models_lower(name):
    assert_kernels_portable(model_studies()[name], np.float32)


@pytest.mark.slow
def test_the_sampler_lowers():
    """BlackJAX calls the platform's Cholesky, and JAX's random numbers count in 64 bits."""

    def mean(times):
        return jl.posterior(jl.Exponential, times, {"rate": priors.Reciprocal()}, rule=jl.rules.NUTS()).estimate("rate")

    with working_precision(np.float32):
        text = jax.export.export(jax.jit(mean), platforms=("cuda", "tpu"))(np.ones(5, np.float32)).mlir_module()
    assert "callback" not in text and "xf64>" not in text


@pytest.mark.parametrize(
    "truth",
    [jl.Gamma(shape=2.0, rate=1.0), jl.LogNormal(mu=0.0, sigma=1.0), jl.ExponentiatedGamma(power=2.0, rate=1.0)],
)
def test_special_functions_lower(truth):
    assert_kernels_portable(jl.Study(truth, schemes.TypeII(6, 4), {"mle": estimators.MLE()}), np.float32)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "platform"), [(np.float32, "cuda"), (np.float32, "tpu"), (np.float64, "cuda")])
def test_the_gradient_of_a_risk_lowers(dtype, platform):
    # One platform at a time: with float64 on, a program for several takes their index as a 64-bit argument.
    def risk(x, key):
        return jl.risk(exponential_study(*x), key, 100)["bayes"]["rate"]["mse"]

    assert_portable(
        jax.grad(risk), np.array([2.0, 0.4, 3.0, 2.0, 1.5], dtype), jax.random.key(0), dtype=dtype, platforms=[platform]
    )


@pytest.mark.slow
def test_virtual_devices_give_the_same_result():
    script = """
import json, jax, jaxlife as jl
study = jl.Study(jl.Exponential(rate=2.0), jl.schemes.Complete(8), {"mle": jl.estimators.MLE()})
results = [jl.simulate(study, 5001, devices=devices) for devices in (None, 1)]
with jax.default_device(jax.devices()[2]):
    results.append(jl.simulate(study, 5001))
print(json.dumps([[r.devices, r.to_frame()["value"].tolist()] for r in results]))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    output = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, check=True, timeout=300
    )
    (many, on_many), (one, on_one), (default, on_default) = json.loads(output.stdout)
    assert (many, one, default) == (["cpu:0", "cpu:1", "cpu:2"], ["cpu:0"], ["cpu:2"])
    np.testing.assert_allclose([on_many, on_default], [on_one, on_one], rtol=1e-9)


def test_a_risk_is_sized_for_the_default_device(monkeypatch):
    gpu, local = mock.Mock(jax.Device, platform="gpu", memory_stats=lambda: {"bytes_limit": 1 << 35}), jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: local(backend=backend) if backend else [gpu])
    assert describe_backend() == Backend("gpu", 1 << 35, 2)
    for cpu in "cpu", jax.devices()[0]:
        with jax.default_device(cpu):
            assert describe_backend().platform == "cpu"
