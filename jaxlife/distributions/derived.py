"""What the exponentiated and shifted constructions share: a family made of another and one more parameter."""

import types
from collections.abc import Callable
from typing import Any, ClassVar

from jaxlife.distributions.base import Distribution, check_family, parameter
from jaxlife.numerics.tree import Real


class Derived(Distribution):
    """A family that has all the parameters of `_base_family`."""

    _base_family: ClassVar[type[Distribution]]

    def _base(self) -> Distribution:
        return self._base_family._build(**self.params)

    @classmethod
    def _is_users(cls) -> bool:
        return super()._is_users() or cls._base_family._is_users()

    @classmethod
    def _width(cls) -> int:
        return cls._base_family._width()


def derive(
    construction: Callable[[Any], type[Distribution]],
    parent: type[Derived],
    family: type[Distribution],
    name: str,
    declaration: Any,
) -> type[Distribution]:
    """A subclass of `parent` with the parameters of `family`, and one more called `name`."""
    check_family(family)
    label = f"{construction.__name__}({family.__name__})"
    if name in family._leaves:
        raise ValueError(f"{label} would add a parameter {name!r}, which {family.__name__} has; use it as it is.")
    fields = {old: parameter(low=family._range(old)[0], high=family._range(old)[1]) for old in family._leaves}
    fields[name] = declaration

    def reduce(self: Distribution) -> Any:
        # The class has no importable name, so `pickle` is told how to make it again.
        if "_base_family" not in vars(type(self)):
            return type(self)._unflatten, ((), list(self.params.values()))
        return _rebuild, (construction, family, self.params)

    namespace = {
        **fields,
        "__annotations__": dict.fromkeys(fields, Real),
        "__doc__": f"{label}. {parent.__doc__}",
        "__module__": parent.__module__,
        "__reduce__": reduce,
        "_base_family": family,
    }
    return types.new_class(label, (parent,), exec_body=lambda body: body.update(namespace))


def _rebuild(construction: Callable[[Any], Any], family: type[Distribution], params: dict[str, Real]) -> Distribution:
    return construction(family)._build(**params)
