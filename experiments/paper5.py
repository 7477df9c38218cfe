"""Singh, Gupta and Upadhyay: maximum product of spacings, maximum likelihood and marginal modes (GMLE).

The model is the exponentiated Weibull of scale 1; their alpha is `shape` and their theta `power`. The prior is
Uniform(0, c) on the shape and 1 / power. E1 is the GMLE's risk over that of MPS, and E2 the MLE's over that of MPS.
"""

import functools
import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxlife as jl
from experiments import reporting
from experiments.reporting import Finding, Report, above, below, between, falls, rises, select, steady

TITLE = "Singh, Gupta and Upadhyay: exponentiated Weibull, three estimators"
REPLICATIONS = 5_000
SAMPLE = [1.0001, 0.2287, 0.3851, 0.2280, 1.2162]
VALUES = [half / 2 for half in range(1, 11)]
HELD = [0.5, 1.0, 2.0, 5.0]  # the values at which the figures hold one parameter
LOSSES = {f"LINEX({a:g})": jl.losses.Linex(a) for a in (-1.0, 0.001, 1.0)}
FIGURE_GRIDS = [
    {"n": [10], "c": [6], "shape": VALUES, "power": HELD},
    {"n": [10], "c": [6], "shape": HELD, "power": [value for value in VALUES if value not in HELD]},
]
C_GRID = {"n": [10], "c": [4, 8, 10, 12], "shape": [2.0], "power": [0.5, 2.0]}
N_GRID = {"c": [6], "shape": [2.0], "power": [0.5, 2.0], "n": [20, 30, 40]}
FULL_GRID = {"n": [10, 20, 30, 40], "c": [6], "shape": VALUES, "power": VALUES}


def make_prior(c: float) -> dict[str, jl.priors.Prior]:
    return {"shape": jl.priors.Uniform(0.0, c), "power": jl.priors.Reciprocal()}


def make_study(n: int, c: float, shape: float, power: float) -> jl.Study:
    return jl.Study(
        truth=jl.ExponentiatedWeibull(shape=shape, power=power, scale=1.0),
        scheme=jl.schemes.Complete(n),
        fixed=["scale"],
        estimators={
            "MLE": jl.estimators.MLE(),
            "MPS": jl.estimators.MPS(),
            "GMLE": jl.estimators.MarginalMode(make_prior(c)),
        },
        losses=LOSSES,
    )


def run(output: Path, replications: int | None, full: bool) -> None:
    replications = replications or REPLICATIONS
    report = Report(output, TITLE, replications)
    report.table("table3.1", "Table 3.1: estimates from the paper's sample of five", example())

    grids = [FULL_GRID, C_GRID] if full else [*FIGURE_GRIDS, C_GRID, N_GRID]
    results = [jl.sweep(make_study, grid, replications) for grid in grids]
    risks = select(pd.concat(result.to_frame() for result in results), metric=["mse", *LOSSES])
    ratios = pd.concat(result.efficiency(baseline) for result in results for baseline in ("GMLE", "MLE"))
    report.data("risks", risks)
    report.data("efficiencies", ratios)
    report.data("failure_reasons", pd.concat(result.failures() for result in results))

    for name, figure in figures(select(ratios, n=10, c=6, estimator="MPS")).items():
        report.figure(name, figure)
    report.table("failures", "Replications without an estimate at shape 2, in %", failures(risks, replications))
    report.table("heavy_tails", "Cells with a heavy-tailed risk at n = 10, in %", heavy_tails(risks))
    report.note("Each efficiency is taken over the replications in which both of its estimators exist.")
    report.findings(findings(risks, ratios))
    report.caveats(risks)


def example() -> pd.DataFrame:
    family, fixed = jl.ExponentiatedWeibull, {"scale": 1.0}
    found = {("MLE", ""): jl.mle(family, SAMPLE, fixed).estimate, ("MPS", ""): jl.mps(family, SAMPLE, fixed).estimate}
    for c in (4, 6):  # the table needs c = 4, which the paper does not state
        found["GMLE", f"c = {c}"] = jl.posterior(family, SAMPLE, make_prior(c), fixed).mode
    rows = [(*key, name, float(estimate(name))) for key, estimate in found.items() for name in ("shape", "power")]
    table = pd.DataFrame(rows, columns=["estimator", "prior", "parameter", "recomputed"])
    return table.merge(reporting.read_printed("paper5", ["estimator"], across="parameter"))


def figures(ratios: pd.DataFrame) -> dict[str, Figure]:
    ratios = ratios.assign(curve=ratios["baseline"].map({"GMLE": "E1: GMLE / MPS", "MLE": "E2: MLE / MPS"}))
    squared, linex = [("mse", held) for held in (0.5, 1.0, 5.0)], [(loss, 2.0) for loss in LOSSES]
    layouts = {
        "5.1": ("shape", "power", squared),
        "5.2": ("power", "shape", squared),
        "5.3": ("shape", "power", linex),
        "5.4": ("power", "shape", linex),
    }
    drawn = {}
    for number, (target, other, layout) in layouts.items():
        title = f"Figure {number}: risk ratios for the {target} at n = 10 (hollow points are heavy-tailed)"
        drawn[f"figure{number}"], axes = reporting.panels(1, 3, title)
        for ax, (metric, held) in zip(axes, layout, strict=True):
            rows = select(ratios, target=target, metric=metric, **{other: held})
            reporting.draw_curves(ax, rows, target, by="curve", title=f"{metric}, {other} = {held:g}")
            ax.axhline(1, color="grey", linewidth=0.6)
        axes[0].set_ylabel("risk over that of MPS")
    return drawn


