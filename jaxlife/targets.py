"""Numbers to estimate. A parameter's name, or any function of a distribution, is a target too."""

from jaxlife.decision.targets import Hazard, MeanLife, Quantile, Reliability, Target

__all__ = ["Hazard", "MeanLife", "Quantile", "Reliability", "Target"]
