"""Functions that compare by what they compute, so that an equal one reuses a compilation."""

import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np


class Comparable:
    """A function that equals another with the same code, in which the same names have the same values.

    A lambda inside a loop is a new object each time round. Compared by identity, each would be compiled anew.
    """

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call, self._key = call, _meaning(call, ())

    def __reduce__(self) -> Any:
        return Comparable, (self.call,)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Comparable) and self._key == other._key

    def __repr__(self) -> str:
        return getattr(self.call, "__qualname__", type(self.call).__qualname__)


def _meaning(thing: Any, enclosing: tuple[Any, ...]) -> Any:
    """A hashable stand-in. Whatever could change unseen gets one that equals nothing else."""
    if isinstance(thing, int | float | str | bytes | np.generic | types.ModuleType | type | None):
        return type(thing), thing
    if isinstance(thing, tuple | list):
        return tuple(_meaning(item, enclosing) for item in thing)
    if not isinstance(thing, types.FunctionType):
        return object()
    if thing in enclosing or (enclosing and thing.__globals__ is not enclosing[0].__globals__):
        return thing
    used = [thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__]
    held = [*captured(thing), *(thing.__kwdefaults__ or {}).values()]
    return thing.__code__, _meaning([*used, *held], (*enclosing, thing))


def _names(code: types.CodeType) -> Iterable[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def captured(function: Any) -> list[Any]:
    """What a plain function holds: the contents of its closure, then its default arguments."""
    if not isinstance(function, types.FunctionType):
        return []
    return [*(cell.cell_contents for cell in function.__closure__ or ()), *(function.__defaults__ or ())]


def recaptured(function: Any, changes: Mapping[int, Any]) -> Any:
    """A copy of a function that holds other values at some places of `captured`."""
    if not changes:
        return function
    values = [changes.get(place, value) for place, value in enumerate(captured(function))]
    size = len(function.__closure__ or ())
    closure = tuple(map(types.CellType, values[:size]))
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__, tuple(values[size:]), closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
