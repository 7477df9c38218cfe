"""The cells of a sweep."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxlife.numerics.status import warn
from jaxlife.simulation.cells import COLUMNS
from jaxlife.simulation.study import Study

Cells = list[tuple[dict[str, Any], Study]]  # each study, after its labels


def studies_of(make_study: Callable[..., Study], grid: Mapping[str, Iterable[Any]]) -> Cells:
    if not callable(make_study):
        raise ValueError(f"make_study must be a function that returns a Study, got {make_study!r}.")
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must be a dict of lists, such as {{'n': [10, 20]}}, got {grid!r}.")
    axes = {name: _labels(name, values) for name, values in grid.items()}
    cells = [dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())]
    labelled = {name: values for name, values in grid.items() if isinstance(values, Mapping)}

    def studies(looked_up: Mapping[str, Mapping]) -> Cells:
        return [(c, make_study(**c | {name: values[c[name]] for name, values in looked_up.items()})) for c in cells]

    # A dict is also a list of its keys, and a `make_study` that works with those may look the values up itself.
    if not labelled or (by_label := _attempt(studies, {})) is None:
        return studies(labelled)
    if _attempt(studies, labelled) is not None:
        warn(
            f"make_study accepts both the keys and the values of grid[{next(iter(labelled))!r}], and is given the "
            "keys; to settle it, pass a list of the keys, and look their values up inside it.",
            UserWarning,
        )
    return by_label


def _attempt(studies: Callable[[Any], Cells], looked_up: Any) -> Cells | None:
    try:
        found = studies(looked_up)
    except Exception:
        return None
    return found if all(isinstance(study, Study) for _, study in found) else None


def _labels(name: str, values: Any) -> list[Any]:
    if name in COLUMNS:
        raise ValueError(f"the grid's key {name!r} is also a column of the result; rename it.")
    if isinstance(values, str) or not isinstance(values, Iterable) or not (listed := list(values)):
        raise ValueError(f"grid[{name!r}] must be a list, or a dict by label, with at least one value, got {values!r}.")
    if any(map(np.ma.is_masked, listed)):
        raise ValueError(f"grid[{name!r}] has masked entries; fill them in or leave them out.")
    return [value.item() if getattr(value, "ndim", None) == 0 else value for value in listed]
