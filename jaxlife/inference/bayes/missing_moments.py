"""Why a posterior moment does not exist, and what does. Each statement is tried on the posterior at hand."""

from collections.abc import Callable

import numpy as np

from jaxlife.core.tree import replace
from jaxlife.inference.bayes.grids import LaidGrid
from jaxlife.inference.bayes.laplace import LaplaceApproximation
from jaxlife.losses import Absolute, Loss, SquaredLog

_CUT = 3.0  # standard deviations from the mode


def blamed_tails(laplace: LaplaceApproximation, laid: LaidGrid, exists_on: Callable[[LaidGrid], bool]) -> str:
    """A part of a message. A tail is to blame if the moment exists on the grid without it."""
    free, blamed = laplace.log_posterior.space.free, []
    for axis, (name, prior) in enumerate(zip(free, laplace.log_posterior.priors, strict=True)):
        offsets = np.asarray(laid.grid.coordinates[axis]) - float(laplace.mode[axis])
        scores = offsets / np.sqrt(np.asarray(laplace.covariance)[axis, axis])
        for side, word in ((-1, "small"), (1, "large")):
            if exists_on(_without(laid, side * scores > _CUT)):
                blamed.append(f"the prior of {name}, {prior!r}, leaves too much weight on {word} values")
    return f"; {', and '.join(blamed)}" if blamed else f"; the priors of {' and '.join(free)} are too vague"


def existing_estimates(exists: Callable[[Loss], bool]) -> str:
    """The end of a message."""
    others = {
        "the median (jl.losses.Absolute())": Absolute(),
        "the estimate under jl.losses.SquaredLog()": SquaredLog(),
    }
    existing = [label for label, other in others.items() if exists(other)]
    return f". What does exist: {' and '.join(existing)}" if existing else ""


def _without(laid: LaidGrid, tail: np.ndarray) -> LaidGrid:
    log_weight = np.asarray(laid.grid.log_weight)
    # A node without a weight would count as an edge. This one still outweighs the exp(-a θ) of LINEX at a huge θ.
    lowered = np.where(tail, np.minimum(log_weight, np.finfo(log_weight.dtype).min / 2), log_weight)
    return laid._replace(grid=replace(laid.grid, log_weight=lowered))
