"""The ends of an interval from bootstrap draws, of which some may be NaN. NumPy does the work for concrete ones."""

import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special as traced_special

from jaxlife.backend.selection import order_statistics
from jaxlife.core.arrays import Column, ScalarLike, is_concrete
from jaxlife.core.status import Code, Status, status_where


def check_enough(replications: int, level: float) -> None:
    """Require a bootstrap sample beyond each end."""
    if replications < (needed := math.ceil(round(2 / (1 - level), 6)) - 1):
        raise ValueError(f"replications={replications} cannot resolve level={level:g}; give at least {needed}.")


def _known(draws: Column) -> ScalarLike:
    return (draws == draws).sum(dtype=draws.dtype)


def enough_draws(draws: Column, level: ScalarLike) -> Code:
    """More than half of them must exist, and one beyond each end."""
    known = _known(draws)
    return status_where((2 * known < draws.size) | ((known + 1.001) * (1 - level) < 2), Status.FEW_RESAMPLES)


def _quantiles(draws: Column, shares: Column) -> Column:
    """The k-th of B draws cuts off k / (B + 1), on average. Nothing is interpolated, since a draw may be infinite."""
    xp, known = np if is_concrete(draws, shares) else jnp, _known(draws)
    ranks = xp.clip(xp.rint(shares * (known + 1)), 1, xp.maximum(known, 1)).astype(np.int32)
    return np.sort(draws)[ranks - 1] if xp is np else order_statistics(draws, ranks)


def _tails(level: ScalarLike, dtype: np.dtype) -> Column:
    return (1 + level * np.array([-1, 1], dtype)) / 2


def percentiles(draws: Column, level: ScalarLike) -> Any:
    return _quantiles(draws, _tails(level, draws.dtype))


def bias_corrected(draws: Column, estimate: ScalarLike, level: ScalarLike) -> Any:
    """Efron's percentiles, moved by how far the estimate is from the median of the draws."""
    from scipy import special

    normal: ModuleType = special if is_concrete(draws, estimate, level) else traced_special
    below = ((draws < estimate).sum(dtype=draws.dtype) + (draws <= estimate).sum(dtype=draws.dtype)) / 2
    bias = normal.ndtri((below + 0.5) / (_known(draws) + 1))
    return _quantiles(draws, normal.ndtr(2 * bias + normal.ndtri(_tails(level, draws.dtype))))
