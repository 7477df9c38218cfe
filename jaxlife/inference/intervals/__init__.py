"""Confidence intervals for any target of a fit."""
