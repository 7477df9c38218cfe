"""Rules for a posterior that can be named in place of the default."""

from jaxlife.inference.bayes.integration_rules import NUTS, GaussLaguerre, Lindley, Quadrature, TierneyKadane

__all__ = ["NUTS", "GaussLaguerre", "Lindley", "Quadrature", "TierneyKadane"]
