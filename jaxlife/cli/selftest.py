"""`jaxlife selftest`: the default device against closed forms and against the CPU."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device

import jaxlife as jl
from jaxlife.backend.devices import choose_devices
from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import Numbers, default_dtype, device_dtype, working_precision
from jaxlife.simulation.result import only_rows
from jaxlife.simulation.result_rows import Row

_REPLICATIONS = 1 << 19  # a whole chunk of an accelerator
_UNITS, _FAILURES, _RATE, _PRIOR = 12, 8, 2.0, (3.0, 2.0)
_TIMES = np.array([0.05, 0.11, 0.16, 0.24, 0.31, 0.45, 0.52, 0.68])
_ROUNDING = {np.dtype(np.float32): 2e-4, np.dtype(np.float64): 1e-6}  # as a relative error of an estimate or a risk
_ULPS, _SIGMAS = 16, 4.5
_LOST = 1e-4  # the share of replications on which two precisions may disagree about whether there is an estimate


class Check(NamedTuple):
    what: str
    gap: float
    allowed: float

    @property
    def passed(self) -> bool:
        return self.gap <= self.allowed


class _Chen(jl.Distribution):
    """Written as a user would, so that the path of users' formulas is run."""

    rate: Numbers
    shape: Numbers

    def cdf(self, x: Numbers) -> Array:
        return 1 - jnp.exp(self.rate * (1 - jnp.exp(x**self.shape)))


def _exponential_study(rate: Numbers) -> jl.Study:
    bayes = jl.estimators.Bayes({"rate": jl.priors.Gamma(*_PRIOR)}, jl.losses.Squared())
    scheme = jl.schemes.BinomialRemovals(_UNITS, _FAILURES, 0.4)
    return jl.Study(jl.Exponential(rate=rate), scheme, {"mle": jl.estimators.MLE(), "bayes": bayes})


def _own_study() -> jl.Study:
    estimators = {"mle": jl.estimators.MLE(), "mps": jl.estimators.MPS()}
    return jl.Study(_Chen(rate=0.5, shape=0.8), jl.schemes.TypeII(30, 24), estimators)


def _gap(found: Numbers, exact: Numbers) -> float:
    return float(np.max(np.abs(np.asarray(found, float) / np.asarray(exact, float) - 1)))


@quick_jit
def _elementary(x: Array) -> list[Array]:
    return [jnp.exp(x), jnp.expm1(x), jnp.log(x), jnp.log1p(x)]


