"""The gamma prior with the least worst-case risk, in the design of Kumar, Singh, Singh and Bhattacharyya.

Their priors are centred on the true power, which nobody knows. Here the power is only known to lie in a range.
"""

from pathlib import Path

import numpy as np

import jaxlife as jl
from experiments.reporting import Report, draw_curves, panels, select

TITLE = "The minimax gamma prior for the exponentiated gamma, under binomial removals"
REPLICATIONS = 100_000
LOWEST, HIGHEST = 0.45, 3.0  # the range of the paper's tables
START = {"mean": 2.0, "variance": 1.0}
LOSS = jl.losses.GeneralEntropy(2.0)


def bayes(mean: float, variance: float) -> jl.estimators.Bayes:
    return jl.estimators.Bayes({"power": jl.priors.Gamma.from_moments(mean, variance)}, LOSS)


def study(power: float, estimators: dict[str, jl.estimators.Estimator]) -> jl.Study:
    return jl.Study(
        truth=jl.ExponentiatedGamma(power=power, rate=1.0),
        scheme=jl.schemes.BinomialRemovals(n=20, m=16, p=0.7),
        estimators=estimators,
        losses={"entropy": LOSS},
        fixed=["rate"],
    )


def run(output: Path, replications: int | None, full: bool) -> None:
    replications = replications or REPLICATIONS
    report = Report(output, TITLE, replications)
    powers = np.geomspace(LOWEST, HIGHEST, 13 if full else 5)
    tuned = jl.design.tune(
        lambda mean, variance, power: study(power, {"bayes": bayes(mean, variance)}),
        START,
        truths=[{"power": power} for power in powers],
        worst_case=True,
        steps=600 if full else 300,
        final_replications=max(replications, 32),
    )
    report.note(f"```text\n{tuned}\n```")

    rivals = {
        "MLE": jl.estimators.MLE(),
        "1/power prior": jl.estimators.Bayes({"power": jl.priors.Reciprocal()}, LOSS),
        "mean 2, variance 1": bayes(**START),
        "minimax": bayes(**tuned.values),
    }
    grid = {"power": np.geomspace(LOWEST, HIGHEST, 13)}
    risks = select(jl.sweep(lambda power: study(power, rivals), grid, replications).to_frame(), metric="entropy")
    worst = risks.loc[risks.groupby("estimator", sort=False)["value"].idxmax()]
    report.data("risks", risks)
    report.table("worst", "The largest risk of each estimator", worst[["estimator", "value", "mcse"]])
    report.caveats(risks)

    figure, (left, right) = panels(1, 2, TITLE)
    draw_curves(left, risks, "power", ylabel="general entropy risk, c = 2", title="Risk over the range")
    for name in START:
        right.plot(tuned.history[name], label=f"prior {name}")
    right.set(xlabel="step", ylim=0)
    right.set_title("The descent", fontsize=9)
    right.legend(frameon=False, fontsize=8)
    report.figure("minimax_prior", figure)
