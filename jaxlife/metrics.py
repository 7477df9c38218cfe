"""What a study can measure besides errors: intervals, and the acceptance of a fit."""

from jaxlife.simulation.metrics import Coverage, KSAcceptance, Width

__all__ = ["Coverage", "KSAcceptance", "Width"]