def failures(risks: pd.DataFrame, replications: int) -> pd.DataFrame:
    """The MLE does not exist when every observation is below 1, which has the probability (1 - 1/e) ** (n power)."""
    rows = select(risks, c=6, shape=2.0, target="shape", metric="mse").sort_values(["n", "power"], kind="stable")
    table = reporting.spread(rows.assign(value=100 * rows["failed"] / replications), ["n", "power"], "estimator")
    chance = (1 - 1 / math.e) ** (table["n"] * table["power"])
    z = (table["MLE"] / 100 - chance) / np.sqrt(chance * (1 - chance) / replications)
    return table.assign(**{"all below 1, exact": (100 * chance).round(3), "z of the MLE": z.round(1)})


def heavy_tails(risks: pd.DataFrame) -> pd.DataFrame:
    shares = select(risks, n=10, c=6).groupby(["target", "metric", "estimator"], sort=False)["heavy_tail"].mean()
    return reporting.spread((100 * shares).round().reset_index(), ["target", "metric"], "estimator", "heavy_tail")


def findings(risks: pd.DataFrame, ratios: pd.DataFrame) -> list[Finding]:
    """Section 5, at n = 10 unless it says otherwise. "About" and "barely" are read as within a factor of 1.25."""
    ratio = functools.partial(select, ratios, n=10, c=6, estimator="MPS", metric="mse")
    shape, power = (functools.partial(ratio, target=name) for name in ("shape", "power"))
    by_shape, by_power = functools.partial(shape, power=HELD), functools.partial(power, shape=HELD)
    modes = functools.partial(select, risks, n=10, estimator="GMLE", metric="mse", shape=2.0, power=C_GRID["power"])
    e1_over_e2 = {"estimator": "MLE", "baseline": "GMLE"}
    over, under = {"metric": "LINEX(1)"}, {"metric": "LINEX(-1)"}
    return [
        Finding("MPS exists even where the MLE does not", always_exists(risks)),
        Finding("Shape: the GMLE's MSE barely depends on c", steady(modes(target="shape"), "c", 1.25)),
        Finding("Power: the GMLE's MSE barely depends on c", steady(modes(target="power"), "c", 1.25)),
        Finding("MSE: at n = 20 to 40, E1 and E2 stay on their side of 1", same_side(ratio(n=FULL_GRID["n"]))),
        Finding("Shape, MSE: E1 and E2 barely depend on the shape", steady(by_shape(), "shape", 1.25)),
        Finding("Shape, MSE: MPS beats the MLE in most cells", above(shape(baseline="MLE")), "most"),
        Finding("Shape, MSE: MPS beats the GMLE in most cells", above(shape(baseline="GMLE")), "most"),
        Finding("Shape, MSE: the MLE always beats the GMLE", above(shape(**e1_over_e2))),
        Finding("Shape, MSE: that gain shrinks as the power grows", falls(shape(shape=HELD, **e1_over_e2), "power")),
        Finding("Power, MSE: E2 grows with the power", rises(by_power(baseline="MLE"), "power")),
        Finding("Power, MSE: E1 falls as the power grows", falls(by_power(baseline="GMLE"), "power")),
        Finding("Power, MSE: the GMLE always beats the MLE", below(power(**e1_over_e2))),
        Finding("Power, MSE: the GMLE beats MPS at shape 5", below(power(baseline="GMLE", shape=5.0))),
        Finding("Shape, LINEX(1): E1 and E2 grow with the shape", rises(by_shape(**over), "shape")),
        Finding("Shape, LINEX(1): MPS beats both", above(shape(**over))),
        Finding("Shape, LINEX(1): the MLE beats the GMLE", above(shape(**over, **e1_over_e2))),
        Finding("Shape, LINEX(-1): MPS beats both, slightly", between(shape(**under), 1, 1.25)),
        Finding("Power, LINEX(1): E1 and E2 grow with the power", rises(by_power(**over), "power")),
        Finding("Power, LINEX(1): MPS beats both", above(power(**over))),
        Finding("Power, LINEX(1): the GMLE beats the MLE", below(power(**over, **e1_over_e2))),
        Finding("Power, LINEX(-1): E1 and E2 are about 1", between(power(**under), 0.8, 1.25)),
    ]


def always_exists(risks: pd.DataFrame) -> pd.DataFrame:
    """A case for each cell in which the MLE failed. One failure of MPS is a counterexample."""
    rows = select(risks, c=6, target="shape", metric="mse")
    failed = reporting.spread(rows, ["n", "shape", "power"], "estimator", "failed").query("MLE > 0")
    return pd.DataFrame({"z": np.where(failed["MPS"] == 0, math.inf, -math.inf), "heavy_tail": False})


def same_side(ratios: pd.DataFrame) -> pd.DataFrame:
    """Each ratio at a larger n is on the side of 1 on which it lies at n = 10."""
    keys = ["shape", "power", "baseline", "target"]
    pairs = ratios[ratios["n"] > 10].merge(select(ratios, n=10)[[*keys, "value"]], on=keys, suffixes=("", " at 10"))
    cases = above(pairs)
    return cases.assign(z=cases["z"] * np.sign(pairs["value at 10"] - 1))
