"""Families that a construction makes while a program runs."""

import keyword
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from jaxlife.core.arrays import ValuesLike
from jaxlife.core.tree import build, leaf_names, rename_fields
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import FormulaTraits
from jaxlife.distributions.causes import KeepsCauses, cause_labels
from jaxlife.distributions.conditions import covariate_names
from jaxlife.distributions.parameters import Declaration, base_family, declarations

C = TypeVar("C", bound=Callable[..., Any])


class Derived(Distribution):
    """A family that has all the parameters of its `_base_family`."""


CONSTRUCTIONS: dict[str, Callable[..., Any]] = {}  # by their names in saved files, which never change


def stored_as(name: str) -> Callable[[C], C]:
    """A decorator for the function at the head of a recipe."""
    return lambda function: CONSTRUCTIONS.setdefault(name, function)  # type: ignore[return-value]


def recipe_of(family: Any) -> tuple[Any, ...] | None:
    """A function and the arguments that make a constructed class again. A subclass of one has none."""
    return vars(family).get("_recipe")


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
    if covariate_names(family):
        raise ValueError(
            f"{label} would be built on a model with covariates; put the construction inside, as in "
            f"jl.regression(jl.{construction.__name__}(jl.Weibull), scale=...), or in the model's `at`."
        )
    if cause_labels(family) and not issubclass(parent, KeepsCauses):
        raise ValueError(f"{label} would lose the causes; apply {construction.__name__} to each of the parts instead.")
    members = {"_base_family": family, "formula_traits": traits}
    return constructed(label, parent, declarations(family) | added, (construction, family), members)


def constructed(
    label: str, parent: Any, parameters: Mapping[str, Declaration], recipe: tuple[Any, ...], members: Mapping[str, Any]
) -> Any:
    """A subclass of `parent` with these parameters. `recipe` is a function and the arguments that make it again."""
    plain = all(name.isidentifier() and not keyword.iskeyword(name) for name in parameters)
    fields = {name if plain else f"_{i}": one.as_field() for i, (name, one) in enumerate(parameters.items())}

    def reduce(self: Distribution) -> Any:
        # The class has no importable name, so `pickle` is told how to make it again.
        return _rebuild, (recipe if type(self) is family else (_same, type(self)), self.params)

    namespace = {
        **fields,
        "__annotations__": dict.fromkeys(fields, ValuesLike),
        "__doc__": f"{label}. {parent.__doc__}",
        "__module__": parent.__module__,
        "__reduce__": reduce,
    }
    family: Any = types.new_class(label, (parent,), {}, lambda body: body.update(namespace))
    if not plain:
        rename_fields(family, list(parameters))
    for name, member in {**members, "_recipe": recipe}.items():
        setattr(family, name, member)
    return family


def _same(family: type[Distribution]) -> type[Distribution]:
    return family


def _rebuild(recipe: Any, *rest: Any) -> Distribution:
    """A pickle may also hold the construction and its family apart."""
    (construction, *arguments), params = recipe if len(rest) == 1 else (recipe, rest[0]), rest[-1]
    return build(construction(*arguments), **params)
