"""The estimators that a study compares."""

from jaxlife.simulation.estimation_methods import (
    MLE,
    MPS,
    Bayes,
    Estimator,
    MarginalMode,
    MinimumDistance,
    RankRegression,
)

__all__ = ["MLE", "MPS", "Bayes", "Estimator", "MarginalMode", "MinimumDistance", "RankRegression"]
