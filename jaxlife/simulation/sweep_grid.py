"""The cells of a sweep."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxlife.simulation.result_rows import COLUMNS
from jaxlife.simulation.study import Study

Cells = list[tuple[dict[str, object], Study]]  # each study, after its labels


def studies_of(make_study: Callable[..., Study], grid: Mapping[str, Iterable[object]]) -> Cells:
    if not callable(make_study):
        raise ValueError(f"make_study must be a function that returns a Study, got {make_study!r}.")
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must be a dict of lists, such as {{'n': [10, 20]}}, got {grid!r}.")
    axes = {name: _labels(name, values) for name, values in grid.items()}
    cells = [dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())]
    labelled = {name: values for name, values in grid.items() if isinstance(values, Mapping)}

    return [(c, make_study(**c | {name: values[c[name]] for name, values in labelled.items()})) for c in cells]


def _labels(name: str, values: object) -> list[Any]:
    if name in COLUMNS:
        raise ValueError(f"the grid's key {name!r} is also a column of the result; rename it.")
    if isinstance(values, str) or not isinstance(values, Iterable) or not (listed := list(values)):
        raise ValueError(f"grid[{name!r}] must be a list, or a dict by label, with at least one value, got {values!r}.")
    if any(map(np.ma.is_masked, listed)):
        raise ValueError(f"grid[{name!r}] has masked entries; fill them in or leave them out.")
    return [value.item() if getattr(value, "ndim", None) == 0 else value for value in listed]
