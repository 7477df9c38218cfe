"""How the rest of the package asks a model for the distribution that holds under given conditions.

A family is the model that has no covariates, so these functions take either.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.backend.tracing import evaluating
from jaxlife.core.arrays import cast, default_dtype, float_dtype
from jaxlife.distributions.parameters import UNCHECKED, Parametric, example_of, held_families
from jaxlife.numerics.rows import Columns

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Family
    from jaxlife.distributions.model import Model

Covariates: TypeAlias = Mapping[str, Any]  # by name: an array of numbers, or `Labels`

CAUSE = " cause"  # the column that holds each row's position among the causes of a family


class Conditional:
    """What the engine calls on a model. A regression replaces those that read covariates."""

    _within: ClassVar[Family]  # the family of the distributions that it gives, once that is known

    @classmethod
    def _writes(cls, method: str) -> bool:
        """Whether the class has a method of its own in place of `Model`'s."""
        raise NotImplementedError

    @classmethod
    def _covariate_names(cls) -> tuple[str, ...]:
        return tuple(name for name, one in _arguments(cls).items() if one.default is one.empty)

    @classmethod
    def _columns(cls, covariates: Covariates) -> dict[str, Any]:
        takes_any = any(one.kind is one.VAR_KEYWORD for one in inspect.signature(cls.at).parameters.values())  # type: ignore[attr-defined]
        return {name: column for name, column in covariates.items() if takes_any or name in _arguments(cls)}

    @classmethod
    def _example_columns(cls, dtype: np.dtype) -> dict[str, Any]:
        return dict.fromkeys(cls._covariate_names(), jnp.ones((), dtype))

    def _given(self, columns: dict[str, Any]) -> Any:
        _require_covariates(type(self), columns)  # type: ignore[arg-type]
        try:
            return type(self).at(self, **columns)  # type: ignore[attr-defined]
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{type(self).__name__}.at is compiled, and is given whole columns; write it with jax.numpy, and "
                "with jnp.where(group == 'A', a, b) in place of if."
            ) from error


def _arguments(model: Any) -> dict[str, inspect.Parameter]:
    _, *others = inspect.signature(model.at).parameters.values()
    return {one.name: one for one in others if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}


def is_model(family: type[Parametric]) -> TypeGuard[type[Model]]:
    return issubclass(family, Conditional)


def has_own_likelihood(family: Family) -> TypeGuard[type[Model]]:
    """Whether a model writes `log_likelihood`, which fits and posteriors then read in place of a lifetime's."""
    return is_model(family) and family._writes("log_likelihood")


def has_lifetimes(family: Family) -> bool:
    """Whether it gives a distribution of lifetimes, which a model that writes only `log_likelihood` does not."""
    return not is_model(family) or family._writes("at")


def covariate_names(family: Family) -> tuple[str, ...]:
    """Those without which it has no distribution."""
    return family._covariate_names() if is_model(family) else ()


def _require_covariates(family: Family, given: Covariates) -> None:
    if missing := [name for name in covariate_names(family) if name not in given]:
        raise ValueError(no_conditions(family, missing, given))


def no_conditions(family: Family, missing: Iterable[str], given: Iterable[str] = ()) -> str:
    conditions = ", ".join(f"{name}=..." for name in covariate_names(family))
    others = f", and is given only {', '.join(map(repr, given))}" if given else ""
    return (
        f"{family.__name__} depends on {' and '.join(map(repr, missing))}{others}. State the conditions: "
        f"model.at({conditions}) for a distribution, jl.targets.At(target, {conditions}) for a target, "
        f"jl.schemes.Stratified(schemes, {conditions}) for a scheme, and covariates= for a sample."
    )


def columns_of(family: Family, covariates: Covariates | None) -> dict[str, Any]:
    """Covariates in the form that `given` reads. Those that the model does not use are left out."""
    if not is_model(family):
        return {}
    _require_covariates(family, covariates or {})
    return family._columns(covariates or {})


def example_columns(family: Family, dtype: np.dtype) -> dict[str, Any]:
    """Those of one arbitrary unit, to trace on."""
    return family._example_columns(dtype) if is_model(family) else {}


def given(model: Any, columns: Columns) -> Any:
    """The distribution for these columns, which is that of a family and not of a further model."""
    if not isinstance(model, Conditional):
        return model
    with evaluating(UNCHECKED):
        dist = model._given({name: column for name, column in (columns or {}).items() if name != CAUSE})
    if not (isinstance(dist, Parametric) and hasattr(dist, "log_tails")):
        raise ValueError(
            f"{type(model).__name__}.at must return a distribution, such as jl.Weibull(shape=..., scale=...), got "
            f"{dist!r}."
        )
    return given(cast(dist, float_dtype(model)), None)


def family_within(family: Family) -> Family:
    """The family of the distributions that a model gives, if it gives any."""
    if not (is_model(family) and has_lifetimes(family)):
        return family
    if "_within" not in vars(family):
        dtype = default_dtype()
        dist = jax.eval_shape(lambda model: given(model, example_columns(family, dtype)), example_of(family, dtype))
        family._within = type(dist)
    return family._within


def families_in(family: Family) -> Iterator[Family]:
    """A family or a model, and all those that it is made of."""
    yield family
    inner = list(held_families(family).values())
    if has_lifetimes(family) and (within := family_within(family)) is not family and within not in inner:
        inner.append(within)
    for one in inner:
        yield from families_in(one)
