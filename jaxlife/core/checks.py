"""Checks of concrete input. Each error names the argument, the value and the mend."""

import datetime
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import is_concrete


def as_numbers(name: str, value: Any) -> Any:
    """A float array: NumPy's if the value is concrete, so that no device is involved."""
    if not is_concrete(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    refuse_masked(name, value)
    try:
        host = np.asarray(value)
        _refuse_non_numbers(set(map(type, host.flat)) if host.dtype == object else {host.dtype.type})
        if host.dtype.kind == "c" or value is None:
            raise TypeError(f"it is {host.dtype if value is not None else None}")
        return np.array(host, np.float32 if host.dtype == np.float32 else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers, but {_brief(value)} is not ({error}); convert it.") from None


def refuse_masked(name: str, value: Any) -> None:
    if _has_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in or remove their rows.")


def _has_masked(value: object) -> bool:
    if isinstance(value, list | tuple):
        return not {float, int}.issuperset(map(type, value)) and any(map(_has_masked, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def _refuse_non_numbers(kinds: set[type]) -> None:
    """NumPy would turn some of these into counts of their own unit, such as nanoseconds."""
    if any(issubclass(kind, datetime.timedelta | np.timedelta64) for kind in kinds):
        raise TypeError("it holds timedeltas: divide by a unit, such as np.timedelta64(1, 'h')")
    if any(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        raise TypeError("it holds datetimes: subtract the start, and divide by a unit, such as np.timedelta64(1, 'D')")
    if any(kind.__name__ == "NAType" for kind in kinds):  # pandas is not imported for this
        raise TypeError("it has missing values, pd.NA: fill them in or remove their rows")


def check_range(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False) -> None:
    """Require finite numbers between `low` and `high`. Traced values pass."""
    if not is_concrete(value):
        return
    if isinstance(value, str | bytes):
        raise ValueError(f"{name} must be a number, got the text {value!r}; remove the quotes.")
    values = as_numbers(name, value)
    inside = (values >= low) & (values <= high) if closed else (values > low) & (values < high)
    require(name, values, inside & np.isfinite(values), _describe(low, high, closed))


def check_scalar(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> None:
    """Require one finite number between `low` and `high`."""
    check_range(name, value, low, high, closed=closed)
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}; use jax.vmap or a loop for several.")


def require(name: str, values: Any, valid: Any, wanted: str, mend: str = "") -> None:
    """Raise for the first of `values` that is not `valid`."""
    if np.count_nonzero(valid) < valid.size:
        where = np.unravel_index(np.argmin(valid), np.shape(valid))
        place = f"{name}[{', '.join(map(str, where))}]" if where else "it"
        raise ValueError(f"{name} must be {wanted}, but {place} is {values[where]:g}{'; ' if mend else ''}{mend}.")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """The value as an int. It sets a size, so it cannot be traced."""
    if not is_concrete(value):
        raise ValueError(f"{name} sets the size of arrays, so it cannot be traced; pass a Python int.")
    is_array = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not _has_masked(value)
    number = value.item() if is_array and jnp.issubdtype(value.dtype, jnp.number) else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0 or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(number)  # type: ignore[call-overload]


def check_choice(what: str, name: object, known: Iterable[str]) -> None:
    """Require one of the known names, and suggest the nearest."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        near = difflib.get_close_matches(str(name).lower(), known, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"unknown {what} {name!r}; choose from {', '.join(map(repr, known))}.{hint}")


def check_instance(name: str, value: Any, kind: type, example: str) -> None:
    """Require an instance of `kind`; the common slip is to pass the class."""
    if not isinstance(value, kind):
        slip = isinstance(value, type) and issubclass(value, kind)
        got = f"the class {value.__name__} itself" if slip else _brief(value)
        raise ValueError(f"{name} must be a {kind.__name__}, such as {example}, got {got}.")


def _describe(low: float, high: float, closed: bool) -> str:
    if math.isfinite(high):
        return f"between {low:g} and {high:g}" if closed else f"strictly between {low:g} and {high:g}"
    if low == 0:
        return "finite and not negative" if closed else "positive and finite"
    return f"finite and above {low:g}" if math.isfinite(low) else "finite"


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
