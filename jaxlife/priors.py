"""Priors for one parameter. A prior for several is a dict of them by name."""

from jaxlife.decision.priors import Beta, Gamma, LogNormal, Normal, Prior, Reciprocal, Uniform

__all__ = ["Beta", "Gamma", "LogNormal", "Normal", "Prior", "Reciprocal", "Uniform"]
