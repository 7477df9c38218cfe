"""The parametric bootstrap of one replication, on the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxlife.backend.simplify import simplified
from jaxlife.backend.xla import stored
from jaxlife.core.arrays import Scalar, ScalarLike
from jaxlife.core.status import Answer, first_fault, nan_unless_ok
from jaxlife.core.tree import gather_parts, map_alike
from jaxlife.inference.bayes.integrator import Targets
from jaxlife.inference.intervals.bootstrap import is_studentised, pivot
from jaxlife.inference.intervals.order import bias_corrected, enough_draws, percentiles
from jaxlife.inference.intervals.wald import Linearisation
from jaxlife.numerics.random import Stream, stream_key
from jaxlife.simulation.estimates import Estimates


class _Draws(NamedTuple):
    """NaN where a resample has no estimate."""

    values: Float[Array, "targets resamples"]
    pivots: Float[Array, "studentised resamples"] | None
    failed: Bool[Array, " resamples"]


class Bootstrap:
    """Resamples that every target and interval of an estimator shares. Only their estimates are kept.

    Args:
        refit: from a key and a distribution, the estimates on a life test of it.
        studentise: whether any interval is "bootstrap", and so needs each resample's standard errors.
        block: how many resamples are drawn and fitted at once.
    """

    def __init__(
        self,
        original: Estimates,
        refit: Callable[[Array, Any], Estimates],
        key: Array,
        template: Any,
        targets: Targets,
        resamples: int,
        studentise: bool,
        block: int,
    ) -> None:
        self._original, self._targets = original, targets
        self._studentised = [i for i, target in enumerate(targets) if studentise and is_studentised(target, template)]
        fitted, self.status = original.fitted()
        # Without an estimate there is nothing to resample, and every search then ends at its first step.
        truth = jax.tree.map(lambda value: nan_unless_ok(value, self.status), fitted)

        def resample(number: Array) -> _Draws:
            estimates = refit(stream_key(key, Stream.RESAMPLES, number), truth)
            pivots = None
            if self._studentised:
                normal, chosen = estimates.normal(), [targets[i] for i in self._studentised]
                pivots = map_alike(lambda target, _: pivot(normal, target, truth), chosen)
            return _Draws(nan_unless_ok(*estimates.estimates(targets)), pivots, estimates.fitted()[1] != 0)

        numbers = lax.iota(np.uint32, -(-resamples // block) * block).reshape(-1, block)
        blocks = lax.map(jax.vmap(simplified(resample, np.uint32(0), last_derivative=True)), numbers)
        self._draws = stored(jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[2:])[:resamples].T, blocks))

    def failures(self) -> Answer:
        """How many resamples had no estimate."""
        return Answer(jnp.sum(self._draws.failed, dtype=self._draws.values.dtype), self.status)

    def intervals(self, level: ScalarLike, method: str, resamples: int) -> Answer:
        """The two ends for each target, from the first so many resamples."""
        values, (estimates, statuses) = self._draws.values[:, :resamples], self._original.estimates(self._targets)
        studentised = self._studentised if method == "bootstrap" else []
        others = np.array([i for i in range(len(self._targets)) if i not in studentised], np.int32)

        def from_values(draws: Array, estimate: Scalar) -> Answer:
            ends = percentiles(draws, level) if method == "percentile" else bias_corrected(draws, estimate, level)
            return Answer(ends, enough_draws(draws, level))

        parts = [jax.vmap(from_values)(values[others], estimates[others])] if others.size else []
        if studentised:
            parts.append(self._from_pivots(self._draws.pivots[:, :resamples], level))
        ends, found = gather_parts(parts, [[*others, *studentised]])
        return Answer(ends, first_fault(statuses, self._original.edge_status, found))

    def _from_pivots(self, pivots: Array, level: Scalar) -> Answer:
        normal, scores = self._original.normal(), jax.vmap(percentiles, (0, None))(pivots, level)
        counted = jax.vmap(enough_draws, (0, None))(pivots, level)

        def interval(target: Any, index: Any) -> Answer:
            line = Linearisation.of(normal, target)
            constant = line.stderr == 0  # it depends on fixed parameters only, and has no pivot
            ends, defined = line.between(jnp.where(constant, np.array([-1, 1], scores.dtype), scores[index]))
            return Answer(ends, first_fault(jnp.where(constant, 0, counted[index]), defined))

        return map_alike(interval, [self._targets[i] for i in self._studentised])
