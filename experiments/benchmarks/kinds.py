"""Each kind of program: a study for every scheme, estimator, interval and model, gradients, and single fits."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxlife as jl
from experiments.benchmarks import studies
from jaxlife import estimators, losses, priors, schemes
from jaxlife.core.tree import replace
from jaxlife.distributions.parameters import parameter_names

_PLAN, _TIMES, _SHARES = [2, 0, 1] * 4, [0.5, 1, 2], [0.2, 0.2, 1]
SCHEMES = [
    schemes.Complete(100),
    schemes.TypeI(20, 1.0),
    schemes.TypeII(20, 16),
    schemes.Progressive(_PLAN),
    schemes.BinomialRemovals(20, 12, 0.3),
    schemes.HybridI(20, 16, 1.0),
    schemes.HybridII(20, 16, 1.0),
    schemes.ProgressiveHybrid(_PLAN, 1.0),
    schemes.AdaptiveProgressive(_PLAN, 1.0),
    schemes.GeneralizedProgressiveHybrid(_PLAN, 4, 1.0),
    schemes.ImprovedAdaptive(_PLAN, 0.5, 1.0),
    schemes.FirstFailure(_PLAN, 2),
    schemes.UnifiedHybrid(20, 8, 16, 0.5, 1.0),
    schemes.RandomCensoring(20, jl.Exponential(rate=1.0)),
    schemes.ProgressiveTypeI(20, _TIMES, _SHARES),
    schemes.ProgressiveInterval(20, _TIMES, _SHARES),
]
_MLE = {"mle": estimators.MLE()}
_PRIOR = {"shape": priors.Gamma(2.0, 1.0), "scale": priors.Gamma(2.0, 2.0)}


class Lindley(jl.Distribution):
    rate: float

    def pdf(self, x: float) -> float:
        return self.rate**2 / (1 + self.rate) * (1 + x) * jnp.exp(-self.rate * x)


class PowerLaw(jl.Model):
    intercept: float = jl.parameter(low=-math.inf)
    exponent: float
    shape: float

    def at(self, volts: float) -> jl.Distribution:
        return jl.Weibull(shape=self.shape, scale=jnp.exp(self.intercept) * volts**-self.exponent)


def _weibull(estimator: estimators.Estimator, *methods: str, **options: object) -> jl.Study:
    metrics = {method: jl.metrics.Coverage(method=method) for method in methods}
    return jl.Study(jl.Weibull(shape=2.0, scale=1.0), SCHEMES[2], {"it": estimator}, metrics=metrics, **options)


def _bayes(rule: object = None) -> estimators.Estimator:
    return estimators.Bayes(_PRIOR, losses.Squared(), rule)


def mean_life() -> jl.Study:
    """An integral at each node of a grid: the most memory that a replication needs."""
    truth = jl.ExponentiatedWeibull(shape=2.0, power=0.5, scale=1.0)
    # If the shape could near zero, the mean life would have no posterior mean.
    bayes = estimators.Bayes({"shape": priors.Uniform(0.5, 8.0), "power": priors.Gamma(4.0, 2.0)}, losses.Squared())
    return jl.Study(truth, SCHEMES[2], {"bayes": bayes}, {"mean": jl.targets.MeanLife()}, fixed=["scale"])


def _regression() -> jl.Study:
    model = jl.regression(jl.Weibull, scale="x + I(x**2)", shape="x").for_covariates(x=[1, 2])
    return jl.Study(
        model(**dict.fromkeys(parameter_names(model), 0.1)), schemes.Stratified(SCHEMES[1], x=[1, 2, 3]), _MLE
    )


def _mle_of(truth: jl.Distribution, scheme: schemes.Scheme = SCHEMES[1], **options: object) -> jl.Study:
    return jl.Study(truth, scheme, _MLE, **options)


STUDIES: dict[str, Callable[[], jl.Study]] = {
    "paper 4": studies.paper4,
    "paper 5": studies.paper5,
    "a user's table": studies.power_lindley_table,
    "Bayes mean life": mean_life,
    "MLE, Wald": lambda: _weibull(estimators.MLE(), "wald"),
    "MLE, profile": lambda: _weibull(estimators.MLE(), "profile"),
    "MLE, bootstrap": lambda: _weibull(estimators.MLE(), "bootstrap", "percentile"),
    "MLE, test of fit": lambda: _mle_of(
        jl.Weibull(shape=2.0, scale=1.0), SCHEMES[0], metrics={"ks": jl.metrics.KSAcceptance()}
    ),
    "MLE, prediction": lambda: _weibull(estimators.MLE(), "equal", targets={"y": jl.targets.FutureFailure()}),
    "MPS": lambda: _weibull(estimators.MPS()),
    "minimum distance": lambda: _weibull(estimators.MinimumDistance("weighted_least_squares"), "wald"),
    "rank regression": lambda: _weibull(estimators.RankRegression()),
    "Bayes, HPD": lambda: _weibull(_bayes(), "hpd"),
    "Bayes, prediction": lambda: _weibull(_bayes(), targets={"y": jl.targets.FutureFailure()}),
    "Gauss-Laguerre": lambda: _weibull(_bayes(jl.rules.GaussLaguerre(16))),
    "Lindley's rule": lambda: _weibull(_bayes(jl.rules.Lindley())),
    "Tierney-Kadane": lambda: _weibull(_bayes(jl.rules.TierneyKadane())),
    "NUTS": lambda: _weibull(_bayes(jl.rules.NUTS())),
    "gamma": lambda: _mle_of(jl.Gamma(shape=2.0, rate=2.0)),
    "lognormal": lambda: _mle_of(jl.LogNormal(mu=0.0, sigma=1.0)),
    "three parameters": lambda: _mle_of(jl.ExponentiatedWeibull(shape=2.0, power=0.5, scale=1.0)),
    "a user's density": lambda: _mle_of(Lindley(rate=1.0)),
    "accelerated test": studies.accelerated,
    "a user's model": lambda: _mle_of(
        PowerLaw(intercept=1.0, exponent=2.0, shape=2.0), schemes.Stratified(SCHEMES[1], volts=[1, 2, 3])
    ),
    "five coefficients": _regression,
    "competing causes": lambda: _mle_of(
        jl.competing({"a": jl.Weibull, "b": jl.Exponential})(a_shape=2.0, a_scale=1.0, b_rate=1.0)
    ),
    "mixture": lambda: _mle_of(jl.mixture(dict.fromkeys("ab", jl.Exponential))(a_rate=9.0, b_rate=1.0, a_weight=0.5)),
    "cure": lambda: _mle_of(jl.cured(jl.Exponential)(rate=1.0, cure_fraction=0.3)),
    "step stress": lambda: _mle_of(
        jl.cumulative_exposure([jl.Exponential(rate=1.0), jl.Exponential(rate=2.0)], [0.5]), fixed=["change1"]
    ),
    **{type(one).__name__: lambda one=one: _mle_of(jl.Weibull(shape=2.0, scale=1.0), one) for one in SCHEMES},
}
DEAR = "Bayes mean life", "MLE, bootstrap", "NUTS"  # a replication takes milliseconds

Call = tuple[Callable[..., object], tuple[object, ...]]  # a function to compile, and its arguments


def _gradient(name: str, replications: int) -> Call:
    """Of the sum of a study's risks, in its truth."""
    study = STUDIES[name]()

    def total(truth: jl.Distribution) -> jax.Array:
        return sum(jax.tree.leaves(jl.risk(replace(study, truth=truth), jax.random.key(0), replications)))

    return jax.grad(total), (study.truth,)


def _batched(call: Callable[[jax.Array], object], samples: int) -> Call:
    return jax.vmap(call), (np.random.default_rng(0).weibull(2.0, (samples, 20)),)


_FITS = {
    "jl.mle": lambda times: jl.mle(jl.Weibull, times).interval("shape", method="profile"),
    "jl.mps": lambda times: jl.mps(jl.Weibull, times).stderr,
    "jl.posterior": lambda times: jl.posterior(jl.Weibull, times, _PRIOR).interval("shape"),
}
CALLS: dict[str, Callable[[int], Call]] = {
    **{f"{name}: gradient": functools.partial(_gradient, name) for name in ("paper 4", "MPS", "accelerated test")},
    **{f"{name} under vmap": functools.partial(_batched, call) for name, call in _FITS.items()},
}
