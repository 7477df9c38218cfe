"""What the exponentiated and shifted constructions share: a family made of another and one more parameter."""

import types
from collections.abc import Callable
from typing import Any

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import FormulaTraits
from jaxlife.distributions.parameters import Declaration, base_family, declarations
from jaxlife.numerics.arrays import ValuesLike
from jaxlife.numerics.tree import build, leaf_names


class Derived(Distribution):
    """A family that has all the parameters of its `_base_family`."""


def base_of(dist: Derived) -> Distribution:
    return build(base_family(type(dist)), **dist.params)


def derive(
    construction: Callable[[Any], type[Distribution]],
    parent: type[Derived],
    family: type[Distribution],
    added: dict[str, Declaration],
    traits: FormulaTraits,
) -> type[Distribution]:
    """A subclass of `parent` with the parameters of `family`, and the `added` one."""
    label = f"{construction.__name__}({family.__name__})"
    for name in added.keys() & leaf_names(family):
        raise ValueError(f"{label} would add a parameter {name!r}, which {family.__name__} has; use it as it is.")
    fields = {name: declared.as_field() for name, declared in (declarations(family) | added).items()}

    def reduce(self: Distribution) -> Any:
        # The class has no importable name, so `pickle` is told how to make it again.
        if type(self) is derived:
            return _rebuild, (construction, family, self.params)
        return _rebuild, (_same, type(self), self.params)

    namespace = {
        **fields,
        "__annotations__": dict.fromkeys(fields, ValuesLike),
        "__doc__": f"{label}. {parent.__doc__}",
        "__module__": parent.__module__,
        "__reduce__": reduce,
        "_base_family": family,
    }
    derived: Any = types.new_class(label, (parent,), {}, lambda body: body.update(namespace))
    derived.formula_traits = traits
    return derived


def _same(family: type[Distribution]) -> type[Distribution]:
    return family


def _rebuild(construction: Callable[[Any], Any], family: type[Distribution], params: dict[str, Any]) -> Distribution:
    return build(construction(family), **params)
