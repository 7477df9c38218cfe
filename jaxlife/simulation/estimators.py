"""The estimators that a study compares."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.decision.losses import Loss
from jaxlife.decision.priors import Prior
from jaxlife.decision.targets import Parameter, Target
from jaxlife.distributions.base import Distribution
from jaxlife.inference.fit import Fit, mle, mps
from jaxlife.inference.integrator import Answer, Integrator
from jaxlife.inference.posterior import posterior
from jaxlife.inference.removals import share_removed
from jaxlife.inference.rules import GaussLaguerre
from jaxlife.numerics.checks import check_choice, check_instance
from jaxlife.numerics.status import Status, first_fault, flag
from jaxlife.numerics.tree import Node, Real, cast, float_dtype
from jaxlife.sampling.sample import Sample
from jaxlife.simulation.trial import Trial


class RemovalProbability(Parameter):
    """The target "p" of a study with binomial removals. It belongs to the scheme, and not to the distribution."""


class Estimator(Node):
    """A rule that turns a sample into estimates. Subclass it, annotate its numbers and write `fit`.

    `fit` is traced once and run on every replication, so it must be written in JAX. Targets are evaluated at the
    distribution that it gives. A replication in which it gives NaN counts as failed.

    >>> class Unbiased(jl.estimators.Estimator):
    ...     def fit(self, family, sample, fixed):
    ...         return {"rate": (sample.n_failures - 1) / jnp.sum(sample.counts * sample.times)}
    >>> study = jl.Study(jl.Exponential(rate=2.0), jl.schemes.TypeII(10, 8), {"unbiased": Unbiased()})
    >>> round(float(jl.risk(study, jax.random.key(0), 20_000)["unbiased"]["rate"]["mean"]), 1)
    2.0
    """

    smooth: ClassVar[bool] = False  # a promise to `jl.risk` that code which compares numbers is still continuous
    _intervals: ClassVar[tuple[str, ...]] = ()  # the methods of interval that it has; the first is its default
    _estimates_p: ClassVar[bool] = True

    def fit(
        self, family: type[Distribution], sample: Sample, fixed: Mapping[str, Real]
    ) -> Mapping[str, Real] | Distribution | Fit:
        """The estimates: a dict of the free parameters (and of "p", if that is a target), a distribution or a `Fit`."""
        raise ValueError(f"{type(self).__name__} cannot estimate; give it a method fit(self, family, sample, fixed).")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "fit" in vars(cls) and cls.__module__ != __name__:  # a user's `fit` replaces any inherited shortcut
            cls._judge, cls._intervals, cls._estimates_p = Estimator._judge, (), True  # type: ignore[method-assign]

    def _judge(self, trial: Trial, share: int) -> "Verdict":
        return _Given(self.fit(trial.family, trial.sample, trial.fixed), trial)


class Verdict:
    """What one estimator makes of one replication. Every answer comes with a status."""

    def dist(self) -> tuple[Distribution, Array]:
        """The distribution at the estimated parameters."""
        raise NotImplementedError

    def removal_probability(self) -> Answer:
        raise NotImplementedError

    def interval(self, target: Target, level: Real, method: str) -> Answer:
        raise NotImplementedError

    def estimate(self, target: Target) -> Answer:
        if isinstance(target, RemovalProbability):
            return self.removal_probability()
        dist, status = self.dist()
        return target._value(dist), status


class _Given(Verdict):
    def __init__(self, result: Any, trial: Trial) -> None:
        if not isinstance(result, Mapping | Distribution | Fit):
            raise ValueError(f"an estimator's fit must return a dict of parameters, such as one for {trial.free}.")
        self.trial, self.status = trial, result._code if isinstance(result, Fit) else np.int32(0)
        self.values = dict(result) if isinstance(result, Mapping) else {}
        self.given = result.dist if isinstance(result, Fit) else result
        for name in self.values:
            check_choice("parameter in the result of fit", name, (*trial.family._leaves, "p"))

    def dist(self) -> tuple[Distribution, Array]:
        dist, dtype = self.given, float_dtype(self.trial.groups)
        if isinstance(dist, Mapping):
            if missing := [name for name in self.trial.free if name not in dist]:
                raise ValueError(f"an estimator's fit gave no value for {missing[0]}; return every free parameter.")
            dist = self.trial.family._build(**{**self.trial.fixed, **dist})
        dist = cast(dist, dtype)
        missing_value = jnp.any(jnp.isnan(jnp.stack(list(dist.params.values()))))
        return dist, first_fault(self.status, flag(missing_value, Status.UNDEFINED))

    def removal_probability(self) -> Answer:
        if "p" not in self.values:
            raise ValueError('"p" is a target, but an estimator\'s fit gave no value for it; return it in the dict.')
        return jnp.asarray(self.values["p"], float_dtype(self.trial.groups)), jnp.zeros((), np.int32)


class _Maximised(Verdict):
    def __init__(self, trial: Trial, method: str) -> None:
        self.trial, self.method = trial, method

    def dist(self) -> tuple[Distribution, Array]:
        optimum = self.trial.optimum(self.method)
        return optimum.dist, optimum.status

    def removal_probability(self) -> Answer:
        return share_removed(self.trial.sample.removed)

    def interval(self, target: Target, level: Real, method: str) -> Answer:
        from jaxlife.inference.intervals import profile_interval, wald_interval

        optimum = self.trial.optimum(self.method)
        ends, status = (wald_interval if method == "wald" else profile_interval)(optimum, target, level)
        return ends, first_fault(optimum.status, status)


class MLE(Estimator):
    """Maximum likelihood, as in `jl.mle`."""

    _intervals = ("wald", "profile")

    def fit(self, family: type[Distribution], sample: Sample, fixed: Mapping[str, Real]) -> Fit:
        return mle(family, sample, fixed)

    def _judge(self, trial: Trial, share: int) -> Verdict:
        return _Maximised(trial, "mle")


class MPS(Estimator):
    """Maximum product of spacings, as in `jl.mps`. It has no estimate of the removal probability."""

    _intervals = ("wald",)
    _estimates_p = False

    def fit(self, family: type[Distribution], sample: Sample, fixed: Mapping[str, Real]) -> Fit:
        return mps(family, sample, fixed)

    def _judge(self, trial: Trial, share: int) -> Verdict:
        return _Maximised(trial, "mps")


class Bayesian(Estimator):
    """An estimator that reads a posterior."""

    _intervals = ("equal", "hpd")
    prior: Mapping[str, Prior]

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Mapping):
            raise ValueError(f"prior must be a dict by parameter name, as in {{'rate': {self.prior!r}}}.")
        self._set(prior=dict(self.prior))

    @property
    def _rule(self) -> GaussLaguerre | None:
        return None

    def _posterior(self, family: type[Distribution], sample: Sample, fixed: Mapping[str, Real]) -> Any:
        prior = {name: one for name, one in self.prior.items() if name in family._leaves}
        return posterior(family, sample, prior, fixed, self._rule)

    def _read(self, integrator: Integrator, target: Target) -> Answer:
        raise NotImplementedError

    def _judge(self, trial: Trial, share: int) -> Verdict:
        return _Believed(self, trial, share)


class _Believed(Verdict):
    def __init__(self, estimator: Bayesian, trial: Trial, share: int) -> None:
        self.estimator, self.trial, self.share = estimator, trial, share

    def _posterior(self, target: Target | None = None) -> Integrator:
        estimator = self.estimator
        return self.trial.posterior(
            self.share, estimator.prior, estimator._rule, isinstance(target, RemovalProbability)
        )

    def dist(self) -> tuple[Distribution, Array]:
        values, codes = zip(*(self.estimate(Parameter(name)) for name in self.trial.free), strict=True)
        estimates = dict(zip(self.trial.free, values, strict=True))
        return self.trial.family._build(**self.trial.fixed, **estimates), first_fault(*codes)

    def estimate(self, target: Target) -> Answer:
        is_free = isinstance(target, Parameter) and target.name not in self.trial.fixed
        if isinstance(self.estimator, MarginalMode) and not is_free:
            return super().estimate(target)
        return self.estimator._read(self._posterior(target), target)

    def interval(self, target: Target, level: Real, method: str) -> Answer:
        return self._posterior(target).interval(target, level, method)


class Bayes(Bayesian):
    """The estimate of each target that has the least posterior expected loss.

    Estimators that are given the same prior objects share one posterior, which is much faster.

    Args:
        prior: a prior for each free parameter, by name, and for "p" if that is a target.
        loss: one of `jl.losses`.
        rule: a quadrature rule, as in `jl.posterior`. It is not used for "p".
    """

    loss: Loss
    rule: GaussLaguerre | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_instance("loss", self.loss, Loss, "jl.losses.Squared()")

    @property
    def _rule(self) -> GaussLaguerre | None:
        return self.rule

    def fit(self, family: type[Distribution], sample: Sample, fixed: Mapping[str, Real]) -> dict[str, Real]:
        post = self._posterior(family, sample, fixed)
        return {name: post.estimate(name, self.loss) for name in post.free}

    def _read(self, integrator: Integrator, target: Target) -> Answer:
        return integrator.estimate(target, self.loss)


class MarginalMode(Bayesian):
    """The mode of each parameter's marginal posterior: the generalized MLE. Other targets are evaluated at these."""

    def fit(self, family: type[Distribution], sample: Sample, fixed: Mapping[str, Real]) -> dict[str, Real]:
        post = self._posterior(family, sample, fixed)
        return {name: post.mode(name) for name in post.free}

    def _read(self, integrator: Integrator, target: Any) -> Answer:
        return integrator.mode(target.name)
