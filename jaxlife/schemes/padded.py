"""A standard test whose sizes are data, so that tests of several sizes share one program."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.vectors import cumsum
from jaxlife.core.arrays import Column, ScalarLike, cast, float_dtype
from jaxlife.core.tree import build, replace
from jaxlife.data.sample import withdrawn_sample
from jaxlife.distributions.distribution import Distribution
from jaxlife.numerics.random import exponentials
from jaxlife.schemes.binomial import RemovalProbability, removal_stages, removals_at
from jaxlife.schemes.fixed_times import cumhazard_at
from jaxlife.schemes.plan import CensoringPlan, failure_times
from jaxlife.schemes.scheme import Draw, Scheme
from jaxlife.schemes.stopping import Course, deferred


class Padding(NamedTuple):
    """The shape that some tests share."""

    rows: int  # of failures
    units: int  # if each needs a variate of its own, and otherwise 0

    @classmethod
    def least_for(cls, plan: CensoringPlan) -> "Padding":
        return cls(plan.most_failures, 0 if plan.removal_probability is None else plan.n)


def kind_of_plan(plan: CensoringPlan) -> Hashable:
    """Plans of one kind can be padded to one shape."""
    optional = plan.removal_probability, plan.threshold_time, plan.earliest, plan.latest
    return *(part is None for part in optional), plan.is_timed and plan.removals is None


class Padded(Scheme):
    """It draws the lifetimes of the scheme that it was made of, and then rows without units that repeat the last."""

    longest: CensoringPlan  # of this shape, with this test's removals, times and probability
    present: Column  # 1 for each failure that the test may see, and 0 for the padding
    units: ScalarLike
    failures: ScalarLike
    least: ScalarLike

    @classmethod
    def of(cls, plan: CensoringPlan, padding: Padding, dtype: np.dtype) -> "Padded":
        extra, fixed = (0, padding.rows - plan.most_failures), plan.fixed_removals()
        removals = plan.removals if fixed is None else fixed
        longest = replace(
            plan,
            failures=padding.rows,
            n=padding.units or padding.rows,
            least=0,
            removals=None if removals is None else np.pad(np.asarray(removals), extra),
        )
        present = np.pad(np.ones(plan.most_failures), extra)
        return cast(cls(longest, present, *map(float, (plan.units, plan.failures, plan.least))), dtype)

    def standard_plan(self) -> CensoringPlan:
        return self.longest

    def own_parameters(self) -> RemovalProbability | None:
        chance = self.longest.removal_probability
        return None if chance is None else build(RemovalProbability, p=chance)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        plan, present, dtype = self.longest, self.present > 0, float_dtype(distribution)
        every, removals = exponentials(key, (plan.n,), dtype), plan.removals
        variates, (wanted, least) = every[: present.size] * self.present, self._counts
        if plan.removal_probability is not None:
            index = lax.iota(dtype, plan.n)
            stages = removal_stages(every, plan.removal_probability, self.failures)
            removals = removals_at(
                jnp.where((index >= self.failures) & (index < self.units), stages, present.size), present.size
            )

        def at_risk(removals: Column | None) -> Array:
            gone = self.present + (0 if removals is None else removals)
            return jnp.where(
                present, cumsum(gone[::-1])[::-1] + (self.units - jnp.sum(gone) if removals is None else 0), 1
            )

        if not plan.is_timed:
            times = failure_times(distribution, variates, at_risk(removals))
            return Draw(withdrawn_sample(times, times, removals, removals, seen=present))  # type: ignore[arg-type]
        limits = cumhazard_at(distribution, plan.times)
        if removals is not None and plan.threshold_time is not None:
            removals = deferred(removals, cumsum(variates / at_risk(removals)) <= limits[0], wanted - 1)
        course = Course.of(plan, cumsum(variates / at_risk(removals)), limits)
        course = course._replace(wanted=wanted, least=least, present=present)
        return Draw(course.sample(failure_times(distribution, variates, at_risk(removals)), removals, self.units))

    @property
    def _counts(self) -> tuple[Array, Array]:
        return jnp.asarray(self.failures).astype(np.int32), jnp.asarray(self.least).astype(np.int32)