class _Trial:
    """The checks of one device in one precision. `speeds` gains a line for each timed run."""

    def __init__(self, device: Device, dtype: np.dtype) -> None:
        self.device, self.dtype, self.speeds = device, dtype, list[tuple[str, float]]()

    def functions(self) -> Iterator[Check]:
        x = np.geomspace(1e-6, 2, 4096).astype(self.dtype)
        exact = [function(x.astype(np.longdouble)) for function in (np.exp, np.expm1, np.log, np.log1p)]
        error = _gap(_elementary(x), exact) / np.finfo(self.dtype).eps
        yield Check("exp and log, in units of the last place", error, _ULPS)

    def one_sample(self) -> Iterator[Check]:
        sample = jl.Sample.type_ii(_TIMES.astype(self.dtype), _UNITS)
        exposure = _TIMES.sum() + (_UNITS - _FAILURES) * _TIMES[-1]
        fit, rate = jl.mle(jl.Exponential, sample), _FAILURES / exposure
        gap = _gap([fit.params["rate"], fit.stderr["rate"]], [rate, rate / math.sqrt(_FAILURES)])
        yield Check("an MLE and its standard error, from the closed form", gap, _ROUNDING[self.dtype])
        mean = jl.posterior(jl.Exponential, sample, {"rate": jl.priors.Gamma(*_PRIOR)}).estimate("rate")
        gap = _gap(mean, (_PRIOR[0] + _FAILURES) / (_PRIOR[1] + exposure))
        yield Check("a posterior mean, from the closed form", gap, _ROUNDING[self.dtype])

    def risks(self) -> Iterator[Check]:
        """The exposure T is Gamma(m, rate) whatever the removals. The MLE is m / T."""
        from scipy import stats

        rows = self._simulate(_exponential_study(_RATE), self.device, self.dtype)
        m, exposure = _FAILURES, stats.gamma(_FAILURES, scale=1 / _RATE)
        exact = {
            "mle": _RATE**2 * (m + 2) / ((m - 1) * (m - 2)),
            "bayes": exposure.expect(lambda t: ((_PRIOR[0] + m) / (_PRIOR[1] + t) - _RATE) ** 2),
        }
        errors = [(row.value - exact[row.estimator]) / row.mcse for row in rows if row.metric == "mse"]
        yield Check("two risks, in standard errors from the exact ones", float(np.max(np.abs(errors))), _SIGMAS)
        yield Check("failed replications of that study", max(row.failed for row in rows), 0)

    def gradient(self) -> Iterator[Check]:
        def mse(rate: Array) -> Array:
            study = jl.Study(
                jl.Exponential(rate=rate), jl.schemes.TypeII(_UNITS, _FAILURES), {"mle": jl.estimators.MLE()}
            )
            return jl.risk(study, jax.random.key(0), 4096)["mle"]["rate"]["mse"]

        value, slope = jax.jit(jax.value_and_grad(mse))(np.asarray(_RATE, self.dtype))
        yield Check("a risk's gradient, from the closed form", _gap(slope, 2 * value / _RATE), _ROUNDING[self.dtype])

    def against_cpu(self) -> Iterator[Check]:
        sides = (self.device, self.dtype), (jax.devices("cpu")[0], np.dtype(np.float64))
        ours, reference = (self._simulate(_own_study(), device, dtype, timed=True) for device, dtype in sides)
        values = ([row.value for row in rows if row.metric != "bias"] for rows in (ours, reference))
        yield Check("a study of MLE and MPS, from the CPU's in float64", _gap(*values), _ROUNDING[self.dtype])
        lost = max(abs(a.failed - b.failed) for a, b in zip(ours, reference, strict=True))
        yield Check("failed replications, from the CPU's", lost, int(_LOST * _REPLICATIONS))

    def _simulate(self, study: jl.Study, device: Device, dtype: np.dtype, timed: bool = False) -> list[Row]:
        run = functools.partial(jl.simulate, study, _REPLICATIONS, devices=device, dtype=dtype)
        result = run()
        if timed:
            began = time.perf_counter()
            run()
            self.speeds.append((f"{_name(device)} in {dtype}", _REPLICATIONS / (time.perf_counter() - began)))
        return list(only_rows(result))


def _name(device: Device) -> str:
    return device.platform + ("" if device.device_kind == device.platform else f" ({device.device_kind})")


def _report(checks: Callable[[], Iterator[Check]]) -> bool:
    """Print each check as it ends. An error in one does not stop the others."""
    passed = True
    try:
        for check in checks():
            passed &= check.passed
            print(
                f"{check.what:<54}{check.gap:>10.2g}{check.allowed:>9.2g}  {'ok' if check.passed else 'FAILED'}",
                flush=True,
            )
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        print(f"{checks.__name__.replace('_', ' ')}: FAILED with {type(error).__name__}: {reason}", flush=True)
        return False
    return passed


def _allow_cpu() -> None:
    """The reference needs a CPU, which JAX_PLATFORMS=cuda would hide. The first platform stays the default."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")


def run() -> int:
    """The exit status is 0 if every check passes, and 1 if not."""
    _allow_cpu()
    device = choose_devices(None)[0]
    on_cpu = device.platform == "cpu"
    trial = _Trial(device, np.dtype(np.float32) if on_cpu else device_dtype(default_dtype()))
    print(f"JAX {jax.__version__} on {_name(device)}, in {trial.dtype}. This takes about a minute.")
    if on_cpu:
        print("JAX finds no accelerator, so the CPU is checked in float32. For one, install the extra cuda or tpu.")
    print(f"\n{'distance of':<54}{'found':>10}{'allowed':>9}", flush=True)
    with working_precision(trial.dtype), warnings.catch_warnings(action="ignore", category=jl.NoAnswerWarning):
        groups = trial.functions, trial.one_sample, trial.risks, trial.gradient, trial.against_cpu
        outcomes = list(map(_report, groups))
    if len(trial.speeds) == 2:
        (name, speed), (other, reference) = trial.speeds
        print(f"\nReplications a second of the last study, once compiled: {speed:,.0f} on {name},")
        print(f"and {reference:,.0f} on {other}. The ratio is {speed / reference:.3g}.")
    print(
        "\nAll checks pass." if all(outcomes) else "\nDo not trust this device's results; run with JAX_PLATFORMS=cpu."
    )
    return 0 if all(outcomes) else 1
