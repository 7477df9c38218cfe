"""How often intervals hold the truth, and how often tests of fit reject it, through the calls that a user makes."""

from collections.abc import Callable

import numpy as np

import jaxlife as jl
from experiments.benchmarks.timing import heading, show

SHAPE, SCALE = 1.5, 10.0
TRUTH = jl.Weibull(shape=SHAPE, scale=SCALE)
Draw = Callable[[np.random.Generator], jl.Sample]


def lifetimes(rng: np.random.Generator, n: int) -> np.ndarray:
    return SCALE * rng.weibull(SHAPE, n)


def type_ii(n: int, r: int) -> Draw:
    return lambda rng: jl.Sample.type_ii(np.sort(lifetimes(rng, n))[:r], n)


def censored(times: np.ndarray, ends: np.ndarray | float, entry: np.ndarray | None = None) -> jl.Sample:
    return jl.Sample(np.minimum(times, ends), times <= ends, entry=entry)


def randomly_censored(rng: np.random.Generator) -> jl.Sample:
    return censored(lifetimes(rng, 40), rng.exponential(18, 40))


def entering_late(rng: np.random.Generator) -> jl.Sample:
    entry = rng.uniform(0, 8, 40)
    times = SCALE * ((entry / SCALE) ** SHAPE + rng.exponential(size=40)) ** (1 / SHAPE)
    return censored(times, entry + rng.exponential(18, 40), entry)


def coverage(samples: int = 1000) -> None:
    targets = {
        '"shape"': "shape",
        "Quantile(0.1)": jl.targets.Quantile(0.1),
        "Reliability(5.0)": jl.targets.Reliability(5.0),
        "lambda dist: dist.sf(5.0)": lambda dist: dist.sf(5.0),
    }
    draws = {
        "Type II, 10 failures of 20": type_ii(20, 10),
        "40 units, censored at exponential times of mean 18": randomly_censored,
    }
    heading("sample", "target", "Wald", "profile", "bootstrap")
    for name, draw in draws.items():
        rng = np.random.default_rng(0)
        fits = [jl.mle(jl.Weibull, draw(rng)) for _ in range(samples)]
        for row, (label, target) in enumerate(targets.items()):
            truth, shares = SHAPE if target == "shape" else target(TRUTH), []
            for method in "wald", "profile", "bootstrap":
                ends = [fit.interval(target, method=method, replications=999, seed=i) for i, fit in enumerate(fits)]
                lower, upper = np.array(ends).T
                shares.append(f"{100 * np.mean((lower <= truth) & (truth <= upper)):.1f}")
            show("" if row else name, f"`{label}`", *shares)


def coverage_under_heavy_censoring(replications: int = 4000) -> None:
    targets = {
        "Reliability(100.0)": jl.targets.Reliability(100.0),
        "dist.sf(100.0)": lambda dist: dist.sf(100.0),
        "dist.cdf(100.0)": lambda dist: dist.cdf(100.0),
        "dist.sf(100.0) / dist.sf(40.0)": lambda dist: dist.sf(100.0) / dist.sf(40.0),
        "Hazard(100.0)": jl.targets.Hazard(100.0),
        "dist.hazard(100.0)": lambda dist: dist.hazard(100.0),
        "Quantile(0.1)": jl.targets.Quantile(0.1),
        "dist.ppf(0.1)": lambda dist: dist.ppf(0.1),
        "MeanLife()": jl.targets.MeanLife(),
        "dist.mean()": lambda dist: dist.mean(),
    }
    truth, scheme = jl.Weibull(shape=1.34, scale=842.0), jl.schemes.TypeI(975, 34.0)
    study = jl.Study(truth, scheme, {"mle": jl.estimators.MLE()}, targets, metrics={"covers": jl.metrics.Coverage()})
    heading("target", "Wald")
    for row in jl.simulate(study, replications, progress=False).to_frame().query("metric == 'covers'").itertuples():
        show(f"`{row.target}`", f"{100 * row.value:.1f}")


def size(samples: int = 400) -> None:
    draws: dict[str, Draw] = {
        "20 units, complete": lambda rng: jl.Sample(lifetimes(rng, 20)),
        "Type II, 15 failures of 30": type_ii(30, 15),
        "40 units, censored at time 8": lambda rng: censored(lifetimes(rng, 40), 8.0),
        "40 units, censored at exponential times of mean 18": randomly_censored,
        "the same, counted from an entry that is uniform up to time 8": entering_late,
        "60 units, rounded to whole numbers": lambda rng: jl.Sample(np.maximum(np.round(lifetimes(rng, 60)), 1)),
    }
    heading("sample", "Kolmogorov-Smirnov", "Anderson-Darling", "Cramér-von Mises", "Moran")
    for name, draw in draws.items():
        rng = np.random.default_rng(0)
        p_values = [jl.goodness_of_fit(jl.mle(jl.Weibull, draw(rng)), 119, i)["p_value"] for i in range(samples)]
        show(name, *(f"{100 * share:.1f}" for share in np.mean(np.array(p_values) <= 0.05, axis=0)))


def run() -> None:
    coverage()
    coverage_under_heavy_censoring()
    size()
