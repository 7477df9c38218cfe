"""Validation of the priors that a caller gives."""

from collections.abc import Iterable, Mapping

from jaxlife.core.arrays import is_concrete
from jaxlife.core.checks import check_choice
from jaxlife.distributions.parameters import Declaration, Parametric, declarations, element_names, parameter_shapes
from jaxlife.priors import Joint, Prior, by_name, prior_support, priors_for


def check_priors(family: type[Parametric], prior: object, free: Iterable[str], extra: Iterable[str] = ()) -> None:
    """Require one prior for each free parameter, with mass in the parameter's range. `extra` names are allowed."""
    free, declared = tuple(free), declarations(family)
    owners = {element: name for name in parameter_shapes(family) for element in element_names(family, name)}
    examples = {owners[name]: _example_prior(declared[name]) for name in free}
    example = "{" + ", ".join(f"{name!r}: jl.priors.{one}" for name, one in examples.items()) + "}"
    if not isinstance(prior, Mapping):
        raise ValueError(f"prior must be a dict by parameter name, such as {example}, got {prior!r}.")
    given, names = by_name(prior), [*parameter_shapes(family), *declared]
    for name, one in given.items():
        check_choice(f"{family.__name__} parameter", name, dict.fromkeys((*names, *extra)))
        if isinstance(one, Joint) and len({other in names for other in one.names}) > 1:
            raise ValueError(f"a joint prior cannot span the lifetimes and the scheme, as that of {one.names} does.")
        if name in names and set(free).isdisjoint(element_names(family, name)):
            raise ValueError(f"{name} is fixed and also has a prior; remove one of the two.")
        if isinstance(whole := given.get(owners.get(name, name)), Joint) and name not in whole.names:
            raise ValueError(f"{name} has two priors, since that of {whole.names} covers it; keep it under one key.")
    for name, one in (given := priors_for(family, given, free)).items():
        _check_overlap(name, one, declared[name].low, declared[name].high)
    if missing := [name for name in free if name not in given]:
        raise ValueError(f"there is no prior for {' or '.join(missing)}; add one, as in {example}, or fix the value.")


def _example_prior(declared: Declaration) -> str:
    return "Normal(0.0, 10.0)" if declared.low < 0 else "Beta(1.0, 1.0)" if declared.high == 1 else "Gamma(1.0, 1.0)"


def _check_overlap(name: str, prior: Prior, low: float, high: float) -> None:
    """Require a prior that has mass in a parameter's range."""
    start, end = prior_support(prior).ends
    if is_concrete(start, end) and not (start < high and end > low):
        raise ValueError(f"the prior {prior!r} has no mass where {name} lies, in ({low:g}, {high:g}); move it.")
