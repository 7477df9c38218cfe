"""Inference on censored lifetime data, and Monte Carlo studies of its estimators, in JAX."""

import importlib as _importlib
import os as _os
import typing as _typing

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from jaxlife import estimators, losses, metrics, priors, rules, schemes, targets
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
from jaxlife.inference.compare import compare
from jaxlife.inference.fit import Fit, mle, mps
from jaxlife.inference.goodness import goodness_of_fit
from jaxlife.inference.ks import ks_test
from jaxlife.inference.posterior import Posterior, posterior
from jaxlife.inference.removals import removal_mle, removal_posterior
from jaxlife.interface.reading import read_sample
from jaxlife.numerics.status import NoAnswerWarning, Status
from jaxlife.sampling.sample import Sample
from jaxlife.simulation.result import Result
from jaxlife.simulation.risk import risk
from jaxlife.simulation.simulate import simulate, sweep
from jaxlife.simulation.study import Study

if _typing.TYPE_CHECKING:
    from jaxlife import design, plots

__version__ = "0.1.0"

__all__ = [
    "BurrXII",
    "Distribution",
    "Exponential",
    "ExponentiatedExponential",
    "ExponentiatedGamma",
    "ExponentiatedWeibull",
    "Fit",
    "Gamma",
    "Gompertz",
    "InverseWeibull",
    "LogLogistic",
    "LogNormal",
    "NoAnswerWarning",
    "Posterior",
    "Result",
    "Sample",
    "Status",
    "Study",
    "Weibull",
    "compare",
    "design",
    "estimators",
    "exponentiated",
    "goodness_of_fit",
    "ks_test",
    "losses",
    "metrics",
    "mle",
    "mps",
    "parameter",
    "plots",
    "posterior",
    "priors",
    "read_sample",
    "removal_mle",
    "removal_posterior",
    "risk",
    "rules",
    "schemes",
    "shifted",
    "simulate",
    "sweep",
    "targets",
]


def __getattr__(name: str) -> _typing.Any:
    # These two import optax and Matplotlib, which most programs never need.
    if name in ("design", "plots"):
        return _importlib.import_module(f"jaxlife.{name}")
    raise AttributeError(f"module 'jaxlife' has no attribute {name!r}")
