"""Regression: a family some of whose parameters follow formulas in the covariates."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.core.arrays import Column, Values, default_dtype, float_dtype, library_of
from jaxlife.core.checks import check_choice
from jaxlife.core.lazy import computed
from jaxlife.core.tree import Labelled, build
from jaxlife.data.covariates import as_covariates
from jaxlife.distributions.blocks import Block, Declaration
from jaxlife.distributions.composition import Parts, Recipe, bound, compose, prefix_in, specialise
from jaxlife.distributions.conditions import (
    Covariates,
    columns_of,
    covariate_names,
    families_in,
    family_within,
    given,
    no_conditions,
)
from jaxlife.distributions.distribution import ComposedFamily, Distribution, Family
from jaxlife.distributions.likelihood_defaults import FormulaTraits
from jaxlife.distributions.model import Model
from jaxlife.distributions.parameters import (
    base_family,
    blocks_of,
    check_family,
    declarations,
    needs_data,
    parameter_names,
)
from jaxlife.distributions.support_ends import edges_of, support_of
from jaxlife.models.design_matrices import Design, check_temperatures, design_for
from jaxlife.models.formula import Formula
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import MAX_UNROLLED
from jaxlife.numerics.rows import Rows

Formulas = tuple[tuple[str, Formula], ...]  # each beside the parameter that follows it


class Regression(Model):
    """Each parameter that has a formula is a linear predictor, mapped onto that parameter's range.

    A parameter's columns are a matrix, or in a small model a tuple of vectors without the intercept's. Its offset,
    if it has one, is a further column beside them.

    Attributes:
        parameters: for each parameter of the family, its value, or the array of its formula's coefficients.
    """

    parameters: Labelled

    _formulas: ClassVar[Formulas] = ()
    _designs: ClassVar[Mapping[str, Design]] = {}  # empty until the covariates are known
    formula_traits = FormulaTraits()  # type: ignore[assignment]

    def at(self, /, **covariates: Any) -> Distribution:
        """The distribution of the units that have these covariates, which may be arrays."""
        return given(self, columns_of(type(self), as_covariates(covariates, float_dtype(self))))

    @classmethod
    def for_covariates(cls, /, **covariates: Any) -> ComposedFamily:
        """The model with its coefficients settled by these values, as a fit to one unit at each would settle them."""
        return bound(_regression(base_family(cls), cls._formulas, ()), as_covariates(covariates, default_dtype()))

    @computed
    def coefficients(self) -> dict[str, Values]:
        """For each parameter that follows a formula, the array of its coefficients."""
        return {name: self.parameters[name] for name in self._designs}

    @computed
    def support(self) -> Any:  # type: ignore[override]
        family = base_family(type(self))
        if not edges_of(family).moving.isdisjoint(dict(self._formulas)):
            return 0.0, math.inf
        return support_of(build(family, **(self.parameters | dict.fromkeys(dict(self._formulas), 0.5)))).ends

    @classmethod
    def _resolve(cls, named: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        model, named = super()._resolve(named)
        if not cls._designs and any("[" in name for name in named.keys() - set(parameter_names(model))):
            example = ", ".join(f"{name}=[...]" for name in covariate_names(cls))
            raise ValueError(f"the levels of a category are not known yet; call model.for_covariates({example}) first.")
        return model, named

    @classmethod
    def _bound(cls, covariates: Covariates | None, counts: Column | None) -> Family:
        if covariates is not None or not cls._designs:
            check_units(cls, covariates)
        if cls._designs:
            return cls
        if covariates is not None and (missing := [name for name in covariate_names(cls) if name not in covariates]):
            raise ValueError(no_conditions(cls, missing, covariates))
        designs = tuple(design_for(formula, covariates, counts) for _, formula in cls._formulas)
        return _regression(base_family(cls), cls._formulas, designs)

    @classmethod
    def _lift(cls, generic: Any, parts: Parts, shared: tuple[str, ...]) -> Any:
        """A mixture of regressions, say, is the regression of a mixture, whose search knows its design."""
        models = {label: model for label, model in parts if covariate_names(model)}
        regressions = {label: model for label, model in models.items() if issubclass(model, Regression)}
        if len(regressions) < len(models) or len({bool(model._designs) for model in models.values()}) > 1:
            return super()._lift(generic, parts, shared)
        family = compose(generic, tuple((k, base_family(one) if k in models else one) for k, one in parts), shared)
        found: dict[str, tuple[Formula, Design | None]] = {}
        for label, model in models.items():
            for name, formula in model._formulas:
                whole = name if name in shared else prefix_in(generic, label) + name
                if found.setdefault(whole, (formula, model._designs.get(name)))[0] != formula:
                    raise ValueError(f"the shared parameter {name!r} has two formulas; give the parts the same one.")
        names = [name for name in parameter_names(family) if name in found]
        designs = tuple(design for name in names if (design := found[name][1]))
        return _regression(family, tuple((name, found[name][0]) for name in names), designs)

    @classmethod
    def _covariate_names(cls) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for _, formula in cls._formulas for name in formula.variables))

    @classmethod
    def _columns(cls, covariates: Covariates) -> dict[str, Any]:
        used = {name: covariates[name] for name in cls._covariate_names()}
        dtype = float_dtype(used)
        columns = {name: cls._arranged(one, used, dtype) for name, one in cls._designs.items()}
        return columns | {
            _offset_key(name): one.offset(used, dtype) for name, one in cls._designs.items() if one.formula.offsets
        }

    @classmethod
    def _arranged(cls, design: Design, covariates: Covariates, dtype: np.dtype) -> Values | tuple[Values, ...]:
        if is_small(cls):
            return tuple(design.columns(covariates, dtype)[design.has_intercept :])
        return design.matrix(covariates, dtype)

    @classmethod
    def _example_columns(cls, dtype: np.dtype) -> dict[str, Any]:
        one = jnp.ones((), dtype)
        if is_small(cls):
            return {name: (one,) * (len(design.names) - design.has_intercept) for name, design in cls._designs.items()}
        return {name: jnp.stack([one] * len(design.names), axis=-1) for name, design in cls._designs.items()}

    def _given(self, columns: dict[str, Any]) -> Distribution:
        if not columns.keys() >= self._designs.keys():
            if self._covariate_names():
                raise ValueError(no_conditions(type(self), self._covariate_names()))
            columns = self._columns({})
        predictors = {name: self._predictor(name, columns[name]) for name in self._designs}
        for name, offset in offsets_in(type(self), columns).items():
            predictors[name] += offset
        return from_predictors(type(self), self.parameters | predictors)

    def _predictor(self, name: str, columns: Values | tuple[Values, ...]) -> Values:
        if not isinstance(columns, tuple):
            return jnp.vecdot(columns, self.parameters[name], precision=lax.Precision.HIGHEST)
        coefficients = list(jnp.unstack(self.parameters[name], axis=-1))
        intercept = coefficients[: self._designs[name].has_intercept]
        terms = [b * x for b, x in zip(coefficients[len(intercept) :], columns, strict=True)]
        return functools.reduce(jnp.add, intercept + terms)


class WithFunctions(Regression):
    """Its formulas call a user's functions. Having an `at` of its own, it is watched for a change in them."""

    at = Regression.at


