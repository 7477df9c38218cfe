"""Censoring schemes. Each has `draw(key, distribution)`, which simulates one life test."""

from jaxlife.schemes.binomial import BinomialRemovals
from jaxlife.schemes.independent import RandomCensoring
from jaxlife.schemes.inspected import ProgressiveInterval, ProgressiveTypeI
from jaxlife.schemes.progressive import Complete, FirstFailure, Progressive, TypeII
from jaxlife.schemes.scheme import Scheme
from jaxlife.schemes.stratified import Stratified
from jaxlife.schemes.timed import (
    AdaptiveProgressive,
    GeneralizedProgressiveHybrid,
    HybridI,
    HybridII,
    ImprovedAdaptive,
    ProgressiveHybrid,
    TypeI,
    UnifiedHybrid,
)

__all__ = [
    "AdaptiveProgressive",
    "BinomialRemovals",
    "Complete",
    "FirstFailure",
    "GeneralizedProgressiveHybrid",
    "HybridI",
    "HybridII",
    "ImprovedAdaptive",
    "Progressive",
    "ProgressiveHybrid",
    "ProgressiveInterval",
    "ProgressiveTypeI",
    "RandomCensoring",
    "Scheme",
    "Stratified",
    "TypeI",
    "TypeII",
    "UnifiedHybrid",
]
