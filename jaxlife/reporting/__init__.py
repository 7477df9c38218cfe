"""Plots of data, fits and posteriors."""
