"""Regression on one large sample, and a study of an accelerated test, beside R's survival and lifelines."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxlife as jl
from experiments.benchmarks import studies
from experiments.benchmarks.peers import has_survreg
from experiments.benchmarks.timing import heading, in_new_process, in_turns, microseconds, on_one_core, seconds, show

_FIRST_CALL = """
import jaxlife as jl
from experiments.benchmarks import models, timing
frame = models.data({rows}, {covariates})
print(timing.seconds(lambda: models.by_jaxlife(frame)))
"""
_REGRESSION = """
library(survival)
d <- readRDS(commandArgs(TRUE)[1])
invisible(survreg(Surv(time, event) ~ ., d[1:500, ]))
elapsed <- system.time(f <- survreg(Surv(time, event) ~ ., d))[["elapsed"]]
cat(format(c(elapsed, 1 / f$scale, f$coefficients), digits = 15))
"""
_LOOP = """
library(survival)
tests <- split(readRDS(commandArgs(TRUE)[1]), ~test)
x <- cbind("(Intercept)" = 1, x = 11604.518 / (tests[[1]]$celsius + 273.15))
tests <- lapply(tests, function(d) cbind(log(d$time), d$event))
control <- survreg.control()
extreme <- survreg.distributions$extreme
fit <- function(y) {
  f <- survreg.fit(x, y, NULL, rep(0, nrow(y)), NULL, control, extreme, scale = 0, nstrat = 1, strata = 0)
  c(exp(-f$coefficients[3]), f$coefficients[1:2])
}
invisible(lapply(tests[1:20], fit))
elapsed <- system.time(for (i in 1:5) estimates <- sapply(tests, fit))[["elapsed"]] / 5
cat(format(c(elapsed, rowMeans(estimates)), digits = 15))
"""


def data(rows: int, covariates: int) -> pd.DataFrame:
    """Weibull lifetimes, of which about 30% are censored."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, covariates))
    lives, ends = np.exp(x @ rng.normal(0, 0.15, covariates)) * rng.weibull(1.5, rows), rng.exponential(2.8, rows)
    columns = {f"x{i}": column for i, column in enumerate(x.T)}
    return pd.DataFrame({"time": np.minimum(lives, ends), "event": (lives < ends).astype(int), **columns})


def by_jaxlife(frame: pd.DataFrame) -> np.ndarray:
    """From the frame to the estimates, with the formula and the checks of the data."""
    covariates = frame.iloc[:, 2:]
    model = jl.regression(jl.Weibull, scale=" + ".join(covariates))
    return np.array(
        list(jl.mle(model, jl.Sample(frame["time"], frame["event"], covariates=covariates)).params.values())
    )


def by_lifelines(frame: pd.DataFrame) -> np.ndarray:
    from lifelines import WeibullAFTFitter

    found = WeibullAFTFitter().fit(frame, "time", "event").params_
    return np.array([np.exp(found["rho_"].item()), *found["lambda_"][["Intercept", *frame.columns[2:]]]])


class InR:
    """A script on a frame. It prints its seconds, by R's own clock, and then its estimates."""

    def __init__(self, script: str, frame: pd.DataFrame, folder: str) -> None:
        table, self._data, self._script = (Path(folder, name) for name in ("data.csv", "data.rds", "fit.R"))
        frame.to_csv(table, index=False)
        subprocess.run(["Rscript", "-e", f"saveRDS(read.csv('{table}'), '{self._data}', compress = FALSE)"], check=True)
        self._script.write_text(script)

    def __call__(self) -> float:
        done = subprocess.run(["Rscript", self._script, self._data], capture_output=True, text=True, check=True)
        elapsed, *self.estimates = map(float, done.stdout.split())
        return elapsed


def regression(rows: int, covariates: int, with_lifelines: bool) -> None:
    frame, first = data(rows, covariates), in_new_process(_FIRST_CALL.format(rows=rows, covariates=covariates))[0]
    ours, cells = by_jaxlife(frame), []
    with tempfile.TemporaryDirectory() as folder:
        survreg = InR(_REGRESSION, frame, folder)
        warm, theirs, ratio = in_turns(lambda: seconds(lambda: by_jaxlife(frame)), survreg, 3)
    gap = np.abs(ours - survreg.estimates).max()
    if with_lifelines:
        elapsed = seconds(lambda: cells.append(np.abs(ours - by_lifelines(frame)).max()))
        cells = [f"{elapsed:.2g} s, within {cells[0]:.0e}"]
    times = f"{warm:.2g} s", f"{first:.2g} s", f"{theirs:.2g} s, within {gap:.0e}"
    show(f"{rows:,}", covariates, *times, f"{ratio:.1f}; {theirs / first:.2f}", *cells or [""])


def study(replications: int = 400) -> None:
    heading(
        "a replication of 40 units at four stresses, on one core", "jaxlife", "survreg.fit", "times as fast", "answers"
    )
    result = jl.simulate(studies.accelerated(), replications)
    tests = [result.sample(index).to_frame().assign(test=index) for index in range(replications)]
    frame = pd.concat(tests, ignore_index=True)
    with tempfile.TemporaryDirectory() as folder:
        loop = InR(_LOOP, frame.loc[frame.index.repeat(frame["count"])], folder)
        ours, theirs, ratio = in_turns(on_one_core("accelerated", 300_000), lambda: loop() / replications, 3)
    means = result.to_frame().query("metric == 'mean'")["value"]
    show(
        "MLE",
        microseconds(ours),
        microseconds(theirs),
        f"{ratio:.0f}",
        f"within {np.abs(means / loop.estimates - 1).max():.0e}",
    )


def run() -> None:
    if not has_survreg():
        raise SystemExit("These comparisons need Rscript, with the package survival.")
    heading("rows", "covariates", "warm", "first call", "survreg", "times as fast: warm; first", "lifelines")
    for rows, covariates in ((10_000, 20), (100_000, 4), (100_000, 20), (100_000, 49), (1_000_000, 20)):
        regression(rows, covariates, with_lifelines=(rows, covariates) == (100_000, 20))
    study()
