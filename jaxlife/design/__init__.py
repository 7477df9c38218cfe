"""Tuning priors and planning life tests by gradient."""

from jaxlife.design.expectations import expected_duration, fisher_information
from jaxlife.design.planning import Plan, best_plan
from jaxlife.design.tuning import Tuning, tune

__all__ = ["Plan", "Tuning", "best_plan", "expected_duration", "fisher_information", "tune"]
