"""Quadrature rules that can be named in place of the default."""

from jaxlife.inference.rules import GaussLaguerre

__all__ = ["GaussLaguerre"]
