"""Censoring schemes that stop at a failure.

None of them sorts. On the scale of the cumulative hazard every lifetime is a standard exponential, so the gap
to the next failure is an exponential divided by the number at risk, and the failure times are the quantiles of
the running total. That also gives fractional removals a meaning, and a derivative.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.checks import as_numbers, check_instance, check_range, check_scalar, whole_number
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.logspace import log, log1p
from jaxlife.numerics.random import as_key, exponentials
from jaxlife.numerics.rows import running_total
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, is_concrete
from jaxlife.sampling.sample import Sample, as_sample


class Scheme(Node):
    """A plan for a life test. Subclass it, annotate its fields and write `draw`.

    `draw` must return arrays of fixed shapes, and may give a row a count of zero to leave it out. Fields
    annotated `int` are sizes; the others can be differentiated.

    `jl.risk` differentiates through a scheme of yours only if you set the class attribute `smooth = True`,
    which promises that, for a fixed key, the sample moves continuously with the distribution and the fields.

    >>> class TwoBatches(jl.schemes.Scheme):
    ...     n: int
    ...     smooth = True
    ...
    ...     def draw(self, key, distribution):
    ...         return jl.Sample(distribution.sample(key, (2 * self.n,)))
    >>> TwoBatches(5).draw(jax.random.key(0), jl.Exponential(rate=1.0))
    <Sample of 10 units: 10 failures>
    """

    smooth: ClassVar[bool] = False

    def draw(self, key: Array, distribution: Distribution) -> Sample:
        """Simulate one life test of units with this distribution."""
        raise ValueError(f"{type(self).__name__} cannot draw; give it a method draw(self, key, distribution).")

    def _draw_weighted(self, key: Array, distribution: Distribution) -> tuple[Sample, Real]:
        """A sample, and a log weight that is zero but has the derivatives of whatever jumps in the sample.

        The derivative of weight · f(sample) is then unbiased for that of the expectation of f, at every order.
        The weight is None where that cannot be promised.
        """
        return as_sample(self.draw(key, distribution)), 0.0 if self.smooth else None

    def _rows(self) -> int | None:
        """At most how many rows a draw works on, if that is known without tracing one."""
        return None


class BuiltIn(Scheme):
    """A scheme of this package, which writes `_simulate` for parameters of one float type."""

    _size_field: ClassVar[str] = "r"  # the field that sets the size of a draw, if the scheme has it; else `n` does

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        raise NotImplementedError

    def _rows(self) -> int | None:
        fields = self.__dict__
        if type(self).draw is not BuiltIn.draw:
            return None
        return 2 * fields["removals"].shape[-1] if "removals" in fields else fields.get(self._size_field, fields["n"])

    def draw(self, key: Array, distribution: Distribution) -> Sample:
        """Simulate one life test of units with this distribution."""
        check_instance("distribution", distribution, Distribution, "jl.Weibull(shape=2.0, scale=1.0)")
        return _compiled_draw(*cast((self, distribution), float_dtype(distribution)), as_key(key))

    def _draw_weighted(self, key: Array, distribution: Distribution) -> tuple[Sample, Real]:
        if type(self).draw is not BuiltIn.draw:
            return super()._draw_weighted(key, distribution)
        return self._simulate(key, distribution, float_dtype(distribution))


@quick_jit
def _compiled_draw(scheme: BuiltIn, dist: Distribution, key: Array) -> Sample:
    return scheme._simulate(key, dist, float_dtype(dist))[0]._replace(_drawn_by=scheme)


def at_risk(removals: Real) -> Array:
    """The number of units on test just before each failure."""
    return running_total((removals + 1)[::-1])[::-1]


def countdown(n: int, r: int, dtype: np.dtype) -> Array:
    """n, n - 1, ... for r failures without removals."""
    return n - lax.iota(dtype, r)


def times_at(dist: Distribution, cumhazards: Array) -> Array:
    """The times at which the cumulative hazard has these values."""
    return dist._quantile(Tail(log_p=-cumhazards, moderate=True))


def check_sizes(scheme: Scheme, stop: str | None = None) -> None:
    """Require a whole `n`, and a whole number of failures `stop` that is not above it."""
    n = whole_number("n", scheme.__dict__["n"])
    scheme._set(n=n)
    if stop is not None:
        failures = whole_number(stop, getattr(scheme, stop))
        if failures > n:
            raise ValueError(f"{stop}={failures} failures cannot occur among n={n} units; lower {stop} or raise n.")
        scheme._set(**{stop: failures})


def check_removals(scheme: Any) -> None:
    """Make `removals` a vector of numbers that are not negative."""
    removals = as_numbers("removals", scheme.removals)
    if removals.ndim != 1 or not removals.size:
        raise ValueError(f"removals must list one number for each failure, got shape {removals.shape}.")
    check_range("removals", removals, 0, closed=True)
    scheme._set(removals=removals)


class Complete(BuiltIn):
    """All `n` units run to failure."""

    n: int

    def __post_init__(self) -> None:
        check_sizes(self)

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        times = times_at(dist, running_total(exponentials(key, (self.n,), dtype) / countdown(self.n, self.n, dtype)))
        return Sample._withdrawn(times, times[:0], np.zeros(0, dtype)), 0.0


class TypeII(BuiltIn):
    """`n` units run until the `r`-th failure."""

    n: int
    r: int

    def __post_init__(self) -> None:
        check_sizes(self, "r")

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        times = times_at(dist, running_total(exponentials(key, (self.r,), dtype) / countdown(self.n, self.r, dtype)))
        removed = jnp.zeros(self.r, dtype).at[-1].set(self.n - self.r)
        left = np.full(int(self.r < self.n), self.n - self.r, dtype)
        return Sample._withdrawn(times, times[self.r - left.size :], left, removed), 0.0


class Progressive(BuiltIn):
    """At the i-th failure, `removals[i]` of the surviving units are withdrawn at random.

    >>> jl.schemes.Progressive([0, 3, 2]).draw(jax.random.key(0), jl.Exponential(rate=1.0))
    <Sample of 8 units: 3 failures, 5 right-censored>
    """

    removals: Real

    def __post_init__(self) -> None:
        check_removals(self)

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        times = times_at(dist, running_total(exponentials(key, self.removals.shape, dtype) / at_risk(self.removals)))
        return Sample._withdrawn(times, times, self.removals, self.removals), 0.0


class BinomialRemovals(BuiltIn):
    """A progressive test of `n` units and `m` failures, with random removals.

    At each failure but the last, each of the units that can still be spared is withdrawn with probability `p`.
    At the last, all that remain are.
    """

    n: int
    m: int
    p: Real

    def __post_init__(self) -> None:
        check_sizes(self, "m")
        check_scalar("p", self.p, 0, 1, closed=True)

    def _simulate(self, key: Array, dist: Distribution, dtype: np.dtype) -> tuple[Sample, Real]:
        # Each spare unit leaves at a geometric stage, capped at the last, so no binomial is ever drawn.
        m, spare, p = self.m, self.n - self.m, lax.stop_gradient(self.p)
        variates = exponentials(key, (self.n,), dtype)
        stages = jnp.minimum(jnp.floor(variates[m:] / jnp.abs(log1p(-p))), m - 1)
        if m * spare <= 4096:
            removed = jnp.sum(stages[None, :] == lax.iota(dtype, m)[:, None], axis=1, dtype=dtype)
        else:
            removed = jnp.zeros(m, dtype).at[stages.astype(np.int32)].add(1)
        times = times_at(dist, running_total(variates[:m] / at_risk(removed)))
        if spare < m:  # survival is then evaluated once for each spare unit, and not at every failure
            sample = Sample._withdrawn(times, times[stages.astype(np.int32)], np.ones(spare, dtype), removed)
        else:
            sample = Sample._withdrawn(times, times, removed, removed)
        left, stayed = removal_counts(removed)
        chance = _interior(self.p)
        log_probability = left * log(chance) + stayed * log1p(-chance)
        return sample, log_probability - lax.stop_gradient(log_probability)


@jax.custom_jvp
def _interior(p: Array) -> Array:
    """p itself. At 0 and 1 the draws say nothing of nearby p, so its derivative is NaN and not a biased number."""
    return jnp.where((p > 0) & (p < 1), p, 0.5)


_interior.defjvp(lambda p, dp: (_interior(*p), dp[0] * jnp.where(_interior(*p) == p[0], 1, np.nan * p[0])))


def removal_counts(removed: Real) -> tuple[Real, Real]:
    """How often a spare unit left, and how often one stayed, over all failures but the last."""
    return removed[:-1].sum(), (removed * np.arange(removed.shape[0], dtype=removed.dtype)).sum()


def scheme_of(sample: Sample) -> Scheme | None:
    """The scheme that drew a sample, or the one that its constructor implies."""
    if sample._drawn_by is not None:
        return sample._drawn_by
    if sample.removed is not None:
        return Progressive(sample.removed)
    rows = sample.counts, sample.events
    if sample.entry is None and is_concrete(rows) and sample.n_failures == sample.n == int(sample.n):
        return Complete(sample.n)
    return None
