"""Inference on censored lifetime data, and Monte Carlo studies of its estimators, in JAX."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from jaxlife.distributions.base import Distribution, parameter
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
from jaxlife.distributions.shifted import shifted
from jaxlife.distributions.weibull import Weibull
from jaxlife.inference.fit import Fit, mle, mps
from jaxlife.interface.reading import read_sample
from jaxlife.numerics.status import NoAnswerWarning, Status
from jaxlife.sampling.sample import Sample

__version__ = "0.1.0"
from jaxlife import losses, priors, rules, schemes, targets
from jaxlife.inference.posterior import Posterior, posterior
from jaxlife.inference.removals import removal_mle, removal_posterior
