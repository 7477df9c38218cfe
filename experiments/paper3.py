"""Singh, Singh and Kumar: the exponential rate and the removal probability, under binomial removals.

Their theta is `rate`, and their delta the loss's parameter. The paper prints no numbers. Its text has p = 0.3 and its
figures p = 0.4, so the findings are judged at both.
"""

import functools
import itertools
from pathlib import Path

import pandas as pd

import jaxlife as jl
from experiments.reporting import Finding, Report, below, best, draw_curves, falls, panels, rises, select

TITLE = "Singh, Singh and Kumar: exponential, binomial removals"
REPLICATIONS = 2_000
GRID = {"p": [0.3, 0.4], "variance": [0.4, 8.0], "delta": [-1.5, 1.5], "m": [12, 14, 16, 18]}
METRICS = {"mse": "MSE", "risk": "entropy risk"}


def make_study(m: int, p: float, variance: float, delta: float) -> jl.Study:
    # The two variances are the paper's (a, b) = (5, 10) and (0.25, 0.5).
    prior = {"rate": jl.priors.Gamma.from_moments(2.0, variance), "p": jl.priors.Beta(2.0, 6.0)}
    loss = jl.losses.GeneralEntropy(delta)
    return jl.Study(
        truth=jl.Exponential(rate=2.0),
        scheme=jl.schemes.BinomialRemovals(n=20, m=m, p=p),
        estimators={
            "entropy": jl.estimators.Bayes(prior, loss),
            "squared": jl.estimators.Bayes(prior, jl.losses.Squared()),
            "MLE": jl.estimators.MLE(),
        },
        targets={"rate": "rate", "p": "p"},
        losses={"risk": loss},
    )


def run(output: Path, replications: int | None, full: bool) -> None:
    replications = replications or REPLICATIONS
    report = Report(output, TITLE, replications)
    result = jl.sweep(make_study, GRID, replications)
    risks = select(result.to_frame(), metric=list(METRICS))
    ratios = pd.concat([result.efficiency("entropy"), result.efficiency("squared")])
    report.data("risks", risks)
    report.data("efficiencies", ratios)

    for number, (variance, delta) in enumerate(itertools.product(GRID["variance"], GRID["delta"]), start=1):
        figure, axes = panels(2, 2, f"Figure {number}: n = 20, p = 0.4, delta = {delta}, prior variance {variance:g}")
        for ax, (target, metric) in zip(axes, itertools.product(["rate", "p"], METRICS), strict=True):
            rows = select(risks, p=0.4, variance=variance, delta=delta, target=target, metric=metric)
            draw_curves(ax, rows, "m", ylabel=f"{METRICS[metric]} of {target}")
        report.figure(f"figure{number}", figure)
    report.findings(findings(risks, ratios))
    report.caveats(risks)


def findings(risks: pd.DataFrame, ratios: pd.DataFrame) -> list[Finding]:
    """Sections 7 and 8. G is the Bayes estimator under the general entropy loss, and S the posterior mean."""
    found = [
        Finding("Rate: risks fall as m grows", falls(select(risks, target="rate"), "m")),
        Finding("p: risks grow with m", rises(select(risks, target="p"), "m")),
    ]
    for target, name in {"rate": "Rate", "p": "p"}.items():
        ratio = functools.partial(select, ratios, target=target, baseline="entropy")
        vaguer = rises(select(risks, target=target), "variance")
        found += [
            Finding(f"{name}, delta = -1.5: G is best under both losses", best(ratio(delta=-1.5))),
            Finding(f"{name}, delta = 1.5: S is best under both losses", best(ratio(delta=1.5, baseline="squared"))),
            Finding(f"{name}, delta = 1.5: G beats the MLE under both", below(ratio(delta=1.5, estimator="MLE"))),
            Finding(f"{name}: the vaguer prior on the rate raises every risk", vaguer),
        ]
    return found
