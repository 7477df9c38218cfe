"""The intervals of a fit that can be traced, by name. The ends mean something only if the status is OK."""

import functools

import numpy as np
from jax import lax

from jaxlife.data.groups import Groups
from jaxlife.data.sample import Sample, groups_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.fitting.objectives import Objective, Optimum
from jaxlife.inference.intervals.profile import profile_interval
from jaxlife.inference.intervals.wald import NormalApproximation, wald_intervals
from jaxlife.inference.linked import among_parameters
from jaxlife.models.problem import LifetimeProblem
from jaxlife.numerics.arrays import CountLike, ScalarLike
from jaxlife.numerics.status import Answer, first_fault
from jaxlife.numerics.xla import quick_jit
from jaxlife.targets import Target


def confidence_interval(found: Estimate, sample: Sample, target: Target, level: ScalarLike, method: str) -> Answer:
    """The "wald" or the "profile" interval of one target."""
    scalars = (name for name in found.free if not np.ndim(found.dist.params[name]))
    groups = groups_of(sample) if method == "profile" else None
    return _one_interval(found, groups, *among_parameters(target, scalars), level)


@quick_jit
def _one_interval(
    found: Estimate, groups: Groups | None, targets: tuple[Target, ...], index: CountLike, level: ScalarLike
) -> Answer:
    if groups is None:
        ends, statuses = wald_intervals(NormalApproximation.of(found), targets, level)
        return Answer(ends[index], statuses[index])
    return profile_interval(found.objective, resumed(found, groups), targets, index, level)


def resumed(found: Estimate, groups: Groups) -> Optimum:
    """The optimum behind the numbers of a fit."""
    optimum = found.objective.resume(LifetimeProblem(found.template, groups), found.dist)
    return optimum._replace(result=optimum.result._replace(status=first_fault(found.status, optimum.result.status)))


def profile_intervals(objective: Objective, optimum: Optimum, targets: tuple[Target, ...], level: ScalarLike) -> Answer:
    """The two ends for each target."""
    one = functools.partial(profile_interval, objective, optimum, targets, level=level)
    return lax.map(one, np.arange(len(targets), dtype=np.int32))
