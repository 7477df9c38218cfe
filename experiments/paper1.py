"""Singh, Singh and Kumar: the exponentiated exponential under type II censoring and the general entropy loss.

Their alpha is `power` and their lambda `rate`; one is known and the other estimated. As in the paper, `c` and `m` are
the shape and the rate of the gamma prior, and `c1` is the loss's parameter. It prints no numbers.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd

import jaxlife as jl
from experiments.reporting import Finding, Report, below, best, draw_curves, falls, panels, rises, select, steady

TITLE = "Singh, Singh and Kumar: exponentiated exponential, type II censoring"
REPLICATIONS = 5_000
ONE_TO_SEVEN = [1, 2, 3, 4, 5, 6, 7]
CENTRE = {"n": [15], "r": [12], "m": [1], "c": [1], "power": [1], "rate": [1], "c1": [1.5, -1.5]}
DEPARTURES = {  # the paper varies one quantity at a time
    "c1": {"c1": [half / 2 for half in range(-6, 7) if half]},
    "r": {"r": list(range(6, 19, 2)), "n": [20], "c1": [1.5]},
    "n": {"n": list(range(15, 34, 3)), "c1": [1.5]},
    **{name: {name: ONE_TO_SEVEN} for name in ("m", "c", "power", "rate")},
}
FIGURES = [  # figures 1 to 12: the target, the x axis, and c1
    ("rate", "c1", DEPARTURES["c1"]["c1"]),
    *(("rate", x, 1.5) for x in ("r", "n", "m", "c", "power", "rate")),
    *(("rate", x, -1.5) for x in ("m", "c", "power", "rate")),
    ("R(0.5)", "rate", 1.5),
]


class PaddedTypeII(jl.schemes.Scheme):
    """`jl.schemes.TypeII`, with n and r as numbers and not sizes, so that one compilation serves all 14 designs."""

    n: float
    r: float
    rows: int = max(DEPARTURES["r"]["r"])  # failures beyond the r-th get a count of zero

    def draw(self, key: jax.Array, distribution: jl.Distribution) -> jl.Sample:
        earlier = jnp.arange(self.rows)
        seen = earlier < self.r
        gaps = jnp.where(seen, jax.random.exponential(key, (self.rows,)) / (self.n - earlier), 0)
        times = distribution.isf(jnp.exp(-jnp.cumsum(gaps)))
        return jl.Sample(jnp.append(times, times[-1]), [1] * self.rows + [0], jnp.append(seen, self.n - self.r))


def make_study(unknown: str, n: int, r: int, m: float, c: float, power: float, rate: float, c1: float) -> jl.Study:
    prior = {unknown: jl.priors.Gamma(shape=c, rate=m) if unknown == "rate" else jl.priors.Reciprocal()}
    loss = jl.losses.GeneralEntropy(c1)
    return jl.Study(
        truth=jl.ExponentiatedExponential(power=power, rate=rate),
        scheme=PaddedTypeII(n, r),
        fixed=["power" if unknown == "rate" else "rate"],
        estimators={
            "entropy": jl.estimators.Bayes(prior, loss),
            "squared": jl.estimators.Bayes(prior, jl.losses.Squared()),
            "MLE": jl.estimators.MLE(),
        },
        targets={unknown: unknown, "R(0.5)": jl.targets.Reliability(0.5)},
        losses={"risk": loss},
    )


def run(output: Path, replications: int | None, full: bool) -> None:
    replications = replications or REPLICATIONS
    report, results = Report(output, TITLE, replications), {}
    for varied, departure in DEPARTURES.items():
        unknown = ["rate"] if varied in ("m", "c") else ["rate", "power"]
        results[varied] = jl.sweep(make_study, {"unknown": unknown, **CENTRE, **departure}, replications)
    risks = pd.concat(result.to_frame().assign(varied=x) for x, result in results.items())
    ratios = pd.concat(result.efficiency("entropy").assign(varied=x) for x, result in results.items())
    report.data("risks", risks)
    report.data("efficiencies", ratios)

    for number, (target, x, c1) in enumerate(FIGURES, start=1):
        rows = select(risks, unknown="rate", target=target, metric="risk", varied=x, c1=c1)
        held = ", ".join(f"{name} = {rows[name].iloc[0]:g}" for name in CENTRE if name != x)
        figure, (ax,) = panels(title=f"Figure {number}")
        draw_curves(ax, rows, x, ylabel=f"entropy risk of {target}", title=held)
        report.figure(f"figure{number}", figure)
    report.findings([*rate_findings(risks, ratios), *power_findings(risks, ratios)])
    report.caveats(risks)


def rate_findings(risks: pd.DataFrame, ratios: pd.DataFrame) -> list[Finding]:
    """Section 4.1. G is the Bayes estimator under the general entropy loss, and S the posterior mean."""
    risk = functools.partial(select, risks, unknown="rate", target="rate", metric="risk")
    ratio = functools.partial(select, ratios, unknown="rate", target="rate", metric="risk")
    cells = distinct(select(ratios, unknown="rate", varied=["m", "c", "power", "rate"]))
    mse = functools.partial(select, cells, target="rate", metric="mse")
    survival = functools.partial(select, cells, target="R(0.5)", metric="risk")
    slow = ratio(target="R(0.5)", c1=-1.5, varied="rate", rate=[1, 2, 3])
    large_m = ratio(varied="m", m=[5, 6, 7], c1=1.5)
    over = mse(c1=1.5, estimator="squared", m=[1, 2, 3], rate=1)
    under = mse(c1=-1.5, m=[1, 2], c=[1, 2], rate=[1, 2], estimator="squared")
    return [
        Finding("Rate: G has the least risk for every c1", best(ratio(varied="c1"))),
        Finding("Rate: risks grow with the size of c1", rises(by_size(risk(varied="c1")), "c1")),
        Finding("Rate: G has the least risk for every r", best(ratio(varied="r"))),
        Finding("Rate: risks fall as r grows", falls(risk(varied="r"), "r")),
        Finding("Rate: risks fall as n grows", falls(risk(varied="n"), "n")),
        Finding("Rate: n changes risks little (under 25%)", steady(risk(varied="n"), "n", 1.25)),
        Finding("Rate, c1 = 1.5: G is best for m up to 2", best(ratio(varied="m", m=[1, 2], c1=1.5))),
        Finding("Rate, c1 = 1.5: G is worst for large m (5 to 7)", best(inverted(large_m))),
        Finding("Rate, c1 = 1.5: G is best as c grows", best(ratio(varied="c", c1=1.5))),
        Finding("Rate, c1 = -1.5: likewise G is best for m up to 2", best(ratio(varied="m", m=[1, 2], c1=-1.5))),
        Finding("Rate, c1 = -1.5: likewise G is best as c grows", best(ratio(varied="c", c1=-1.5))),
        Finding("Rate: risks grow with the rate", rises(risk(varied="rate"), "rate")),
        Finding("Rate: G is best when the rate is the prior mean", best(ratio(varied="rate", rate=1))),
        Finding("Rate: risks fall as the power grows", falls(risk(varied="power"), "power")),
        Finding("Rate, MSE: G beats the MLE in most cases", below(mse(estimator="MLE")), "most"),
        Finding("Rate, MSE, c1 = 1.5: G beats S for m up to 3 and rate 1", below(over)),
        Finding("Rate, MSE, c1 = -1.5: G beats S for rate, m and c up to 2", below(under)),
        Finding("R(0.5), c1 = 1.5: G is best for rates 3 to 5", best(survival(c1=1.5, rate=[3, 4, 5]))),
        Finding("R(0.5), c1 = -1.5: G is best for most m and c", best(survival(c1=-1.5, power=1, rate=1)), "most"),
        Finding("R(0.5), c1 = -1.5: G is best for rates up to 3", best(slow)),
        Finding("R(0.5), MSE: G is sometimes best", best(survival(metric="mse")), "some"),
    ]


def power_findings(risks: pd.DataFrame, ratios: pd.DataFrame) -> list[Finding]:
    """Section 4.2."""
    risk = functools.partial(select, risks, unknown="power", target="power", metric="risk")
    ratio = functools.partial(select, ratios, unknown="power", target="power", metric="risk", varied=["power", "rate"])
    mse, survival = distinct(ratio(metric="mse")), distinct(ratio(target="R(0.5)", metric=["risk", "mse"]))
    return [
        Finding("Power: G has the least risk for every c1", best(ratio(varied="c1"))),
        Finding("Power: risks grow with the size of c1", rises(by_size(risk(varied="c1")), "c1")),
        Finding("Power: G has the least risk for every r and n", best(ratio(varied=["r", "n"]))),
        Finding("Power: risks fall as r grows", falls(risk(varied="r"), "r")),
        Finding("Power: risks fall as n grows", falls(risk(varied="n"), "n")),
        Finding("Power: G has the least risk for every power and rate", best(distinct(ratio()))),
        Finding("Power, MSE, c1 = 1.5: G is always best", best(select(mse, c1=1.5))),
        Finding("Power, MSE, c1 = -1.5: G is sometimes best", best(select(mse, c1=-1.5)), "some"),
        Finding("R(0.5) with the rate known: G is sometimes best", best(survival), "some"),
    ]


def distinct(ratios: pd.DataFrame) -> pd.DataFrame:
    """Count the centre once, although every departure passes through it."""
    return ratios.drop(columns="varied").drop_duplicates([*CENTRE, "estimator", "target", "metric"])


def by_size(risks: pd.DataFrame) -> pd.DataFrame:
    """Each sign of c1 as a curve of its own, running away from zero."""
    return risks.assign(sign=risks["c1"] > 0, c1=risks["c1"].abs())


def inverted(ratios: pd.DataFrame) -> pd.DataFrame:
    return ratios.assign(value=1 / ratios["value"], mcse=ratios["mcse"] / ratios["value"] ** 2)
