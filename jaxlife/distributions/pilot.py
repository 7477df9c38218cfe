"""A rough Weibull fit in closed form, from which every family takes its starting values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxlife.backend.elementary import log
from jaxlife.core.arrays import Scalar, ScalarLike, epsilon
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.rows import Points, Rows, join


class Pilot(NamedTuple):
    """A rough Weibull fit to a sample, which `initial_values` is given.

    Attributes:
        shape: its shape.
        scale: its scale, which follows a change of time unit exactly.
    """

    # The line log H(x) = level + shape (log x - centre) on Weibull paper, and the data that it came from. `centre` is
    # the mean log failure time, so the line is at its best where the data are.
    shape: Scalar
    centre: Scalar
    level: Scalar
    spread: Scalar  # the standard deviation of the log failure times
    failures: Rows
    censored: Rows | None

    @classmethod
    def of(cls, failures: Rows, censored: Rows | None) -> "Pilot":
        count = jnp.maximum(jnp.sum(failures.counts), epsilon(failures.counts))
        centre = jnp.sum(failures.counts * failures.at.log) / count
        spread = jnp.sqrt(jnp.sum(failures.counts * (failures.at.log - centre) ** 2) / count)
        rows = join(failures, censored)
        offset = jnp.where(rows.counts > 0, rows.at.log - centre, 0)
        top = jnp.max(offset)
        informative = spread > 100 * epsilon(spread) * (1 + jnp.abs(centre))
        guess = jnp.where(informative, 1.28 / spread, 1)
        guess = jnp.minimum(guess, 10 / jnp.where(top > 0, top, epsilon(top)))

        # One Newton step on the Weibull profile equation, 1 / shape = the mean offset under the weights
        # x ** shape, brings in the censored units. In logs that equation is nearly a straight line.
        weights = rows.counts * jnp.exp(guess * (offset - top))
        total = jnp.sum(weights)
        mean = jnp.sum(weights * offset) / total
        variance = jnp.sum(weights * offset**2) / total - mean**2
        step = -log(guess * mean) / (1 + guess * variance / mean)
        shape = guess * jnp.exp(jnp.where(jnp.isfinite(step), jnp.clip(step, -3, 1), 0))
        level = log(count / jnp.sum(rows.counts * jnp.exp(shape * (offset - top)))) - shape * top
        return cls(shape, centre, level, spread, failures, censored)

    @property
    def first_failure(self) -> Scalar:
        return jnp.min(jnp.where(self.failures.counts > 0, self.failures.at.x, jnp.inf))

    @property
    def log_scale(self) -> Scalar:
        return self.centre - self.level / self.shape

    @property
    def scale(self) -> Scalar:
        return jnp.exp(self.log_scale)

    @property
    def survival(self) -> Tail:
        """The survival function at the centre, with its density per unit of log time."""
        return Tail(log_cumhazard=self.level, log_hazard_over_cumhazard=log(self.shape))

    def shape_and_scale(self, shape: Scalar, level: Scalar, fixed: Mapping[str, ScalarLike]) -> dict[str, ScalarLike]:
        """Start a family in which shape · log(x / scale) should be `level` at the centre."""
        if "scale" in fixed:  # a scale far from the data calls for a smaller shape
            distance = jnp.abs(self.centre - log(fixed["scale"]))
            shape = jnp.minimum(shape, (jnp.abs(level) + 1.5) / jnp.hypot(distance, self.spread / 2))
        return {"shape": shape, "scale": jnp.exp(self.centre - level / fixed.get("shape", shape))}

    def before_raising(self, power: ScalarLike, *, cdf: bool) -> "Pilot":
        """The line of a distribution whose CDF, or survival function, to this power is the present one."""
        root = jnp.asarray(1 / power, self.level.dtype)
        base = self.survival.other.raised(root).other if cdf else self.survival.raised(root)
        return self._replace(level=base.log_cumhazard, shape=jnp.exp(base.log_hazard_over_cumhazard))

    def without_columns(self) -> "Pilot":
        """The causes are those of the whole, and mean nothing to a part that has parts of its own."""

        def plain(rows: Rows) -> Rows:
            return Rows(rows.at._replace(columns=None), rows.counts)

        return self._replace(failures=plain(self.failures), censored=self.censored and plain(self.censored))

    def reweighted(self, of_failures: Any, as_censored: Any = None, of_censored: Any = 1) -> "Pilot":
        """The pilot of some shares of the rows, where a share of each failure may count as a survivor."""
        failures, censored = self.failures, self.censored
        survivors = [None if as_censored is None else Rows(failures.at, failures.counts * as_censored)]
        survivors += [censored and Rows(censored.at, censored.counts * of_censored)]
        return Pilot.of(Rows(failures.at, failures.counts * of_failures), join(*survivors) if any(survivors) else None)

    def shifted(self, threshold: ScalarLike) -> "Pilot":
        """The pilot of the times less a threshold."""

        def shift(rows: Rows) -> Rows:
            inside = rows.at.x > threshold
            times = Points.of(jnp.where(inside, rows.at.x - threshold, 1), rows.at.columns)
            return Rows(times, jnp.where(inside, rows.counts, 0))

        return Pilot.of(shift(self.failures), self.censored and shift(self.censored))
