"""Plots of data, fits and posteriors. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from jaxlife.reporting.distribution_plots import density, hazard, posterior, probability, survival, total_time_on_test
from jaxlife.reporting.model_plots import cumulative_incidence, life_stress, residuals

__all__ = [
    "cumulative_incidence",
    "density",
    "hazard",
    "life_stress",
    "posterior",
    "probability",
    "residuals",
    "survival",
    "total_time_on_test",
]
