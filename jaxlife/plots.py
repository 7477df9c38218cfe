"""Plots of data, fits and posteriors. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from jaxlife.reporting.plots import hazard, posterior, probability, survival, total_time_on_test

__all__ = ["hazard", "posterior", "probability", "survival", "total_time_on_test"]
