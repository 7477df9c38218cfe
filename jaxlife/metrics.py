"""What a study can measure besides errors: intervals, and the acceptance of a fit."""

from jaxlife.simulation.performance_measures import Coverage, KSAcceptance, Width

__all__ = ["Coverage", "KSAcceptance", "Width"]
