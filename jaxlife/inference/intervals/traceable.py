"""The intervals of a fit that can be traced, by name. The ends mean something only if the status is OK."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import CountLike, ScalarLike, cast, is_concrete, select
from jaxlife.core.status import Answer, Status, first_fault, nan_unless_ok
from jaxlife.distributions.conditions import has_own_likelihood
from jaxlife.distributions.support_ends import edges_of
from jaxlife.inference.fitting.estimate import Estimate, edge_status
from jaxlife.inference.fitting.objectives import Objective, Optimum
from jaxlife.inference.intervals.constant import constant_interval
from jaxlife.inference.intervals.one_sided import one_sided_interval
from jaxlife.inference.intervals.profile import profile_interval
from jaxlife.inference.intervals.wald import (
    NormalApproximation,
    normal_intervals,
    wald_intervals,
    wald_intervals_of_parameters,
)
from jaxlife.inference.target_coordinates import among_parameters
from jaxlife.models.model_columns import groups_for
from jaxlife.models.problem import LifetimeProblem, ModelProblem, Problem
from jaxlife.numerics.linalg import MAX_UNROLLED
from jaxlife.schemes.scheme import Data
from jaxlife.targets import Parameter, Target, parameter_name, valid_anywhere

_USUAL_LEVEL = 0.95


def confidence_interval(found: Estimate, data: Data, target: Target, level: ScalarLike, method: str) -> Answer:
    """The "wald", "normal" or "profile" interval of one target."""
    problem = problem_of(found, data) if method == "profile" else None
    may_be_one_sided = problem is not None and found.stderr.size == 1
    if is_concrete(found.status) and found.status:
        if may_be_one_sided:
            return one_sided_interval(found, problem, valid_anywhere(target), level)
        return Answer(np.full(2, np.nan, found.stderr.dtype), found.status)  # type: ignore[arg-type]

    def interval(target: Target, problem: Problem | None = problem) -> Answer:
        many = len(found.free) > MAX_UNROLLED
        if many and problem is None and method != "normal" and parameter_name(target) in found.free:
            every = parameter_intervals(found, level)
            index = found.free.index(target.name_in_messages())
            return Answer(*(part[index] for part in (jax.device_get(every) if is_concrete(every) else every)))
        one = _normal_interval if method == "normal" else functools.partial(_one_interval, problem)
        return one(found, *among_parameters(target, () if many and problem is None else found.free), level)

    answer = interval(target)
    if is_concrete(answer) and not parameter_name(target) and _has_no_width(answer):
        answer = answer._replace(status=np.int32(Status.UNDEFINED))  # type: ignore[arg-type]  # unless it is constant
    # Traced, every case is compiled. Only an end of the support is then worth a profile of its own.
    cheap = not is_concrete(answer) and edges_of(type(found.dist)).moving.isdisjoint(found.free)
    answer = or_constant(answer, found, target, functools.partial(interval, problem=None) if cheap else interval)
    if may_be_one_sided and not is_concrete(found.status):
        answer = select(found.status == 0, answer, one_sided_interval(found, problem, valid_anywhere(target), level))
    return answer


def _has_no_width(answer: Answer) -> bool:
    (lower, upper), status = jax.device_get(answer)
    return not status and lower == upper


def or_constant(answer: Answer, found: Estimate, target: Target, interval: Callable[[Target], Answer]) -> Answer:
    """The answer; if there is none because the target is constant, its one value. `interval` gives a parameter's."""
    if parameter_name(target) or (is_concrete(answer.status) and not answer.status):
        return answer
    if len(found.free) > MAX_UNROLLED and edges_of(type(found.dist)).moving.isdisjoint(found.free):
        ends, statuses = parameter_intervals(found, cast(_USUAL_LEVEL, found.stderr.dtype))
        intervals = nan_unless_ok(ends, statuses[:, None])
    else:
        intervals = jnp.stack([nan_unless_ok(*interval(Parameter(name))) for name in found.free])
    constant = constant_interval(found, valid_anywhere(target), intervals)
    if is_concrete(answer, constant):
        return answer if constant.status else constant
    return select(jnp.logical_and(answer.status != 0, constant.status == 0), constant, answer)


@quick_jit
def parameter_intervals(found: Estimate, level: ScalarLike) -> Answer:
    return wald_intervals_of_parameters(NormalApproximation.of(found), level)


@quick_jit
def _one_interval(
    problem: Problem | None, found: Estimate, targets: tuple[Target, ...], index: CountLike, level: ScalarLike
) -> Answer:
    if problem is None:
        ends, statuses = wald_intervals(NormalApproximation.of(found), targets, level)
        return Answer(ends[index], statuses[index])
    return profile_interval(found.objective, resumed(found, problem), targets, index, level)


@quick_jit
def _normal_interval(found: Estimate, targets: tuple[Target, ...], index: CountLike, level: ScalarLike) -> Answer:
    ends, statuses = normal_intervals(NormalApproximation.of(found), targets, level)
    return Answer(ends[index], statuses[index])


def problem_of(found: Estimate, data: Data) -> Problem:
    """The problem that a fit has solved, from its validated data."""
    if has_own_likelihood(type(found.dist)):
        return ModelProblem(found.template, data, found.stderr.dtype)
    return LifetimeProblem(found.template, groups_for(type(found.dist), data))


def resumed(found: Estimate, problem: Problem) -> Optimum:
    """The optimum behind the numbers of a fit."""
    optimum = found.objective.resume(problem, found.dist)
    status = first_fault(found.status, edge_status(found.at_edge), optimum.result.status)
    return optimum._replace(result=optimum.result._replace(status=status))


def profile_intervals(objective: Objective, optimum: Optimum, targets: tuple[Target, ...], level: ScalarLike) -> Answer:
    """The two ends for each target."""
    if optimum.at_edge is not None:
        status = first_fault(optimum.result.status, edge_status(optimum.at_edge))
        optimum = optimum._replace(result=optimum.result._replace(status=status))
    one = functools.partial(profile_interval, objective, optimum, targets, level=level)
    return lax.map(one, np.arange(len(targets), dtype=np.int32))
