"""Properties that an instance's own attribute of the same name takes precedence over."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class computed(Generic[T]):
    """A read-only property that leaves its name free for a subclass's field."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        return self if instance is None else self._compute(instance)  # type: ignore[return-value]


class lazy(computed[T]):
    """`functools.cached_property`, less the lock that Python 3.11 shares among all instances.

    Properties that call one another take those locks in different orders, so two threads that are tracing
    different studies would wait for each other for ever.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        value = super().__get__(instance, owner)
        if instance is not None:
            instance.__dict__[self._compute.__name__] = value
        return value
