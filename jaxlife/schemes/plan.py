"""What the standard schemes share: a description of the test, and one way of drawing its failures.

None of them sorts. On the scale of the cumulative hazard every lifetime is a standard exponential, so the gap
to the next failure is an exponential divided by the number at risk, and the failure times are the quantiles of
the running total. That also gives fractional removals a meaning, and a derivative.
"""

import enum
import functools
from typing import Any

import numpy as np
from jax import Array, lax

from jaxlife.distributions.calls import times_at
from jaxlife.numerics.arrays import Column, ScalarLike
from jaxlife.numerics.checks import as_numbers, check_range, whole_number
from jaxlife.numerics.tree import Node, assign, static
from jaxlife.numerics.xla import on_whole_vectors, running_total


class AtLimit(enum.Enum):
    """What a test does at its time limit."""

    STOP = enum.auto()  # it ends there, if its last failure has not come
    WAIT = enum.auto()  # it ends no earlier, unless every unit has failed
    HURRY = enum.auto()  # it withdraws no more units until its last failure


class CensoringPlan(Node):
    """A test that runs to so many `failures`. It has `n` units, or else fixed `removals` at each failure."""

    failures: int
    n: int = 0
    removals: Column | None = None
    removal_probability: ScalarLike | None = None  # of each spare unit, at each failure
    time: ScalarLike | None = None
    at_limit: AtLimit | None = static(default=None)

    @property
    def rows(self) -> int:
        """Roughly how many rows a draw works on."""
        if self.removals is not None:
            return 2 * self.failures
        return self.n if self.at_limit is AtLimit.WAIT or self.removal_probability is not None else self.failures

    @property
    def is_complete(self) -> bool:
        """Whether every unit is seen to fail."""
        return self.failures == self.n and self.time is None

    def fixed_removals(self) -> np.ndarray | None:
        """The removals of a concrete plan, if they are the same in every test."""
        if self.time is not None or self.removal_probability is not None:
            return None
        if self.removals is not None:
            return np.asarray(self.removals, float)
        return np.append(np.zeros(self.failures - 1), self.n - self.failures)


def at_risk(removals: Column) -> Array:
    """The number of units on test just before each failure."""
    return running_total((removals + 1)[::-1])[::-1]


def countdown(n: int, r: int, dtype: np.dtype) -> Array:
    """n, n - 1, ... for r failures without removals."""
    return n - lax.iota(dtype, r)


def failure_times(dist: Any, variates: Column, risk: Column) -> Array:
    """The ordered failures of a test, from standard exponentials and the numbers at risk."""
    return on_whole_vectors(functools.partial(times_at, dist), running_total(variates / risk))


def check_sizes(scheme: Any, stop: str | None = None) -> None:
    """Require a whole `n`, and a whole number of failures `stop` that is not above it."""
    assign(scheme, n=whole_number("n", scheme.n))
    if stop is not None:
        failures = whole_number(stop, getattr(scheme, stop))
        if failures > scheme.n:
            raise ValueError(
                f"{stop}={failures} failures cannot occur among n={scheme.n} units; lower {stop} or raise n."
            )
        assign(scheme, **{stop: failures})


def check_removals(scheme: Any) -> None:
    """Make `removals` a vector of numbers that are not negative."""
    removals = as_numbers("removals", scheme.removals)
    if removals.ndim != 1 or not removals.size:
        raise ValueError(f"removals must list one number for each failure, got shape {removals.shape}.")
    check_range("removals", removals, 0, closed=True)
    assign(scheme, removals=removals)
