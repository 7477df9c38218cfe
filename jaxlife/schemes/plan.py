"""What the standard schemes share: a description of the test, and one way of drawing its failures.

None of them sorts. On the scale of the cumulative hazard every lifetime is a standard exponential, so the gap
to the next failure is an exponential divided by the number at risk, and the failure times are the quantiles of
the running total. That also gives fractional removals a meaning, and a derivative.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.vectors import cumsum, on_whole_vectors
from jaxlife.core.arrays import Column, ScalarLike, is_concrete
from jaxlife.core.checks import as_numbers, check_range, whole_number
from jaxlife.core.tree import Node, assign
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import times_at
from jaxlife.distributions.parameters import batch_shape
from jaxlife.distributions.samplers import validate_samplers


class CensoringPlan(Node):
    """A test that runs to so many `failures`. It has `n` units, or else fixed `removals` at each failure.

    With times, it ends at max(X_least, min(max(X_failures, earliest), latest)), or when every unit has failed.
    """

    failures: int
    n: int = 0
    removals: Column | None = None
    removal_probability: ScalarLike | None = None  # of each spare unit, at each failure
    threshold_time: ScalarLike | None = None  # after this time it withdraws no more units until its last failure
    earliest: ScalarLike | None = None
    latest: ScalarLike | None = None
    least: int = 0

    def __post_init__(self) -> None:
        if self.removals is not None and self.earliest is not None:
            raise ValueError("a plan with removals cannot go on beyond its last failure; write the scheme's `draw`.")

    @property
    def is_timed(self) -> bool:
        return any(time is not None for time in (self.threshold_time, self.earliest, self.latest))

    @property
    def times(self) -> Array:
        """Its one or two times, in order."""
        return jnp.stack([time for time in (self.threshold_time, self.earliest, self.latest) if time is not None])

    @property
    def units(self) -> ScalarLike:
        return self.n if self.removals is None else (self.removals + 1).sum()

    @property
    def most_failures(self) -> int:
        return self.failures if self.earliest is None else self.n

    @property
    def rows(self) -> int:
        """Roughly how many rows a draw works on."""
        if self.removals is not None:
            return 2 * self.failures
        return self.most_failures if self.removal_probability is None else self.n

    @property
    def is_complete(self) -> bool:
        """Whether every unit is seen to fail."""
        if self.removals is None:
            return self.failures == self.n and self.latest is None
        return self.latest is None and is_concrete(self.removals) and not np.any(self.removals)

    def fixed_removals(self) -> Column | None:
        """The removals, if they are the same in every test."""
        if self.is_timed or self.removal_probability is not None:
            return None
        if self.removals is not None:
            return self.removals
        return np.append(np.zeros(self.failures - 1), self.n - self.failures)


def at_risk(removals: Column) -> Array:
    """The number of units on test just before each failure."""
    return cumsum((removals + 1)[::-1])[::-1]


def countdown(n: int, r: int, dtype: np.dtype) -> Array:
    """n, n - 1, ... for r failures without removals."""
    return n - lax.iota(dtype, r)


def check_drawable(dist: Distribution) -> None:
    """Require a distribution that all the units of a test share, and whose quantiles give its draws."""
    if batch_shape(dist):
        raise ValueError(
            f"the units of a life test share one distribution, but this {type(dist).__name__} has several values of "
            "a parameter. For groups of units, use a model and jl.schemes.Stratified; for a batch of tests, jax.vmap."
        )
    validate_samplers(type(dist))


def failure_times(dist: Distribution, variates: Column, risk: Column) -> Array:
    """The ordered failures of a test, from standard exponentials and the numbers at risk."""
    check_drawable(dist)
    return on_whole_vectors(functools.partial(times_at, dist), cumsum(variates / risk))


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