def is_small(model: type[Regression]) -> bool:
    return len(parameter_names(model)) <= MAX_UNROLLED


def designs_of(model: type[Regression]) -> Mapping[str, Design]:
    return model._designs


def design_matrix(model: type[Regression], name: str, rows: Rows) -> Values:
    """A parameter's, for some rows of a sample."""
    if not isinstance(columns := rows.columns[name], tuple):  # type: ignore[index]
        return columns
    xp = library_of(rows.counts, *columns)
    return xp.stack([xp.ones_like(rows.counts)] * model._designs[name].has_intercept + [*columns], axis=1)


def _offset_key(name: str) -> str:
    return f"{name} offset"


def offsets_in(model: type[Regression], columns: Mapping[str, Any] | None) -> dict[str, Values]:
    """By parameter, the offsets among the columns of some rows."""
    return {name: columns[_offset_key(name)] for name in model._designs if columns and _offset_key(name) in columns}


def formulas_of(model: type[Regression]) -> Formulas:
    return model._formulas


def coefficient_names(model: type[Regression], name: str) -> list[str]:
    return [f"{name}.{column}" for column in model._designs[name].names]


def link_of(model: type[Regression], name: str) -> Bounds:
    """The map from a parameter's linear predictor onto its range."""
    return Bounds.between(*declarations(base_family(model))[name])


