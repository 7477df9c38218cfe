"""Loss functions. Each is called as `loss(estimate, truth)` and knows its own Bayes estimate."""

from jaxlife.decision.losses import (
    Absolute,
    Entropy,
    GeneralEntropy,
    Linex,
    Loss,
    Precautionary,
    RelativeSquared,
    Squared,
    SquaredLog,
)

__all__ = [
    "Absolute",
    "Entropy",
    "GeneralEntropy",
    "Linex",
    "Loss",
    "Precautionary",
    "RelativeSquared",
    "Squared",
    "SquaredLog",
]
