"""The one rule by which a subclass, a user's or this package's, is reconciled with its base class.

A base class has a required method, which may be written in one of several forms, and optional ones. An optional
method is a shortcut for the required one *that it was written beside*. So when a class writes the required method,
every member that it does not write is derived anew from what it wrote, and no ancestor's shortcut survives.
A promise that the code is `smooth` likewise ends where a subclass replaces some of that code.
Derived members belong to their class, so `super().logsf(x)` means what Python says it does.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from jaxlife.core.tree import Node

Derive = Callable[[Any, frozenset[str]], Mapping[str, Any]]  # the members that follow from what a class wrote


class Interface(Node):
    """A base class names the forms of its required method and its `derive`, as keywords of the class statement."""

    _members: ClassVar[frozenset[str]] = frozenset()
    _required: ClassVar[frozenset[str]] = frozenset()
    _derive: ClassVar[Any] = None
    _authors: ClassVar[tuple[tuple[type, frozenset[str]], ...]] = ()  # each complete class, and what it wrote

    def __init_subclass__(cls, required: Iterable[str] = (), derive: Derive | None = None, **options: Any) -> None:
        # A field may have the name of a member. The instance then holds the value, and the class the member.
        annotations = inspect.get_annotations(cls)
        shadowing = [name for name, kind in annotations.items() if name in cls._members and "ClassVar" not in str(kind)]
        for name in shadowing:
            setattr(cls, name, vars(cls).get(name, dataclasses.field()))  # an inherited member is no default
        super().__init_subclass__(**options)
        for name in set(shadowing) & set(vars(cls)):
            delattr(cls, name)

        if derive is not None:
            cls._members = frozenset(name for name in vars(cls) if not name.startswith("_"))
            cls._required, cls._derive, cls._authors = frozenset(required), staticmethod(derive), ()
            return
        written = _written_by(cls)
        if "smooth" in cls._members and "smooth" not in written and _replaces_code(cls, written):
            setattr(cls, "smooth", False)  # noqa: B010
        if cls._authors or written & cls._required:
            cls._authors = (*cls._authors, (cls, written))
            for name, member in cls._derive(cls, written).items():
                if name not in written:
                    setattr(cls, name, member)


def _written_by(cls: type) -> frozenset[str]:
    """The names in a class's body, and in those of its mixins and of ancestors that lack the required method."""
    names: set[str] = set()
    for ancestor in cls.__mro__:
        if "_authors" in vars(ancestor):
            break
        names.update(vars(ancestor))
    return frozenset(names) - {field.name for field in dataclasses.fields(cls)}  # type: ignore[arg-type]


def _replaces_code(cls: type[Interface], written: frozenset[str]) -> bool:
    """Whether a class writes the required method, or overrides a helper that an ancestor's may call."""
    helpers = {name for _, names in cls._authors for name in names if not hasattr(Interface, name)} - cls._members
    return bool(written & (cls._required | {name for name in helpers if not name.startswith("__")}))


def is_complete(cls: type[Interface]) -> bool:
    """Whether a class has its required method."""
    return bool(cls._authors)


def written_methods(cls: type[Interface], names: Iterable[str], unless: str = "") -> list[Callable[..., Any]]:
    """The methods of these names that a class and its ancestors wrote, but for those written beside `unless`."""
    return [
        getattr(author, name)
        for author, written in cls._authors
        for name in names
        if name in written and unless not in written
    ]


def written_since(cls: type[Interface], names: Iterable[str]) -> list[frozenset[str]]:
    """What a class and each of its ancestors wrote, oldest first, from the last that wrote one of `names`."""
    bodies = [written for _, written in cls._authors]
    return bodies[max((i for i, written in enumerate(bodies) if written & set(names)), default=len(bodies)) :]


def defaults(base: type, *names: str) -> dict[str, Any]:
    """A base class's own versions of some members."""
    return {name: vars(base)[name] for name in names}


def method_like(model: Callable[..., Any], function: Callable[..., Any], *first: Any) -> Callable[..., Any]:
    """A method with the signature and docstring of `model`, which calls `function(*first, self, ...)`."""

    @functools.wraps(model)
    def method(self: Any, *arguments: Any, **named: Any) -> Any:
        if named:
            arguments = inspect.signature(model).bind(self, *arguments, **named).args[1:]
        return function(*first, self, *arguments)

    return method
