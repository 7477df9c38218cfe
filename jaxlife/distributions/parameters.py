"""Classes whose fields are named parameters, and which of those are known."""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import numpy as np

from jaxlife.backend.tracing import is_evaluating
from jaxlife.core.checks import as_numbers, check_choice, check_range, check_scalar
from jaxlife.core.interface import Interface, is_complete
from jaxlife.core.tree import assign, build, leaf_names

P = TypeVar("P", bound="Parametric")

UNCHECKED = "unchecked parameters"  # the engine is building a distribution, as from estimates that are NaN


class Declaration(NamedTuple):
    """The open range of a parameter."""

    low: float = 0.0
    high: float = math.inf

    def as_field(self) -> Any:
        return dataclasses.field(metadata={"declaration": self})


def parameter(*, low: float = 0.0, high: float = math.inf) -> Any:
    """Declare the open range of a parameter that is not simply positive.

    In the body of a family, `mu: float = jl.parameter(low=-math.inf)` is any real number, and
    `weight: float = jl.parameter(high=1)` lies between 0 and 1.
    """
    if not low < high:
        raise ValueError(f"a parameter's range needs low < high, got low={low!r} and high={high!r}.")
    return Declaration(float(low), float(high)).as_field()


class _ByName(type):
    """Turns a misspelt or missing parameter into an error that lists the right ones."""

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """For `help`, notebooks and the reference, which would otherwise show that of `__call__`."""
        _, *parameters = inspect.signature(cls.__init__).parameters.values()
        return inspect.Signature(parameters)

    def __call__(cls: Any, /, *positional: Any, **named: Any) -> Any:
        if (complete := cls._with_parameters(named)) is not cls:
            return complete(*positional, **named)
        names = leaf_names(cls)
        example = f"{cls.__name__}({', '.join(f'{name}=...' for name in names)})"
        if not all(map(str.isidentifier, names)):
            example = f"model(**{{{', '.join(f'{name!r}: ...' for name in names)}}})"
        if positional:
            raise ValueError(f"parameters are given by name; write {example}.")
        for name in named:
            check_choice(f"{cls.__name__} parameter", name, names)
        optional = {field.name for field in dataclasses.fields(cls) if field.default is not dataclasses.MISSING}
        if missing := [name for name in names if name not in named and name not in optional]:
            raise ValueError(f"{cls.__name__} needs a value for {' and '.join(missing)}; write {example}.")
        return super().__call__(**named)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(parameter,))
class Parametric(Interface, metaclass=_ByName):
    """A pytree whose leaves are parameters. The class is a family, and an instance is one member of it.

    An instance that has None for some parameters is a *template*: those are free, and the others are known.
    """

    _named_numbers = True
    _base_family: ClassVar[Any] = None  # the family from which this one is constructed, if any
    _part_families: ClassVar[Mapping[str, Any]] = {}  # the same by label, if there are several
    _needs_data: ClassVar[bool] = False  # whether its parameters are known only once its covariates are

    @classmethod
    def _with_parameters(cls, named: Mapping[str, Any]) -> Any:
        """The class of the instance that has these values."""
        return cls

    @classmethod
    def _unfinished(cls) -> str | None:
        """What the class lacks, beyond a formula and parameters."""
        return None

    def __post_init__(self) -> None:
        check_family(type(self))
        if is_evaluating(UNCHECKED):
            return
        for name, declared in declarations(type(self)).items():
            value = self.params[name]
            if isinstance(value, list | tuple):
                assign(self, **{name: as_numbers(name, value)})
            check_range(name, value, declared.low, declared.high)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters by name."""
        return {name: self.__dict__[name] for name in leaf_names(type(self))}


def declarations(family: type[Parametric]) -> dict[str, Declaration]:
    fields = dataclasses.fields(family)  # type: ignore[arg-type]
    return {field.name: field.metadata.get("declaration", Declaration()) for field in fields}


def base_family(family: type[Parametric]) -> Any:
    return family._base_family


def part_families(family: type[Parametric]) -> Mapping[str, Any]:
    return family._part_families


def needs_data(family: type[Parametric]) -> bool:
    return family._needs_data


def example_of(family: type[P], dtype: Any) -> P:
    """An instance with the right shapes and types, to trace on."""
    return build(family, **{name: np.ones((), dtype) for name in leaf_names(family)})


def template_of(family: type[P], fixed: Mapping[str, Any]) -> P:
    return build(family, **{name: fixed.get(name) for name in leaf_names(family)})


def free_in(template: Parametric) -> tuple[str, ...]:
    return tuple(name for name, value in template.params.items() if value is None)


def fixed_in(template: Parametric) -> dict[str, Any]:
    return {name: value for name, value in template.params.items() if value is not None}


def check_family(family: Any) -> None:
    """Require a class of distributions, such as `jl.Weibull`."""
    if isinstance(family, Parametric):
        name = type(family).__name__
        raise ValueError(f"family must be a class, got an instance; pass {name} itself, and known values as fixed=.")
    if not (isinstance(family, type) and issubclass(family, Parametric)):
        raise ValueError(f"family must be a subclass of jl.Distribution, such as jl.Weibull, got {family!r}.")
    if reason := family._unfinished():
        raise ValueError(reason)
    if not is_complete(family):
        raise ValueError(f"{family.__name__} has no formula; give it a method logsf(self, x) or logcdf(self, x).")
    if not leaf_names(family) and not needs_data(family):
        raise ValueError(f"{family.__name__} has no parameters; annotate them in its body, as in `rate: float`.")


def free_parameters(family: type[Parametric], fixed: Any) -> tuple[str, ...]:
    """Check a family and its known values, and name the parameters that are left."""
    check_family(family)
    declared = declarations(family)
    if not isinstance(fixed, Mapping):
        raise ValueError(f"fixed must map names to known values, as in {{{[*declared][-1]!r}: 1.0}}, got {fixed!r}.")
    for name, value in fixed.items():
        check_choice(f"{family.__name__} parameter", name, declared)
        check_scalar(f"the fixed {name}", value, *declared[name])
    free = tuple(name for name in declared if name not in fixed)
    if not free:
        raise ValueError(f"every parameter of {family.__name__} is fixed; leave at least one to estimate.")
    return free
