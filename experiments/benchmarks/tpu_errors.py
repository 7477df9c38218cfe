"""Float32 under a model of a TPU's `exp` and `log`, on the CPU.

The sizes of the errors are what JAX's own tests allow a TPU. Each result is off by a share that a hash of its
argument spreads evenly over that range. That a request for accuracy leaves two units is an assumption.
"""

import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import primitives
from jax.interpreters import mlir

import jaxlife as jl
from experiments.benchmarks import studies
from experiments.benchmarks.timing import heading, show
from jaxlife.estimators import MLE, MPS

ULPS = {"exp": 100, "expm1": 100, "log": 4000, "log1p": 4000}
WHEN_ASKED = 2
STUDIES = {
    "Weibull, n = 30": lambda: jl.Study(jl.Weibull(shape=1.5, scale=10.0), jl.schemes.Complete(30), _BOTH),
    "a user's power Lindley": lambda: jl.Study(
        studies.PowerLindley(rate=0.8, shape=1.5), jl.schemes.TypeII(30, 20), _BOTH
    ),
    "paper 5, power 0.5": studies.exponentiated_weibull,
}
_BOTH = {"mle": MLE(), "mps": MPS()}


def _erring(name: str, honours_requests: bool, x: jax.Array, accuracy: object) -> jax.Array:
    if x.dtype != np.float32:
        return getattr(lax, name)(x, accuracy=_EXACT)
    bits = lax.bitcast_convert_type(x, np.uint32) * np.uint32(0x9E3779B1)
    share = lax.bitcast_convert_type((bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B), np.int32).astype(x.dtype) * 2.0**-31
    ulps = WHEN_ASKED if honours_requests and accuracy == lax.AccuracyMode.HIGHEST else ULPS[name]
    value = getattr(lax, name)(x, accuracy=_EXACT)
    return jnp.where(jnp.isfinite(value) & (x != 0), value + value * (share * (ulps * 2.0**-24)), value)


_EXACT = lax.Tolerance(ulps=1)  # marks the calls that the model itself makes


def install(honours_requests: bool) -> None:
    """Change how this process compiles the four functions for its CPU. There is no way back."""
    for name, operation in zip(ULPS, ("exponential", "exponential_minus_one", "log", "log_plus_one"), strict=True):
        model = mlir.lower_fun(functools.partial(_erring, name, honours_requests), multiple_results=False)

        def lower(context: object, x: object, accuracy: object, model=model, operation=operation) -> list[object]:
            from jax.extend.mlir.dialects import stablehlo

            return [getattr(stablehlo, operation)(x)] if accuracy == _EXACT else model(context, x, accuracy=accuracy)

        mlir.register_lowering(getattr(primitives, f"{name}_p"), lower, platform="cpu")


def outcome(name: str, replications: int, dtype: str) -> dict[str, list[float]]:
    """For each estimator, the failed replications and then the mean of each estimate."""
    means = jl.simulate(STUDIES[name](), replications, dtype=dtype).to_frame().query("metric == 'mean'")
    return {label: [int(rows["failed"].max()), *rows["value"]] for label, rows in means.groupby("estimator")}


def in_model(honours_requests: bool, expression: str) -> object:
    """The value of an expression of this module's names, in a new process that has the model."""
    script = f"from {__name__} import *\ninstall({honours_requests})\nprint(json.dumps({expression}))"
    return json.loads(subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True).stdout)


def run(replications: int = 100_000) -> None:
    heading("failed fits of 100,000", "float64", "float32", "the model", "the model, ignoring requests for accuracy")
    for name in STUDIES:
        columns = [outcome(name, replications, dtype) for dtype in ("float64", "float32")]
        columns += [in_model(honours, f"outcome({name!r}, {replications}, 'float32')") for honours in (True, False)]
        for label in _BOTH:
            show(f"{name}: {label.upper()}", *(f"{column[label][0]:,}" for column in columns))
