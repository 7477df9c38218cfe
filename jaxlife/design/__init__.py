"""Tuning priors and planning life tests by gradient."""

from jaxlife.design.accelerated import AcceleratedPlan, best_accelerated_plan
from jaxlife.design.expectations import expected_duration, fisher_information
from jaxlife.design.planning import Plan, best_plan
from jaxlife.design.tuning import Tuning, tune

__all__ = [
    "AcceleratedPlan",
    "Plan",
    "Tuning",
    "best_accelerated_plan",
    "best_plan",
    "expected_duration",
    "fisher_information",
    "tune",
]
