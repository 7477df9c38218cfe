"""Censoring schemes whose course depends on the clock as well as on the failures. Each is only a plan."""

from jax import Array

from jaxlife.core.arrays import Numbers, ScalarLike, is_concrete
from jaxlife.core.checks import check_scalar, whole_number
from jaxlife.core.tree import assign
from jaxlife.distributions.distribution import Distribution
from jaxlife.schemes.plan import CensoringPlan, check_removals, check_sizes
from jaxlife.schemes.scheme import Draw, Scheme
from jaxlife.schemes.stopping import timed_test


def _check_limit(time: ScalarLike, limit: ScalarLike) -> None:
    check_scalar("time", time, 0)
    check_scalar("limit", limit, 0)
    if is_concrete(time, limit) and not time < limit:
        raise ValueError(f"limit={limit:g} must come after time={time:g}; raise it, or swap the two.")


def _checked_least(k: int, most: int, what: str) -> int:
    if (least := whole_number("k", k)) > most:
        raise ValueError(f"k={least} is the least number of failures, and cannot exceed {what}; lower k.")
    return least


class TypeI(Scheme):
    """`n` units run until `time`. There may be no failure at all."""

    n: int
    time: ScalarLike

    def __post_init__(self) -> None:
        check_sizes(self)
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.n, self.n, latest=self.time)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, TypeI.standard_plan(self)))


class HybridI(Scheme):
    """`n` units run until the `r`-th failure or until `time`, whichever comes first."""

    n: int
    r: int
    time: ScalarLike

    def __post_init__(self) -> None:
        check_sizes(self, "r")
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.r, self.n, latest=self.time)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, HybridI.standard_plan(self)))


class HybridII(Scheme):
    """`n` units run until the `r`-th failure or until `time`, whichever comes last."""

    n: int
    r: int
    time: ScalarLike

    def __post_init__(self) -> None:
        check_sizes(self, "r")
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.r, self.n, earliest=self.time)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, HybridII.standard_plan(self)))


class UnifiedHybrid(Scheme):
    """`n` units run until max(X_k, min(max(X_r, time), limit)) (Balakrishnan, Rasouli and Farsipour, 2008).

    The test aims at `r` failures and lasts until `time` at least. It ends by `limit`, but never before `k` failures.
    """

    n: int
    k: int
    r: int
    time: ScalarLike
    limit: ScalarLike

    def __post_init__(self) -> None:
        check_sizes(self, "r")
        assign(self, k=_checked_least(self.k, self.r, f"r={self.r}"))
        _check_limit(self.time, self.limit)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.r, self.n, earliest=self.time, latest=self.limit, least=self.k)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, UnifiedHybrid.standard_plan(self)))


class ProgressiveHybrid(Scheme):
    """A progressive test that ends at `time` if its last failure has not come by then (Kundu and Joarder, 2006)."""

    removals: Numbers
    time: ScalarLike

    def __post_init__(self) -> None:
        check_removals(self)
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.removals.size, removals=self.removals, latest=self.time)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, ProgressiveHybrid.standard_plan(self)))


class GeneralizedProgressiveHybrid(Scheme):
    """A progressive test that ends at max(X_k, min(X_m, time)), and so sees `k` failures (Cho, Sun and Lee, 2015)."""

    removals: Numbers
    k: int
    time: ScalarLike

    def __post_init__(self) -> None:
        check_removals(self)
        assign(self, k=_checked_least(self.k, self.removals.size, f"the {self.removals.size} that are planned"))
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.removals.size, removals=self.removals, latest=self.time, least=self.k)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, GeneralizedProgressiveHybrid.standard_plan(self)))


class AdaptiveProgressive(Scheme):
    """A progressive test that stops withdrawing units after `time` (Ng, Kundu and Chan, 2009).

    It sees all its failures, but after `time` it withdraws nothing until the last, where it withdraws the rest.
    """

    removals: Numbers
    time: ScalarLike

    def __post_init__(self) -> None:
        check_removals(self)
        check_scalar("time", self.time, 0)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.removals.size, removals=self.removals, threshold_time=self.time)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, AdaptiveProgressive.standard_plan(self)))


class ImprovedAdaptive(Scheme):
    """A progressive test that withdraws nothing after `time`, and ends by `limit` (Yan, Li and Yu, 2021)."""

    removals: Numbers
    time: ScalarLike
    limit: ScalarLike

    def __post_init__(self) -> None:
        check_removals(self)
        _check_limit(self.time, self.limit)

    def standard_plan(self) -> CensoringPlan:
        return CensoringPlan(self.removals.size, removals=self.removals, threshold_time=self.time, latest=self.limit)

    def weighted_draw(self, key: Array, distribution: Distribution) -> Draw:
        return Draw(*timed_test(key, distribution, ImprovedAdaptive.standard_plan(self)))
