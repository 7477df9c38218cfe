"""Kumar, Singh, Singh and Bhattacharyya: the exponentiated gamma under binomial removals.

Their theta is `power`. Each table is computed twice: by the method that the paper describes, and as its authors
evidently ran it, with removals that do not act on the sample and with 19 Gauss-Laguerre nodes.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxlife as jl
from experiments.reporting import Finding, Report, agreement, best, compare, panels, read_printed, select

TITLE = "Kumar, Singh, Singh and Bhattacharyya: exponentiated gamma, binomial removals"
REPLICATIONS = 15_000
PROBABILITIES = [tenths / 10 for tenths in range(1, 10)]
VARIANCES = [0.1, 0.5, 1.0, 2.0, 5.0, 10.0, 100.0]
TABLES = {
    1: {"power": [2.0], "p": PROBABILITIES, "variance": [0.1]},
    2: {"power": [2.0], "p": PROBABILITIES, "variance": [100.0]},
    3: {"power": [0.45], "p": [0.7], "variance": VARIANCES},
    4: {"power": [1.0], "p": [0.7], "variance": VARIANCES},
    5: {"power": [2.0], "p": [0.7], "variance": VARIANCES},
    6: {"power": [3.0], "p": [0.7], "variance": VARIANCES},
}
SAMPLE = jl.Sample.progressive(
    [
        *(0.7610091, 1.0066683, 1.5228306, 1.8726164, 1.8920417, 1.9040363, 2.1048797, 2.4016176),
        *(2.6582957, 2.6584566, 3.0237240, 3.0540966, 3.1027171, 3.7851181, 3.9574827, 4.4831233),
    ],
    removed=[3, 1] + [0] * 14,
)


class DetachedRemovals(jl.schemes.Scheme):
    """A complete sample of m units, labelled with the removals of another test. No life test gives such data."""

    n: int
    m: int
    p: float

    def draw(self, key: jax.Array, distribution: jl.Distribution) -> jl.Sample:
        one, other = jax.random.split(key)
        times = jl.schemes.Complete(self.m).draw(one, distribution).times
        removed = jl.schemes.BinomialRemovals(self.n, self.m, self.p).draw(other, distribution).removed
        return jl.Sample.progressive(times, removed)


def make_study(power: float, p: float, variance: float, c: float, method: str = "correct") -> jl.Study:
    prior, loss = {"power": jl.priors.Gamma.from_moments(power, variance)}, jl.losses.GeneralEntropy(c)
    scheme = jl.schemes.BinomialRemovals if method == "correct" else DetachedRemovals
    rule = None if method == "correct" else jl.rules.GaussLaguerre(19)
    return jl.Study(
        truth=jl.ExponentiatedGamma(power=power, rate=1.0),
        scheme=scheme(n=20, m=16, p=p),
        fixed=["rate"],
        estimators={
            "entropy": jl.estimators.Bayes(prior, loss, rule),
            "squared": jl.estimators.Bayes(prior, jl.losses.Squared(), rule),
            "MLE": jl.estimators.MLE(),
        },
        losses={"risk": loss},
    )


def run(output: Path, replications: int | None, full: bool) -> None:
    replications = replications or REPLICATIONS
    report = Report(output, TITLE, replications)
    both = {"c": [2, -2], "method": ["as run", "correct"]}
    results = {table: jl.sweep(make_study, grid | both, replications, seed=table) for table, grid in TABLES.items()}
    risks = pd.concat(result.to_frame().assign(table=table) for table, result in results.items())
    risks = select(risks, metric="risk")

    printed = read_printed("paper4", ["table", "p", "variance", "c"])
    compared = pd.concat(
        compare(printed, select(risks, method=method), replications, REPLICATIONS) for method in both["method"]
    )
    report.data("comparison", compared)
    for table, grid in TABLES.items():
        caption = f"Table {table}: entropy risks, with the power and the prior mean at {grid['power'][0]:g}"
        report.table(f"table{table}", caption, side_by_side(select(compared, table=table)))
    report.table("agreement", "Agreement with print", agreement(compared, ["method", "table"]))
    report.note("z is the column before it minus the printed one, in standard errors of both runs.")
    stuck = [float(jl.losses.GeneralEntropy(c)(2.24, 0.45)) for c in (2.0, -2.0)]
    report.note(f"On Table 3's MLE: an estimate that is always 2.24 has the risks {stuck[0]:.6g} and {stuck[1]:.7g}.")

    report.figure("figure1", densities("Figure 1", variance=0.1))
    report.figure("figure2", densities("Figure 2", variance=100.0))
    report.figure("agreement", against_print(compared))
    report.findings(findings(list(results.values())))
    report.caveats(risks)


def side_by_side(compared: pd.DataFrame) -> pd.DataFrame:
    keys = ["c", "p", "variance", "estimator", "printed"]
    as_run, correct = (select(compared, method=method) for method in ("as run", "correct"))
    table = as_run[keys].assign(**{"as run": as_run["value"], "z as run": as_run["z"].round(1)})
    table = table.assign(correct=correct["value"], **{"z correct": correct["z"].round(1)})
    return table.sort_values(["c", "p", "variance"], ascending=[False, True, True], kind="stable")


def densities(title: str, variance: float) -> Figure:
    prior, power = jl.priors.Gamma.from_moments(2.0, variance), np.linspace(0.02, 5.0, 250)
    posterior = jl.posterior(jl.ExponentiatedGamma, SAMPLE, {"power": prior}, fixed={"rate": 1.0})
    figure, (ax,) = panels(title=f"{title}: prior mean 2, variance {variance:g}")
    ax.plot(power, jnp.exp(prior.logpdf(power)), "--", label="prior")
    ax.plot(power, posterior.pdf("power", power), label="posterior")
    ax.set(xlabel="power", ylabel="density")
    ax.legend(frameon=False, fontsize=8)
    return figure


def against_print(compared: pd.DataFrame) -> Figure:
    figure, axes = panels(1, 2, "Recomputed against printed risks")
    for ax, (method, rows) in zip(axes, compared.groupby("method"), strict=True):
        for label, part in rows.groupby(np.where(rows["table"] == 3, "Table 3", "other tables"), sort=False):
            ax.loglog(part["printed"], part["value"], ".", markersize=4, label=label)
        ax.axline((0.01, 0.01), (0.1, 0.1), color="grey", linewidth=0.6)
        ax.set(xlabel="printed", ylabel=method, ylim=(1e-3, 1))
        ax.legend(frameon=False, fontsize=8, loc="lower right")
    return figure


def findings(results: list[jl.Result]) -> list[Finding]:
    """Section 5. G is the Bayes estimator under the general entropy loss, and S the posterior mean."""
    ratios = pd.concat(
        result.efficiency(baseline).assign(table=table)
        for table, result in zip(TABLES, results, strict=True)
        for baseline in ("entropy", "squared")
    )
    found = []
    for method in ("as run", "correct"):
        ratio = functools.partial(select, ratios, method=method, metric="risk")
        found += [
            Finding(f"c = 2, {method}: G is best in most cells", best(ratio(c=2, baseline="entropy")), "most"),
            Finding(f"c = -2, {method}: S is best in most cells", best(ratio(c=-2, baseline="squared")), "most"),
        ]
    return found
