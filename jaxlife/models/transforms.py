"""formulaic's stateful transforms, with each row standing for its count of units.

formulaic gives a transform its `_state`, which is empty until it has seen the data, and its `_metadata`, here the
counts. Each function finds the state that formulaic would find in a row for each unit.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import transforms
from formulaic.transforms import stateful_transform

from jaxlife.core.arrays import Values

_MAX_BASIS = 100  # for a degree, degrees of freedom or a number of knots. The work grows with its square
_State = dict[str, Any]


@stateful_transform
def scale(
    data: Values, center: float = True, scale: float = True, ddof: float = 1, *, _state: _State, _metadata: np.ndarray
) -> Values:
    """`center` and `scale` are each a number, or whether to take the mean and the standard deviation."""
    if not _state:
        mean = np.average(data, weights=_metadata) if center is True else None if center is False else float(center)
        squares = _metadata @ np.square(data - (mean or 0.0))
        deviation = np.sqrt(squares / (_metadata.sum() - ddof))
        _state.update(ddof=ddof, center=mean, scale=deviation if scale is True else None if scale is False else scale)
    return (data - float(_state["center"] or 0)) / (1 if _state["scale"] is None else float(_state["scale"]))


@stateful_transform
def center(data: Values, *, _state: _State, _metadata: np.ndarray) -> Values:
    return scale(data, scale=False, _state=_state, _metadata=_metadata)


@stateful_transform
def standardize(
    data: Values, center: float = True, rescale: float = True, ddof: float = 0, *, _state: _State, _metadata: np.ndarray
) -> Values:
    return scale(data, center, rescale, ddof, _state=_state, _metadata=_metadata)


def poly(x: np.ndarray, degree: int = 1, raw: bool = False, *, _state: _State, _metadata: np.ndarray) -> Values:
    """Orthogonal polynomials, by the three-term recurrence of Stieltjes."""
    x = _checked(x, degree=degree)
    if not (_state or raw):
        alphas, norms = dict[int, float](), {0: _metadata.sum()}
        previous, current = np.zeros_like(x), np.ones_like(x)
        for k in range(degree):
            alphas[k] = _metadata @ (x * current**2) / norms[k]
            previous, current = current, (x - alphas[k]) * current - norms[k] / norms.get(k - 1, 1) * previous
            norms[k + 1] = _metadata @ current**2
        _state.update(alpha=alphas, norms2=norms)
    return transforms.poly(x, degree, raw, _state=_state)


def bs(
    x: np.ndarray,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    _state: _State,
    _metadata: np.ndarray,
) -> dict[int, np.ndarray]:
    """B-splines. With `df`, the knots are quantiles of the units."""
    x = _checked(x, df=df, degree=degree, knots=np.asarray(knots).size)
    if not _state and df and knots is None and (inner := df - degree - bool(include_intercept)) > 0:
        low, high = -np.inf if lower_bound is None else lower_bound, np.inf if upper_bound is None else upper_bound
        if (used := ((x >= low) & (x <= high)) | (extrapolation == "extend")).any():
            df, knots = None, _quantiles(x[used], _metadata[used], np.linspace(0, 1, inner + 2)[1:-1]).tolist()
    options = df, knots, degree, include_intercept, lower_bound, upper_bound, extrapolation
    return transforms.basis_spline(x, *options, _state=_state)


def _cubic_spline(
    spline: Callable[..., dict[int, np.ndarray]],
    x: np.ndarray,
    df: int | None = None,
    knots: list[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: object = None,
    *,
    extrapolation: str = "extend",
    _state: _State,
    _metadata: np.ndarray,
) -> dict[int, np.ndarray]:
    """The knots are quantiles of the distinct values, so only the centring constraint depends on the counts."""
    x = _checked(x, df=df, knots=np.asarray(knots).size, constraints=len(np.atleast_2d(np.asarray(constraints))))
    if not _state and isinstance(constraints, str) and constraints == "center":
        beyond = "extend" if extrapolation == "zero" else extrapolation
        free = spline(x, df and df + 1, knots, lower_bound, upper_bound, extrapolation=beyond)
        constraints = np.array([[np.average(column, weights=_metadata) for column in free.values()]])
    return spline(x, df, knots, lower_bound, upper_bound, constraints, extrapolation=extrapolation, _state=_state)


def _checked(x: np.ndarray, **sizes: int | None) -> np.ndarray:
    for name, size in sizes.items():
        if size is not None and not 0 <= size <= _MAX_BASIS:
            raise ValueError(f"{name} must be between 0 and {_MAX_BASIS}, got {size}.")
    if isinstance(x, dict) or np.ndim(x) != 1:
        raise ValueError("a polynomial or a spline takes one column.")
    return np.asarray(x, float)


def _quantiles(values: np.ndarray, counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """`np.quantile(np.repeat(values, counts), probabilities)`, without the repeats."""
    order = np.argsort(values)
    totals = np.cumsum(counts[order])
    ranks, fractions = np.divmod(probabilities * max(totals[-1] - 1, 0), 1)
    below, above = values[order][np.minimum(np.searchsorted(totals, [ranks, ranks + 1], "right"), values.size - 1)]
    return below + fractions * (above - below)


def _of_one_column(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a transform as stateful. formulaic's own mark would also map it over the columns of another basis."""
    transform.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return transform


_NATURAL = _of_one_column(functools.partial(_cubic_spline, transforms.natural_cubic_spline))
STATEFUL = {
    "bs": _of_one_column(bs),
    "cc": _of_one_column(functools.partial(_cubic_spline, transforms.cyclic_cubic_spline)),
    "center": center,
    "cr": _NATURAL,
    "cs": _NATURAL,
    "poly": _of_one_column(poly),
    "scale": scale,
    "standardize": standardize,
}
