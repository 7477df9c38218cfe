"""The wait for a whole paper's simulation: a new family of two, three or four parameters, in six cells.

Each side is a new process without a cache, timed from its start to its end.
"""

import compileall
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxlife as jl
from experiments.benchmarks import paper_by_hand as paper
from experiments.benchmarks.timing import heading, show
from experiments.benchmarks.waits import timed

_SIDE = "import json; from experiments.benchmarks.{module} import table; print(json.dumps(table({free})))"


class KumaraswamyWeibull(jl.Distribution):
    shape: float
    scale: float
    a: float
    b: float

    def cdf(self, x: jnp.ndarray) -> jnp.ndarray:
        return 1 - (1 - (1 - jnp.exp(-((x / self.scale) ** self.shape))) ** self.a) ** self.b


def priors(free: int, shape: float = paper.PRIOR_SHAPE) -> dict[str, jl.priors.Gamma]:
    """Their means are the true values."""
    return {name: jl.priors.Gamma(shape, shape / value) for name, value in list(paper.TRUTH.items())[:free]}


def truth(free: int) -> KumaraswamyWeibull:
    return KumaraswamyWeibull(**paper.TRUTH | dict.fromkeys(list(paper.TRUTH)[free:], 1.0))


def table(free: int) -> dict[str, tuple[float, float, int]]:
    """The MLE and three Bayes rules, for each parameter and R(t), with coverage and width."""
    prior, known = priors(free), list(paper.TRUTH)[free:]
    losses = {
        "squared": jl.losses.Squared(),
        "linex": jl.losses.Linex(paper.LINEX),
        "entropy": jl.losses.GeneralEntropy(paper.ENTROPY),
    }
    estimators = {"mle": jl.estimators.MLE()} | {
        label: jl.estimators.Bayes(prior, one) for label, one in losses.items()
    }
    targets = {name: name for name in prior} | {"R": jl.targets.Reliability(paper.TIME)}
    metrics = {"coverage": jl.metrics.Coverage(), "width": jl.metrics.Width()}

    def make_study(n: int, plan: str) -> jl.Study:
        scheme = jl.schemes.Progressive(paper.removals(n, dict(paper.SIZES)[n], plan))
        return jl.Study(truth(free), scheme, estimators, targets, fixed=known, metrics=metrics)

    rows = jl.sweep(make_study, {"n": list(dict(paper.SIZES)), "plan": paper.PLANS}, paper.REPLICATIONS).to_frame()
    return {
        f"{r.n} {r.plan} {r.estimator} {r.target} {r.metric}": (r.value, r.mcse, r.failed) for r in rows.itertuples()
    }


def run(*counts: str) -> None:
    compileall.compile_dir(Path(jl.__file__).parent, quiet=1)
    heading("free parameters", "by hand", "jaxlife", "times as fast", "Bayes rules", "MLEs that do not exist")
    for free in counts or "234":
        sides = (timed("-c", _SIDE.format(module=module, free=free)) for module in ("paper_by_hand", "whole_paper"))
        (baseline, wanted), (seconds, found) = ((elapsed, json.loads(output)) for elapsed, output in sides)
        gap = max(abs(found[key][0] - mean) / np.hypot(error, found[key][1]) for key, (mean, error) in wanted.items())
        agreement = f"within {gap:.1f} standard errors, {max(found[key][2] for key in wanted)} failed"
        missing = np.mean([row[2] for key, row in found.items() if key.endswith("mle shape mean")]) / paper.REPLICATIONS
        show(free, f"{baseline:.0f} s", f"{seconds:.1f} s", f"{baseline / seconds:.1f}", agreement, f"{missing:.0%}")
