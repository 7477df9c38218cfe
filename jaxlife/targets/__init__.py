"""Numbers to estimate. A parameter's name, or any function of a distribution, is a target too."""

# ruff: noqa: F401
from jaxlife.targets.conditional import At, valid_anywhere
from jaxlife.targets.future_failure import FutureFailure
from jaxlife.targets.lifetime import Hazard, MeanLife, MeanResidualLife, Quantile, Reliability
from jaxlife.targets.preparation import as_future, as_target, element_of, names_of_targets, ready_to_compile, shape_of
from jaxlife.targets.target import Function, Parameter, Target, TargetLike, one_number, parameter_name, value_of

__all__ = ["At", "FutureFailure", "Hazard", "MeanLife", "MeanResidualLife", "Quantile", "Reliability", "Target"]
