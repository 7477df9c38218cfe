"""What one estimator makes of one replication. Every answer comes with a status."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import Flag, Scalar, ScalarLike, cast, stack
from jaxlife.core.checks import check_choice
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import gather_parts, map_alike, replace
from jaxlife.distributions.conditions import given
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import as_vector, flat_values, free_in
from jaxlife.inference.bayes.divergence import Paths, is_beyond_nodes, unless_missing
from jaxlife.inference.bayes.integration_rules import STUDY_LINES, Resolution
from jaxlife.inference.bayes.members import Members, OneMember
from jaxlife.inference.bayes.order_statistic import TIME, Future, on_line
from jaxlife.inference.bayes.predictive import order_of
from jaxlife.inference.bayes.representation import Representation, Targets
from jaxlife.inference.fit import Fit, estimate_of
from jaxlife.inference.fitting.estimate import edge_status
from jaxlife.inference.fitting.objectives import Objective, Optimum
from jaxlife.inference.intervals.traceable import problem_of, profile_intervals, resumed
from jaxlife.inference.intervals.wald import NormalApproximation, normal_intervals, wald_intervals
from jaxlife.losses import Loss, Squared
from jaxlife.models.problem import Problem
from jaxlife.numerics.rows import Columns
from jaxlife.simulation.replication import Replication
from jaxlife.targets import FutureFailure, Parameter, parameter_name, value_of
from jaxlife.targets.future_failure import stored_columns


class Estimates:
    """Estimated parameters, at which every target is evaluated. Each answer has an entry for each target."""

    local: Flag | bool = False  # they are at a maximum of an objective that is higher towards a boundary
    edge_status: Code = np.int32(0)  # type: ignore[assignment]  # AT_EDGE if an end of the support is estimated at the data

    def __init__(self, dist: Distribution, status: Code) -> None:
        self._dist, self._status = dist, status

    def fitted(self) -> tuple[Distribution, Code]:
        """The distribution at the estimated parameters."""
        return self._dist, self._status

    def estimates(self, targets: Targets) -> Answer:
        dist, status = self.fitted()
        return Answer(
            map_alike(lambda target, _: value_of(target, dist), targets), jnp.broadcast_to(status, len(targets))
        )

    def intervals(self, targets: Targets, level: ScalarLike, method: str) -> Answer:
        if method == "normal":
            return normal_intervals(self.normal(), targets, level)
        return wald_intervals(self.normal(), targets, level)

    def normal(self) -> NormalApproximation:
        raise NotImplementedError

    def predictions(self, futures: Sequence[FutureFailure], end: Scalar) -> Answer:
        """A point prediction of each, after a test that lasted until `end`."""
        return self._of_lines(futures, end, lambda line, future: line.estimates(TIME, self._loss_for(future)))

    def prediction_intervals(
        self, futures: Sequence[FutureFailure], end: Scalar, level: ScalarLike, method: str
    ) -> Answer:
        return self._of_lines(futures, end, lambda line, _: line.intervals(TIME, level, method))

    def _of_lines(self, futures: Sequence[FutureFailure], end: Scalar, question: Callable[..., Answer]) -> Answer:
        self._prepare()

        def ask(future: FutureFailure, _: object) -> Answer:
            members, status, rule = self._members(stored_columns(future))
            line = on_line(Future(members, order_of(future, lambda: end, end.dtype)), status, rule)
            return Answer(*(part[0] for part in question(line, future)))

        return map_alike(ask, futures)

    def _prepare(self) -> None:
        """Do the work that the predictions share, outside the map over them."""

    def _members(self, columns: Columns) -> tuple[Members, Code, Resolution]:
        """What a prediction averages over, and the line that it lies on."""
        dist, status = self.fitted()
        return OneMember(given(dist, columns)), status, STUDY_LINES[-1]

    def _loss_for(self, future: FutureFailure) -> Loss:
        return future.loss or Squared()


class OptimumEstimates(Estimates):
    def __init__(self, objective: Objective, optimum: Optimum) -> None:
        super().__init__(optimum.dist, optimum.result.status)
        self._objective, self._optimum, self.local = objective, optimum, optimum.local
        self.edge_status = edge_status(optimum.at_edge)

    def intervals(self, targets: Targets, level: ScalarLike, method: str) -> Answer:
        if method == "profile":
            return profile_intervals(self._objective, self._optimum, targets, level)
        return super().intervals(targets, level, method)

    def normal(self) -> NormalApproximation:
        return NormalApproximation.at_optimum(self._objective, self._optimum)


class Solution(NamedTuple):
    """The end of a search as plain numbers, which are of one kind whatever was maximised."""

    dist: Distribution
    status: Code
    local: Flag | bool
    edge_status: Code
    normal: NormalApproximation | None

    @classmethod
    def of(cls, found: Estimates, with_normal: bool) -> "Solution":
        dist, status = found.fitted()
        return cls(dist, status, found.local, found.edge_status, found.normal() if with_normal else None)


class SolutionEstimates(Estimates):
    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.dist, solution.status)
        self.local, self.edge_status, self._normal = solution.local, solution.edge_status, solution.normal

    def normal(self) -> NormalApproximation:
        assert self._normal is not None
        return self._normal


class FitEstimates(Estimates):
    def __init__(self, fit: Fit) -> None:
        self._found, self._data = estimate_of(fit), fit.data
        self.local, self.edge_status = self._found.local, edge_status(self._found.at_edge)
        super().__init__(self._found.dist, first_fault(self._found.status, _missing(self._found.dist)))

    def intervals(self, targets: Targets, level: ScalarLike, method: str) -> Answer:
        if method == "profile":
            return profile_intervals(
                self._found.objective, resumed(self._found, problem_of(self._found, self._data)), targets, level
            )
        return super().intervals(targets, level, method)

    def normal(self) -> NormalApproximation:
        return NormalApproximation.of(self._found)


class PosteriorEstimates(Estimates):
    """Each target's own Bayes estimate under a loss."""

    def __init__(self, posterior: Representation, problem: Problem, loss: Loss, mle: Answer | None = None) -> None:
        self._posterior, self._problem, self._loss, self._mle = posterior, problem, loss, mle

    def fitted(self) -> tuple[Distribution, Code]:
        space = self._posterior.space
        values, statuses = self.estimates(tuple(map(Parameter, space.free)))
        return replace(space.template, **dict(zip(space.free, values, strict=True))), first_fault(*statuses)

    def estimates(self, targets: Targets) -> Answer:
        answer = self._posterior.estimates(targets, self._loss, self._mle)
        centre = self._posterior.centre
        if centre is None or not is_beyond_nodes(self._posterior, self._problem, self._loss, targets):
            return answer
        paths = self._posterior.once(Paths, lambda: Paths(self._posterior.log_posterior, centre))
        return Answer(answer.value, unless_missing(answer.status, paths.missing_moments(targets, self._loss)))

    def intervals(self, targets: Targets, level: ScalarLike, method: str) -> Answer:
        return self._posterior.intervals(targets, jnp.asarray(level), method)

    def _prepare(self) -> None:
        self._posterior.members(None)

    def _members(self, columns: Columns) -> tuple[Members, Code, Resolution]:
        return *self._posterior.members(columns), self._posterior.prediction_line

    def _loss_for(self, future: FutureFailure) -> Loss:
        return self._loss


