"""What one estimator makes of one replication. Every answer comes with a status."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.parameters import free_in
from jaxlife.inference.bayes.integrator import Integrator
from jaxlife.inference.fit import Fit, estimate_of
from jaxlife.inference.fitting.objectives import Objective, Optimum
from jaxlife.inference.intervals.methods import confidence_interval, interval_at_optimum
from jaxlife.numerics.arrays import Scalar, cast, float_dtype
from jaxlife.numerics.checks import check_choice
from jaxlife.numerics.status import Answer, Code, Status, first_fault, status_where
from jaxlife.numerics.tree import replace
from jaxlife.simulation.replication import Replication
from jaxlife.targets import Parameter, Target, value_of


class Estimates:
    """Estimated parameters, at which every target is evaluated."""

    def __init__(self, dist: Any, status: Code) -> None:
        self._dist, self._status = dist, status

    def fitted(self) -> tuple[Any, Code]:
        """The distribution at the estimated parameters."""
        return self._dist, self._status

    def estimate(self, target: Target) -> Answer:
        dist, status = self.fitted()
        return Answer(value_of(target, dist), status)

    def interval(self, target: Target, level: Scalar, method: str) -> Answer:
        raise NotImplementedError


class OptimumEstimates(Estimates):
    def __init__(self, objective: Objective, optimum: Optimum) -> None:
        super().__init__(optimum.dist, optimum.result.status)
        self._objective, self._optimum = objective, optimum

    def interval(self, target: Target, level: Scalar, method: str) -> Answer:
        return interval_at_optimum(self._objective, self._optimum, target, level, method)


class FitEstimates(Estimates):
    def __init__(self, fit: Fit) -> None:
        self._found, self._sample = estimate_of(fit), fit.sample
        super().__init__(self._found.dist, first_fault(self._found.status, _missing(self._found.dist)))

    def interval(self, target: Target, level: Scalar, method: str) -> Answer:
        return confidence_interval(self._found, self._sample, target, level, method)


class PosteriorEstimates(Estimates):
    """`read` gives a target's own estimate from the posterior, or None for one to evaluate at the parameters'."""

    def __init__(self, posterior: Integrator, read: Callable[[Integrator, Target], Answer | None]) -> None:
        self._posterior, self._read = posterior, read

    def fitted(self) -> tuple[Any, Code]:
        space = self._posterior.space
        found = {name: self.estimate(Parameter(name)) for name in space.free}
        dist = replace(space.template, **{name: answer.value for name, answer in found.items()})
        return dist, first_fault(*(answer.status for answer in found.values()))

    def estimate(self, target: Target) -> Answer:
        return self._read(self._posterior, target) or super().estimate(target)

    def interval(self, target: Target, level: Scalar, method: str) -> Answer:
        return self._posterior.interval(target, level, method)


def estimates_from(result: Any, replication: Replication) -> Estimates:
    """From what an estimator's `fit` returned."""
    template, dtype = replication.problem.template, float_dtype(replication.sample.times)
    free, of_lifetimes = free_in(template), isinstance(template, Distribution)
    if not isinstance(result, Mapping | Distribution | Fit):
        raise ValueError(f"an estimator's fit must return a dict of parameters, such as one for {free}.")
    if of_lifetimes and isinstance(result, Fit):
        return FitEstimates(result)
    if not (of_lifetimes and isinstance(result, Distribution)):
        values = result if isinstance(result, Mapping) else {}
        for name in values:
            check_choice("parameter in the result of fit", name, replication.names)
        if missing := [name for name in free if name not in values]:
            raise ValueError(f"an estimator's fit gave no value for {missing[0]}; return a dict with all of {free}.")
        result = replace(template, **values)
    dist = cast(result, dtype)
    return Estimates(dist, _missing(dist))


def _missing(dist: Any) -> Code:
    return status_where(jnp.any(jnp.isnan(jnp.stack(list(dist.params.values())))), Status.UNDEFINED)
