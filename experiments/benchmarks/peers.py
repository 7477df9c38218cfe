"""Other libraries' fits. Each Weibull fit takes times and events and gives (shape, scale)."""

import importlib.util
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize, stats

Fitter = Callable[[np.ndarray, np.ndarray], tuple[float, float]]


def _scipy(times: np.ndarray, events: np.ndarray) -> tuple[float, float]:
    data = times if events.all() else stats.CensoredData.right_censored(times, events == 0)
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    return shape, scale


def _lifelines(times: np.ndarray, events: np.ndarray) -> tuple[float, float]:
    from lifelines import WeibullFitter

    fit = WeibullFitter().fit(times, events)
    return fit.rho_, fit.lambda_


def _surpyval(times: np.ndarray, events: np.ndarray) -> tuple[float, float]:
    from surpyval import Weibull

    scale, shape = Weibull.fit(x=times, c=1 - events).params
    return shape, scale


def python_peers() -> dict[str, Fitter]:
    """Those that are installed."""
    peers = {"SciPy": _scipy, "lifelines": _lifelines, "SurPyval": _surpyval}
    return {name: fit for name, fit in peers.items() if importlib.util.find_spec(name.lower())}


def scipy_mle_and_mps(times: np.ndarray) -> tuple[float, float, float, float]:
    """The exponentiated Weibull's shape and power by each method, with the scale fixed at 1."""
    power, shape, *_ = stats.exponweib.fit(times, floc=0, fscale=1)

    def local(objective: Callable[[np.ndarray], float], **_: object) -> optimize.OptimizeResult:
        # SciPy's default here is a global search, which takes ten times as long.
        found = optimize.minimize(lambda u: objective([*np.exp(u), 0, 1]), [0.0, 0.0], method="Nelder-Mead")
        return optimize.OptimizeResult(found, x=[*np.exp(found.x), 0, 1])

    bounds = {"a": (0, 1e6), "c": (0, 1e6)}
    spaced = stats.fit(stats.exponweib, times, bounds, method="mse", optimizer=local).params
    return shape, power, spaced.c, spaced.a


_SURVREG = """
suppressMessages(library(survival))
tests <- split(read.csv(commandArgs(TRUE)[1]), ~test)
tests <- lapply(tests, function(d) cbind(log(d$time), d$event))
ones <- matrix(1, nrow(tests[[1]]), 1, dimnames = list(NULL, "(Intercept)"))
control <- survreg.control()
extreme <- survreg.distributions$extreme
fit <- function(y) {
  f <- survreg.fit(ones, y, NULL, rep(0, nrow(y)), NULL, control, extreme, scale = 0, nstrat = 1, strata = 0)
  exp(c(-f$coefficients[2], f$coefficients[1]))
}
invisible(lapply(tests[1:20], fit))
elapsed <- system.time(estimates <- sapply(tests, fit))[["elapsed"]]
cat(format(c(elapsed, estimates), digits = 15))
"""


def has_survreg() -> bool:
    command = ["Rscript", "-e", "library(survival)"]
    return shutil.which("Rscript") is not None and subprocess.run(command, capture_output=True).returncode == 0


def survreg(data: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, np.ndarray]:
    """The seconds of a loop over `survreg.fit`, which has no formula to read, by R's own clock; and the estimates."""
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "tests.csv"), Path(folder, "fit.R")
        rows = np.vstack(
            [np.column_stack([np.full(times.size, i), times, events]) for i, (times, events) in enumerate(data)]
        )
        np.savetxt(table, rows, delimiter=",", header="test,time,event", comments="")
        script.write_text(_SURVREG)
        output = subprocess.run(["Rscript", script, table], capture_output=True, text=True, check=True).stdout
    elapsed, *estimates = map(float, output.split())
    return elapsed, np.reshape(estimates, (-1, 2))
