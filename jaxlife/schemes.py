"""Censoring schemes. Each has `draw(key, distribution)`, which simulates one life test."""

from jaxlife.sampling.schemes import BinomialRemovals, Complete, Progressive, Scheme, TypeII
from jaxlife.sampling.timed import AdaptiveProgressive, HybridI, HybridII, ProgressiveHybrid, TypeI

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
