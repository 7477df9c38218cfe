"""Inference from one sample: likelihood, spacings, fits, posteriors, intervals and goodness of fit."""
