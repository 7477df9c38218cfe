"""Covariates and causes, from the forms in which callers give them to columns that compiled code can hold."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxlife.core.arrays import Mask, cast, is_concrete, library_of
from jaxlife.core.checks import as_numbers, refuse_masked, require
from jaxlife.core.labels import UNKNOWN, Labels
from jaxlife.core.tree import Labelled

_NO_DROP = "fill it in, or remove that row"

Covariate: TypeAlias = Any  # as a caller gives it: numbers or text, one or a column of them in any container


def as_covariates(given: Any, dtype: DTypeLike, rows: int | None = None) -> Labelled:
    """Each column as numbers or as `Labels`. With `rows`, each has that length, and one value stands for every row."""
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise ValueError(
            f"covariates must be a DataFrame or a dict of columns, as in {{'celsius': [150, 170]}}, got a "
            f"{type(given).__name__}."
        )
    names = list(given if isinstance(given, Mapping) else given.columns)
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1:
            raise ValueError(f"each covariate needs a name of its own, as text, but one is named {name!r}; rename it.")
    columns = Labelled({name: _as_column(f"the covariate {name!r}", given[name], dtype) for name in names})
    if rows is None:
        return columns
    return Labelled({name: _with_rows(f"the covariate {name!r}", column, rows) for name, column in columns.items()})


def _with_rows(what: str, column: Any, rows: int) -> Any:
    (values,) = jax.tree.leaves(column)
    if values.shape not in ((), (rows,)):
        raise ValueError(f"there are {rows} rows but {what} has shape {values.shape}; give one value for each row.")
    return column if values.ndim else jax.tree.map(lambda value: library_of(value).full(rows, value), column)


def _as_column(what: str, values: Any, dtype: DTypeLike) -> Any:
    if isinstance(values, Labels):
        return cast(values, dtype)
    if is_concrete(values) and _is_categorical(values):
        labels = _as_labels(what, values, dtype)
        if (missing := labels.codes == UNKNOWN).any():
            raise ValueError(f"{what} has no value at position {np.argmax(missing)}; {_NO_DROP}.")
        return labels
    column = cast(as_numbers(what, values), dtype)
    if is_concrete(column) and not np.isfinite(column.sum()):
        require(what, column, np.isfinite(column), "finite, with no missing value", _NO_DROP)
    return column


def _is_categorical(values: Any) -> bool:
    if hasattr(getattr(values, "dtype", None), "categories"):
        return True
    if getattr(getattr(values, "dtype", None), "kind", "O") in "fiubmM":
        return False
    return any(isinstance(value, str) for value in np.asarray(values, object).flat)


def _is_missing(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value or value == ""


def _plain(label: Any) -> Any:
    """A label as Python's own text or number, with 170.0 as 170."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _as_labels(what: str, values: Any, dtype: DTypeLike, any_kinds: bool = False) -> Labels:
    """The levels are in the order of a pandas Categorical, and otherwise sorted."""
    refuse_masked(what, values)
    array = np.asarray(values, object)
    cells = array.ravel().tolist()
    try:
        distinct = [cell for cell in dict.fromkeys(cells) if not _is_missing(cell)]
    except TypeError:
        raise ValueError(f"{what} must hold one label in each row, as text or a number.") from None
    if (order := getattr(getattr(values, "dtype", None), "categories", None)) is not None:
        seen = set(distinct)
        distinct = [level for level in order if level in seen]
    elif all(isinstance(cell, str) for cell in distinct) or all(isinstance(cell, numbers.Real) for cell in distinct):
        distinct.sort()
    elif any_kinds:
        distinct.sort(key=str)
    else:
        text = next(cell for cell in distinct if not isinstance(cell, numbers.Real))
        raise ValueError(f"{what} mixes numbers with {text!r}; correct that value, or make them all text.")
    places = {level: place for place, level in enumerate(distinct)}
    codes = np.array([places.get(cell, UNKNOWN) for cell in cells], dtype).reshape(array.shape)
    return Labels(codes, tuple(map(_plain, distinct)))


def as_causes(given: Any, failed: Mask, dtype: DTypeLike) -> Labels:
    """Each failure's cause. Survivors may have a label of their own, such as "none", which is dropped."""
    if not (isinstance(given, Labels) or is_concrete(given)):
        raise ValueError("causes are labels, and cannot be traced; give them as a list, outside the traced arguments.")
    causes = _with_rows(
        "causes", given if isinstance(given, Labels) else _as_labels("causes", given, dtype, True), failed.size
    )
    if not is_concrete(causes, failed):
        return causes
    levels = causes.present(failed)
    if both := [level for level in causes.present(~failed) if level in levels]:
        raise ValueError(
            f"{both[0]!r} is the cause of a failure, and also of the censored unit at position "
            f"{np.argmax((causes == both[0]) & ~failed)}; mark every failure, whatever its cause, as an event, and "
            "give None where there is no cause or it is unknown."
        )
    return Labels(np.asarray(causes.positions(levels), dtype), tuple(levels))


def joined(columns: Sequence[Any]) -> Any:
    """Several columns end to end. Labels keep their order of levels if they share it, and are otherwise sorted."""
    xp: Any = np if is_concrete(columns) else jnp
    if not any(isinstance(column, Labels) for column in columns):
        return xp.concatenate(columns)
    if not all(isinstance(column, Labels) for column in columns):
        raise ValueError("a column holds text in some samples and numbers in others; make them alike.")
    levels = columns[0].levels
    if any(column.levels != levels for column in columns):
        levels = tuple(sorted({level for column in columns for level in column.levels}, key=str))
        columns = [Labels(column.positions(levels), levels) for column in columns]
    return Labels(xp.concatenate([column.codes for column in columns]), levels)


def decoded(column: Any) -> Any:
    """A column as callers give it."""
    return column.decoded() if isinstance(column, Labels) and is_concrete(column) else column


def describe(covariates: Mapping[str, Any]) -> str:
    """One set of conditions, as in `celsius=130, stage='II'`."""

    def show(column: Any) -> str:
        if not is_concrete(column) or np.ndim(value := decoded(column)):
            return "..."
        return repr(value) if isinstance(value, str) else f"{value:g}"

    return ", ".join(f"{name}={show(column)}" for name, column in covariates.items())
