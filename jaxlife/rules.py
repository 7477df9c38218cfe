"""Quadrature rules that can be named in place of the default."""

from jaxlife.inference.bayes.rules import GaussLaguerre

__all__ = ["GaussLaguerre"]
