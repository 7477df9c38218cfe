"""Why a posterior moment does not exist, and what does. Each statement is tried on the posterior at hand."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlife.core.status import Status
from jaxlife.core.tree import replace
from jaxlife.inference.bayes.grids import LaidGrid
from jaxlife.inference.bayes.integrator import Integrator, ask_about_one
from jaxlife.losses import Absolute, Loss, SquaredLog
from jaxlife.targets import Target

_CUT = 3.0  # standard deviations from the mode


def moment_advice(integrator: Integrator, target: Target, loss: Loss, exists: Callable[[Loss], bool]) -> str:
    """The end of a message. A tail is to blame if the moment exists without it."""
    laplace, laid = integrator.laplace, integrator.grid()
    blamed = []
    for axis, (name, prior) in enumerate(zip(integrator.space.free, laplace.log_posterior.priors, strict=True)):
        offsets = np.asarray(laid.grid.coordinates[axis]) - float(laplace.mode[axis])
        scores = offsets / np.sqrt(np.asarray(laplace.covariance)[axis, axis])
        for side, word in ((-1, "small"), (1, "large")):
            grids = {(integrator.rule, 0): _without(laid, side * scores > _CUT)}
            trimmed = Integrator(laplace, integrator.mode_status, integrator.rule, grids)
            if int(ask_about_one(trimmed, "estimates", target, loss).status) != Status.NO_MOMENT:
                blamed.append(f"the prior of {name}, {prior!r}, leaves too much weight on {word} values")
    cause = (
        f"; {', and '.join(blamed)}"
        if blamed
        else f"; the priors of {' and '.join(integrator.space.free)} are too vague"
    )
    others = {
        "the median (jl.losses.Absolute())": Absolute(),
        "the estimate under jl.losses.SquaredLog()": SquaredLog(),
    }
    existing = [label for label, other in others.items() if type(other) is not type(loss) and exists(other)]
    return cause + (f". What does exist: {' and '.join(existing)}" if existing else "")


def _without(laid: LaidGrid, tail: np.ndarray) -> LaidGrid:
    log_weight: Any = np.asarray(laid.grid.log_weight)
    # A node without a weight would count as an edge. This one still outweighs the exp(-a θ) of LINEX at a huge θ.
    lowered = np.where(tail, np.minimum(log_weight, np.finfo(log_weight.dtype).min / 2), log_weight)
    return laid._replace(grid=replace(laid.grid, log_weight=lowered))