def from_predictors(model: type[Regression], values: Mapping[str, Values]) -> Distribution:
    """The distribution with these values of the linear predictors, and of the other parameters."""
    linked = {name: link_of(model, name).constrain(values[name]) for name in model._designs}
    return build(base_family(model), **{**values, **linked})


def regression(family: type[Distribution], /, **formulas: str) -> ComposedFamily:
    """The model in which some parameters of a family follow formulas in the covariates.

    A positive parameter has a log link, a real one none, and a bounded one a logit. Coefficients are named as in
    `"scale.Intercept"` and `"scale.stage[T.II]"`.

    Args:
        family: a class of distributions, of your own or composed.
        formulas: by parameter, the right-hand side of one of formulaic's formulas. It may call your own functions;
            `offset(x)`, a term without a coefficient; and `arrhenius(temperature, unit)`, which is 11604.518 / kelvins,
            with the unit "C" (the default), "K" or "F".

    >>> sample = jl.Sample([70.0, 90.0, 5.0, 15.0], covariates={"volts": [100, 100, 200, 200]})
    >>> round(float(jl.mle(jl.regression(jl.Exponential, rate="log(volts)"), sample).params["rate.log(volts)"]), 9)
    3.0
    """
    check_family(family)
    if covariate_names(family):
        raise ValueError(
            f"{family.__name__} has covariates already; give all the formulas in one call, or in its `at`."
        )
    if not formulas:
        raise ValueError(
            f"there is no formula; give one by its parameter's name, as in {parameter_names(family)[-1]}='x'."
        )
    for name in formulas:
        check_choice(f"{family.__name__} parameter", name, blocks_of(family))
        if blocks_of(family)[name].shape:
            raise ValueError(f"{name} is an array, and a formula gives one number; write a jl.Model that computes it.")
    caller: Any = inspect.currentframe().f_back  # type: ignore[union-attr]
    namespace = {**caller.f_globals, **caller.f_locals}
    return with_formulas(family, {name: Formula.of(text, namespace) for name, text in formulas.items()})


def with_formulas(family: Family, formulas: Mapping[str, Formula]) -> type[Regression]:
    model = _regression(
        family, tuple((name, formulas[name]) for name in parameter_names(family) if name in formulas), ()
    )
    return model if covariate_names(model) else bound(model, None)


def in_version(model: type[Regression], version: int) -> type[Regression]:
    """The regression whose transforms have the meaning that they had in this version of the formulas."""
    formulas = tuple((name, formula._replace(version=version)) for name, formula in model._formulas)
    designs = tuple(
        dataclasses.replace(design, formula=dict(formulas)[name]) for name, design in model._designs.items()
    )
    return _regression(base_family(model), formulas, designs)


@functools.lru_cache(maxsize=1024)
def _regression(family: Family, formulas: Formulas, designs: tuple[Design, ...]) -> type[Regression]:
    settled = dict(zip(dict(formulas), designs, strict=bool(designs)))
    blocks = Labelled(blocks_of(family) if designs else {})
    for name, design in settled.items():
        blocks[name] = Block(name, Declaration(-math.inf), (len(design.names),), tuple(design.names))
    members = {
        "_formulas": formulas,
        "_designs": settled,
        "_needs_data": not designs,
        "_within": family_within(family),
        "formula_traits": family.formula_traits,
    }
    label = f"{family.__name__}({', '.join(f'{name} ~ {formula.text}' for name, formula in formulas)})"
    parent = WithFunctions if any(formula.functions for _, formula in formulas) else Regression
    recipe = Recipe(_regression, (family, formulas, designs))
    return specialise(parent, label, {"parameters": blocks}, (("base", family),), recipe, members)


def check_units(model: Family, covariates: Covariates | None) -> None:
    """Refuse covariates whose unit a regression may mistake."""
    for inner in families_in(model) if not needs_data(model) else [model]:
        for _, formula in inner._formulas if issubclass(inner, Regression) else ():
            check_temperatures(formula, covariates)
