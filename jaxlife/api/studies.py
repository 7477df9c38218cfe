"""Posteriors, further fits, tests of fit and studies."""

# ruff: noqa: F401
from jaxlife.api.loading import load
from jaxlife.inference.bayes.posterior import Posterior, posterior
from jaxlife.inference.bayes.predictive import Predictive
from jaxlife.inference.diagnostics.goodness import goodness_of_fit
from jaxlife.inference.diagnostics.ks import ks_test
from jaxlife.inference.diagnostics.likelihood_ratio import likelihood_ratio
from jaxlife.inference.diagnostics.nonparametric import kaplan_meier
from jaxlife.inference.minimum_distance import minimum_distance, rank_regression
from jaxlife.inference.removals import removal_mle, removal_posterior
from jaxlife.simulation.result import Result
from jaxlife.simulation.risk import risk
from jaxlife.simulation.simulate import simulate, sweep
from jaxlife.simulation.study import Study

__all__ = sorted(name for name in globals() if not name.startswith("_"))
