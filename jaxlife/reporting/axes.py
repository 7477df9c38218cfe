"""What the plots share. Matplotlib is imported when the first one is drawn."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxlife.distributions.methods import refresh_family
from jaxlife.inference.checks.nonparametric import Curve
from jaxlife.inference.fit import Fit, estimate_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.fitting.objectives import Likelihood
from jaxlife.inference.fitting.resampling import check_single
from jaxlife.inference.intervals.wald import NormalApproximation, wald_intervals
from jaxlife.numerics.arrays import ScalarLike, cast
from jaxlife.numerics.checks import check_instance
from jaxlife.numerics.status import nan_unless_ok
from jaxlife.targets import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 256
DATA = "0.2"  # the colour of whatever assumes no family
_MOST_MARKS = 2000


def check_plottable(fit: Any) -> None:
    check_instance("each fit", fit, Fit, "jl.mle(jl.Weibull, sample)")
    check_single(estimate_of(fit), "a plot")
    if not fit.converged:
        raise ValueError(f"the {name_of(fit)} fit has no estimate to plot: {fit.message}. Plot fit.sample alone.")


def band(fit: Fit, targets: Target, level: float) -> np.ndarray:
    """The Wald interval of each of a batch of targets."""
    found = estimate_of(fit)
    refresh_family(type(found.dist), found.cov.dtype)
    return np.asarray(_pointwise(found, cast(targets, found.cov.dtype), level))


@jax.jit
def _pointwise(found: Estimate, targets: Target, level: ScalarLike) -> Array:
    ends, statuses = jax.vmap(lambda target: wald_intervals(NormalApproximation.of(found), (target,), level))(targets)
    return nan_unless_ok(ends[:, 0], statuses)


def plotting_positions(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """The times and the survival at which to draw the failures: the middles of the steps, or the ends of intervals."""
    middles = (np.append(1, curve.survival[:-1]) + curve.survival) / 2
    heights = np.where(curve.starts == curve.times, middles, curve.survival)
    return curve.times[heights > 0], heights[heights > 0]


def shade(ax: "Axes", x: np.ndarray, ends: np.ndarray, colour: Any, label: str) -> None:
    ax.fill_between(x, ends[:, 0], ends[:, 1], color=colour, alpha=0.15, linewidth=0, label=label)


def thinned(size: int) -> np.ndarray:
    """The rows to draw: all of a short sample; of a long one both tails, and the rest evenly."""
    if size <= _MOST_MARKS:
        return np.arange(size)
    tail = np.geomspace(1, size, _MOST_MARKS // 4).astype(int)
    return np.unique(np.concatenate([tail - 1, size - tail, np.linspace(0, size - 1, _MOST_MARKS // 2).astype(int)]))


def name_of(fit: Fit) -> str:
    return type(fit.dist).__name__ + ("" if fit.method == Likelihood.name else f" ({fit.method.upper()})")


def axes_for(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    from matplotlib.axes import Axes

    check_instance("ax", ax, Axes, "plt.subplots()[1]")
    return ax


def finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, color="0.9")
    ax.set_axisbelow(True)
    handles, labels = ax.get_legend_handles_labels()
    if named := dict(zip(labels, handles, strict=True)):
        ax.legend(named.values(), named.keys(), fontsize="small")
    return ax
