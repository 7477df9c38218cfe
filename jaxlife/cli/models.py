"""The model that `--formula` and `--cause` make of a family, and the conditions of `--at`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jaxlife as jl
from jaxlife.core.checks import check_choice
from jaxlife.core.labels import Labels
from jaxlife.data.sample import causes_of, covariates_of
from jaxlife.distributions.parameters import parameter_names
from jaxlife.models.formula import Formula
from jaxlife.models.model_columns import model_for
from jaxlife.models.regression import with_formulas

_OF_TIME = ("scale", "mu", "rate")  # the parameter that a formula is for, if it names none


def family_named(names: Sequence[str]) -> type[jl.Distribution]:
    family = getattr(jl, names[0])
    for construction in names[1:]:
        family = getattr(jl, construction)(family)
    return family


def variables(options: Namespace) -> list[str]:
    """The columns that the formulas read."""
    return list(dict.fromkeys(name for _, text in options.formula for name in Formula.of(text, {}).variables))


def model_named(names: Sequence[str], options: Namespace, sample: jl.Sample) -> Any:
    """Each cause has the family. A formula for one of its parameters holds for every cause."""
    whole = family = family_named(names)
    labels: Sequence[Any] = ()
    if (causes := causes_of(sample)) is not None:
        if len(labels := causes.levels) < 2:
            raise ValueError(f"--cause needs at least two causes, and the failures have {list(labels)}; leave it out.")
        whole = jl.competing(dict.fromkeys(labels, family))
    formulas = {}
    for name, text in options.formula:
        name = name or next(one for one in _OF_TIME if one in parameter_names(family))
        check_choice(
            f"{family.__name__} parameter", name, dict.fromkeys((*parameter_names(family), *parameter_names(whole)))
        )
        for one in [name] if name in parameter_names(whole) else [f"{label}_{name}" for label in labels]:
            if one in formulas:
                raise ValueError(f"--formula is given twice for {one}; join the terms with +.")
            formulas[one] = Formula.of(text, {})
    return model_for(with_formulas(whole, formulas), sample) if formulas else whole


def by_parameter(flag: str, pairs: Sequence[tuple[str, Any]], model: Any) -> dict[str, Any]:
    """Options under the names of the model's parameters, whatever their capitals."""
    known, found = {name.lower(): name for name in parameter_names(model)}, {}
    for name, value in pairs:
        name = name if name in parameter_names(model) else known.get(name.lower(), name.lower())
        if name in found:
            raise ValueError(f"{flag} gives {name} more than once; keep one.")
        found[name] = value
    return found


def conditions(options: Namespace, sample: jl.Sample) -> dict[str, Any] | None:
    """Those of `--at`, each of the kind that its column has."""
    names, found = variables(options), dict[str, Any]()
    if options.at and not names:
        raise ValueError("--at gives the conditions of a model; add --formula, or leave it out.")
    for name, text in options.at:
        check_choice("covariate", name, names)
        try:
            found[name] = text if isinstance(covariates_of(sample)[name], Labels) else float(text)
        except ValueError:
            raise ValueError(f"{name} is a number, but --at gives {text!r}; correct it.") from None
    wanted = (
        options.at
        or getattr(options, "reliability", ())
        or getattr(options, "b_life", ())
        or getattr(options, "mean", ())
    )
    if wanted and (missing := [name for name in names if name not in found]):
        raise ValueError(f"the life depends on {missing[0]}; give its value in use, as in --at {missing[0]}=VALUE.")
    return found or None
