"""A study's importance sampling beside dense grids, on the same samples of the Kumaraswamy-Weibull family.

The grids are the checked quadrature. With four parameters they have three axes, since a gamma prior for the outer
power is conjugate, and the errors are those of the other three parameters.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxlife as jl
from experiments.benchmarks import paper_by_hand as paper
from experiments.benchmarks import whole_paper
from experiments.benchmarks.timing import heading, show

_NAMES, _REPLICATIONS, _ONE_BY_ONE = ["shape", "scale", "a"], 500, 10
_CASES = {"3 informative": (3, 4.0), "3 vague": (3, 1.0), "4 informative": (4, 4.0), "4 vague": (4, 1.0)}


def _without_outer_power(prior: jl.priors.Gamma) -> type[jl.Model]:
    class Marginal(jl.Model):
        shape: float
        scale: float
        a: float

        def log_likelihood(self, data: jl.Sample) -> jnp.ndarray:
            base, failed = jl.ExponentiatedWeibull(shape=self.shape, scale=self.scale, power=self.a), data.events > 0
            log_sf, count = base.logsf(data.times), jnp.sum(data.events * data.counts)
            log_hazards = jnp.sum(jnp.where(failed, base.logpdf(data.times) - log_sf, 0))
            return log_hazards - (prior.shape + count) * jnp.log(prior.rate - jnp.sum(data.counts * log_sf))

    return Marginal


def _study(free: int, prior_shape: float, on_grids: bool, with_widths: bool = False) -> jl.Study:
    prior, rule = whole_paper.priors(free, prior_shape), jl.rules.Quadrature() if on_grids else None
    options = (
        {"model": _without_outer_power(prior.pop("b"))} if on_grids and free == 4 else {"fixed": ["b"][free - 3 :]}
    )
    losses = {"squared": jl.losses.Squared(), "linex": jl.losses.Linex(paper.LINEX)}
    estimators = {label: jl.estimators.Bayes(prior, loss, rule) for label, loss in losses.items()}
    metrics, targets = {"width": jl.metrics.Width()} if with_widths else {}, {name: name for name in _NAMES}
    scheme = jl.schemes.TypeII(*paper.SIZES[0])  # the fewest failures, and the longest ridges
    return jl.Study(whole_paper.truth(free), scheme, estimators, targets, losses, metrics=metrics, **options)


def _rows(study: jl.Study, replications: int, **options: int) -> pd.DataFrame:
    frame = jl.simulate(study, replications, progress=False, **options).to_frame()
    return frame.set_index(["metric", "estimator", "target"]).sort_index()


def _errors(free: int, prior_shape: float) -> tuple[float, float]:
    """Of the estimates and of the widths: the root mean square, in posterior standard deviations."""
    studies = [_study(free, prior_shape, on_grids, with_widths=True) for on_grids in (False, True)]
    estimates, widths = [], []
    for seed in range(_ONE_BY_ONE):
        found, exact = (_rows(study, 1, seed=seed, chunk=1)["value"] for study in studies)
        spreads = exact["width"]["squared"] / 3.92  # for a skewed posterior, less than its standard deviation
        estimates.append((found - exact)["mean"].div(spreads, level="target"))
        widths.append((found - exact)["width"]["squared"] / spreads)
    return tuple(float(np.sqrt((pd.concat(errors) ** 2).mean())) for errors in (estimates, widths))


def run(*words: str) -> None:
    heading("free parameters, and priors", "risks", "failed: sampled; on grids", "estimates", "widths")
    for label, case in _CASES.items():
        if all(word in label for word in words):
            found, exact = (_rows(_study(*case, on_grids), _REPLICATIONS) for on_grids in (False, True))
            change = (found["value"] / exact["value"] - 1)[["squared", "linex"]].abs().max()
            failed = f"{found['failed'].max()}; {exact['failed'].max()}"
            show(label, f"{change:.3%}", failed, *(f"{error:.2%}" for error in _errors(*case)))
