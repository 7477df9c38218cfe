"""The estimators that a study compares."""

from jaxlife.simulation.estimators import MLE, MPS, Bayes, Estimator, MarginalMode

__all__ = ["MLE", "MPS", "Bayes", "Estimator", "MarginalMode"]
