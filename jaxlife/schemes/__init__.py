"""Censoring schemes. Each has `draw(key, distribution)`, which simulates one life test."""

from jaxlife.schemes.base import Scheme
from jaxlife.schemes.binomial import BinomialRemovals
from jaxlife.schemes.progressive import Complete, Progressive, TypeII
from jaxlife.schemes.timed import AdaptiveProgressive, HybridI, HybridII, ProgressiveHybrid, TypeI

__all__ = [
    "AdaptiveProgressive",
    "BinomialRemovals",
    "Complete",
    "HybridI",
    "HybridII",
    "Progressive",
    "ProgressiveHybrid",
    "Scheme",
    "TypeI",
    "TypeII",
]
