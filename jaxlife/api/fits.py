"""Families, models, samples and fits."""

# ruff: noqa: F401
from jaxlife.core.status import NoAnswerWarning, Status
from jaxlife.data.reading import read_sample
from jaxlife.data.sample import Sample
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.burr import BurrXII
from jaxlife.distributions.exponential import Exponential
from jaxlife.distributions.exponentiated import (
    ExponentiatedExponential,
    ExponentiatedGamma,
    ExponentiatedWeibull,
    exponentiated,
)
from jaxlife.distributions.gamma import Gamma
from jaxlife.distributions.gompertz import Gompertz
from jaxlife.distributions.inverse_weibull import InverseWeibull
from jaxlife.distributions.loglogistic import LogLogistic
from jaxlife.distributions.lognormal import LogNormal
from jaxlife.distributions.model import Model
from jaxlife.distributions.parameters import parameter
from jaxlife.distributions.shifted import shifted
from jaxlife.distributions.weibull import Weibull
from jaxlife.inference.diagnostics.compare import compare
from jaxlife.inference.fit import Fit, mle, mps
from jaxlife.models.competing import competing
from jaxlife.models.cure import cured
from jaxlife.models.exposure import cumulative_exposure
from jaxlife.models.mixture import mixture
from jaxlife.models.regression import regression
from jaxlife.models.strength import stress_strength

__all__ = sorted(name for name in globals() if not name.startswith("_"))