class ModeEstimates(PosteriorEstimates):
    """The marginal mode of each free parameter, and any other target at those."""

    def estimates(self, targets: Targets) -> Answer:
        modes = [i for i, target in enumerate(targets) if parameter_name(target) in self._posterior.space.free]
        parts = [stack([self._posterior.mode(targets[i].name_in_messages())]) for i in modes]
        if others := [i for i in range(len(targets)) if i not in modes]:
            parts.append(Estimates.estimates(self, tuple(targets[i] for i in others)))
        return gather_parts(parts, [[*modes, *others]])

    def predictions(self, futures: Sequence[FutureFailure], end: Scalar) -> Answer:
        return Estimates(*self.fitted()).predictions(futures, end)


def estimates_from(result: object, replication: Replication) -> Estimates:
    """From what an estimator's `fit` returned."""
    template, dtype = replication.problem.template, replication.dtype
    free, of_family = free_in(template), not replication.is_auxiliary
    if not isinstance(result, Mapping | Distribution | Fit):
        raise ValueError(f"an estimator's fit must return a dict of parameters, such as one for {free}.")
    if of_family and isinstance(result, Fit):
        return FitEstimates(result)
    if not (of_family and isinstance(result, Distribution)):
        values = flat_values(replication.family, result) if isinstance(result, Mapping) else {}
        for name in values:
            check_choice("parameter in the result of fit", name, replication.names)
        if missing := [name for name in free if name not in values]:
            raise ValueError(f"an estimator's fit gave no value for {missing[0]}; return a dict with all of {free}.")
        result = replace(template, **values)
    dist = cast(result, dtype)
    return Estimates(dist, _missing(dist))


def _missing(dist: Distribution) -> Code:
    return status_where(jnp.any(jnp.isnan(as_vector(dist))), Status.UNDEFINED)
