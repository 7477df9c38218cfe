"""Optimal progressive removals for Weibull lifetimes, beside the Type II test with as many units and failures.

The plans are chosen by their expected information, which is asymptotic, and then checked by simulating the MLE.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxlife as jl
from experiments.reporting import Report, panels, select

TITLE = "D-optimal removal plans for a Weibull with shape 2 and scale 1"
REPLICATIONS = 100_000
TRUTH = jl.Weibull(shape=2.0, scale=1.0)
PRICES = (0.0, 0.2, 0.35, 0.5, 0.7)  # of a unit of time, as shares of the generalised variance of Type II
TARGETS = {"shape": "shape", "scale": "scale", "B10": jl.targets.Quantile(0.1)}


def describe(plan: jl.design.Plan) -> str:
    return ", ".join(f"{count} at {failure + 1}" for failure, count in enumerate(plan.removals) if count)


def run(output: Path, replications: int | None, full: bool) -> None:
    replications = replications or REPLICATIONS
    report = Report(output, TITLE, replications)
    n, m = (100, 30) if full else (30, 10)
    best = jl.design.best_plan(TRUTH, n, m)
    plain = best.type_ii
    report.note(f"```text\n{best}\n```")

    priced = [jl.design.best_plan(TRUTH, n, m, duration_cost=share * plain.value) for share in PRICES[1:]]
    rows = [
        (share * plain.value, describe(plan), plan.value, plan.duration)
        for share, plan in zip(PRICES, [best, *priced], strict=True)
    ]
    columns = ["duration_cost", "removals at failures", "generalised variance", "duration"]
    report.table("plans", "The best plan at each price of time", pd.DataFrame(rows, columns=columns))

    schemes = {"D-optimal": best.scheme, "Type II": plain.scheme}

    def make_study(plan: str) -> jl.Study:
        return jl.Study(TRUTH, schemes[plan], {"mle": jl.estimators.MLE()}, TARGETS)

    risks = select(jl.sweep(make_study, {"plan": list(schemes)}, replications).to_frame(), metric="mse")
    report.table("risks", "The simulated mean squared error of the MLE", risks[["plan", "target", "value", "mcse"]])
    report.caveats(risks)
    report.figure("optimal_plan", draw(best, priced))


def draw(best: jl.design.Plan, priced: list[jl.design.Plan]) -> Figure:
    figure, (left, right) = panels(1, 2, TITLE)
    m, spare = len(best.removals), sum(best.removals)
    for label, plan in {"D-optimal": best, "Type II": best.type_ii}.items():
        left.stairs(np.cumsum(np.add(plan.removals, 1)[::-1])[::-1], np.arange(m + 1), baseline=None, label=label)
        right.plot(plan.duration, plan.value, "o", markersize=7, label=label, zorder=3)
    left.set(xlabel="failures so far", ylabel="units on test", ylim=0)

    others = [jl.schemes.Progressive(row) for row in random_plans(spare, m)]
    variances = [np.linalg.det(jl.design.fisher_information(TRUTH, scheme)) ** -0.5 for scheme in others]
    durations = [jl.design.expected_duration(TRUTH, scheme) for scheme in others]
    right.plot(durations, variances, ".", color="0.75", markersize=3, label="random plans", zorder=1)
    right.plot([p.duration for p in priced], [p.value for p in priced], "kx", label="best, with time priced", zorder=4)
    right.set(xlabel="expected duration", ylabel="generalised variance")
    left.legend(frameon=False, fontsize=8)
    right.legend(fontsize=8)
    return figure


def random_plans(spare: int, m: int, count: int = 400) -> np.ndarray:
    """Plans that put most of their removals at a few failures, as good ones do."""
    generator = np.random.default_rng(0)
    return generator.multinomial(spare, generator.dirichlet([*[1 / m] * (m - 1), 0.7], count))
