"""The intervals of a fit that can be traced, by name."""

from jaxlife.data.groups import Groups
from jaxlife.data.sample import Sample, groups_of
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.fitting.objectives import Objective, Optimum
from jaxlife.inference.intervals.profile import profile_interval
from jaxlife.inference.intervals.wald import NormalApproximation, wald_interval, wald_intervals
from jaxlife.models.problem import LifetimeProblem
from jaxlife.numerics.arrays import ScalarLike
from jaxlife.numerics.status import Answer, first_fault
from jaxlife.numerics.xla import quick_jit
from jaxlife.targets import Target


def confidence_interval(found: Estimate, sample: Sample, target: Target, level: ScalarLike, method: str) -> Answer:
    """The "wald" or the "profile" interval. The ends mean something only if the status is OK."""
    if method == "wald":
        return wald_intervals(found, (target,), level)[0]
    return _profile(found, groups_of(sample), target, level)


def interval_at_optimum(
    objective: Objective, optimum: Optimum, target: Target, level: ScalarLike, method: str
) -> Answer:
    """The same, where the search that made the fit is at hand."""
    if method == "profile":
        return profile_interval(objective, optimum, target, level)
    return wald_interval(NormalApproximation.at_optimum(objective, optimum), target, level)


@quick_jit
def _profile(found: Estimate, groups: Groups, target: Target, level: ScalarLike) -> Answer:
    optimum = found.objective.resume(LifetimeProblem(found.template, groups), found.dist)
    status = first_fault(found.status, optimum.result.status)
    optimum = optimum._replace(result=optimum.result._replace(status=status))
    return profile_interval(found.objective, optimum, target, level)
