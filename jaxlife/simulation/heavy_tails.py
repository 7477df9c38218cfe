"""Telling when a few replications dominate a risk."""

import numpy as np


def tail_index(largest: np.ndarray) -> float:
    """The shape ξ of a generalized Pareto distribution fitted to the excesses over the smallest of these values.

    The fit is that of Zhang and Stephens (2009). Moments of order 1 / ξ and above are infinite.
    """
    excess = np.sort(largest)[1:] - largest.min()
    excess = excess[excess > 0]
    if excess.size < 5:
        return 0.0
    excess = np.minimum(excess / excess[int(excess.size / 4 + 0.5) - 1], 1e300)
    points = 30 + int(np.sqrt(excess.size))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / 3
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = excess.size * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max())
    return float(np.log1p(-(rates @ weights / weights.sum()) * excess).mean())


def is_heavy(largest: np.ndarray, count: int, mean: float, squares: float, root: bool = False) -> bool:
    """Whether the variance looks infinite, from the largest of `count` values, their mean and their sum of squares.

    That takes a tail index above 1/2 by its own standard error, and most of the sum of squares in the tail. With
    `root`, the values are squared errors and the question is about the errors themselves.
    """
    size = int(min(largest.size - 1, count / 5, 3 * np.sqrt(count)))
    if size < 10:
        return False
    tail = largest[: size + 1]
    with np.errstate(all="ignore"):
        if root:
            dominates, tail = tail.sum() > count * mean / 2, np.sqrt(tail)
        else:
            dominates = not np.sum((tail - mean) ** 2) < squares / 2
        # Losses that pile up under a cap mislead the Pareto fit, and light tails mislead Hill's estimate.
        hill = np.mean(np.log(tail[:-1] / tail[-1])) if tail[-1] > 0 else np.inf
        return bool(dominates and np.fmin(tail_index(tail), hill) > 0.5 + 1.5 / size**0.5)
