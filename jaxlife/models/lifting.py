"""A construction on models that have covariates, as the model that makes that construction under any conditions."""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxlife.core.tree import build, leaf_names
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.conditions import Covariates, columns_of, covariate_names, family_within, given, is_model
from jaxlife.distributions.derived import constructed
from jaxlife.distributions.model import Model
from jaxlife.distributions.parameters import base_family, declarations
from jaxlife.models.parts import Parts, name_in_whole, parameters_of, title
from jaxlife.models.regression import Regression, formulas_of, with_formulas

Construction = Callable[[Parts, tuple[str, ...]], Any]


def _name(label: Any, name: str, shared: tuple[str, ...] = ()) -> str:
    return name if label is None else name_in_whole(label, name, shared)


class _Lifted(Model):
    _models: ClassVar[Parts] = ()
    _shared: ClassVar[tuple[str, ...]] = ()
    _whole: ClassVar[Any] = None  # the construction on the families within the models

    def at(self, /, **covariates: Any) -> Distribution:
        """The distribution of the units that have these covariates."""
        values = dict(self.params)
        for label, model in self._models:
            part = build(model, **{name: self.params[_name(label, name, self._shared)] for name in leaf_names(model)})
            values |= {_name(label, name): x for name, x in given(part, columns_of(model, covariates)).params.items()}
        return build(self._whole, **values)

    @classmethod
    def _covariate_names(cls) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for _, model in cls._models for name in covariate_names(model)))

    @classmethod
    def _columns(cls, covariates: Covariates) -> dict[str, Any]:
        return {name: one for _, model in cls._models for name, one in columns_of(model, covariates).items()}


def lifted(construction: Construction, parts: Parts, shared: tuple[str, ...]) -> Any:
    """Regressions give the regression of the construction. A label of None adds nothing to the names."""
    regressions = [issubclass(model, Regression) for _, model in parts if covariate_names(model)]
    if all(regressions):
        formulas: dict[str, Any] = {}
        for label, model in parts:
            for name, formula in formulas_of(model) if issubclass(model, Regression) else ():
                if formulas.setdefault(_name(label, name, shared), formula) != formula:
                    raise ValueError(f"the shared parameter {name!r} has two formulas; give the parts the same one.")
        families = tuple((label, base_family(one) if issubclass(one, Regression) else one) for label, one in parts)
        return with_formulas(construction(families, shared), formulas)
    if any(regressions):
        raise ValueError("a regression cannot be joined with a model of your own; write them all in one model's `at`.")
    within = tuple((label, family_within(model) if is_model(model) else model) for label, model in parts)
    whole = construction(within, ())
    of_parts = {_name(label, name) for label, family in within for name in leaf_names(family)}
    added = {name: declared for name, declared in declarations(whole).items() if name not in of_parts}
    label = whole.__name__.partition("(")[0]
    if parts[0][0] is None:
        name, parameters = f"{label}({parts[0][1].__name__})", declarations(parts[0][1]) | added
    else:
        name, parameters = title(label, parts, shared), parameters_of(parts, shared, **added)
    members = {"_models": parts, "_shared": shared, "_whole": whole}
    return constructed(name, _Lifted, parameters, (construction, parts, shared), members)
