"""Rules for a posterior that can be named in place of the default."""

from jaxlife.inference.bayes.rules import GaussLaguerre, Lindley, TierneyKadane

__all__ = ["GaussLaguerre", "Lindley", "TierneyKadane"]
