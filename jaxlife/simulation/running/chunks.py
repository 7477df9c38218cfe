"""Running one chunk of replications on one device: make the passes, and fetch the sums."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.numerics.arrays import working_precision
from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.numerics.random import seed_words
from jaxlife.simulation.kernel import STEP_BINS, Batch, blank_records
from jaxlife.simulation.running.programs import programs_for
from jaxlife.simulation.running.sizing import Sizes
from jaxlife.simulation.setup import Setup
from jaxlife.simulation.summary import Summary


class Job(NamedTuple):
    """All that a thread or a remote worker needs to run any replications of a study."""

    setup: Setup
    seed: int
    sizes: Sizes
    replications: int  # of the whole run


def run_chunk(job: Job, start: int, size: int, device: Any) -> tuple[Summary, str]:
    """Summarise `size` replications from `start`, which must not cross a multiple of 2**32. Also names the device."""
    with working_precision(job.setup.dtype):
        programs = programs_for(job.setup, job.sizes, device)
        words = np.concatenate([seed_words(job.seed), seed_words(start)])
        setup, words = jax.device_put((jax.tree.leaves(job.setup), words), device)
        try:
            records = programs.spare.pop()
        except IndexError:
            records = jax.device_put(blank_records(job.setup, job.sizes.chunk), device)
        queue, limit = programs.everything, job.sizes.passes[0].first_steps or programs.limit

        def run(level: int, queued: int, attempt: int = 0) -> np.ndarray:
            nonlocal records, queue
            compiled, batch = programs.at(level, job.replications), Batch(queue, words, _counts(queued, limit, attempt))
            records = compiled.finish(setup, batch, compiled.search(setup, batch), records)
            queue, tally = compiled.requeue(setup, records, _counts(size, limit + (limit == MAX_STEPS)))
            return np.asarray(tally)

        tally = run(0, size)
        programs.limit = _best_limit(tally[2:], limit) or programs.limit
        while tally[1]:
            limit = min(MAX_STEPS, 4 * limit if tally[0] > job.sizes.passes[0].block else MAX_STEPS)
            tally = run(0, tally[0])
        limit = MAX_STEPS
        further = [(plan.level, attempt) for plan in job.sizes.passes for attempt in range(plan.attempts)][1:]
        for level, attempt in further:
            tally = run(level, tally[0], attempt) if tally[0] else tally
        first = programs.at(0, job.replications)
        if first.bootstrap:
            records = first.bootstrap(setup, Batch(programs.everything, words, _counts(size, MAX_STEPS)), [], records)
        sums = jax.device_get(first.reduce(setup, records, _counts(size)))
        programs.spare.append(records)
    return Summary.of(sums, size), f"{device.platform}:{device.id}" + _kind(device)


def _best_limit(histogram: np.ndarray, limit: int) -> int | None:
    """The limit of steps that costs least: every lane pays it, and those that it cuts short are run again."""
    if histogram.sum() < 1000:
        return None
    again = np.cumsum(histogram[::-1])[::-1] / histogram.sum()  # the share that reaches each limit
    if again[min(limit, STEP_BINS - 1)] > 0.5:
        return min(2 * limit, MAX_STEPS)
    if limit >= STEP_BINS:
        return None
    limits = np.arange(2, limit + 1)
    best = int(limits[np.argmin(limits + again[limits] * (2 * limits + 15))])
    return best + int(best == limit and again[best] > 0.02)


def _counts(replications: int, limit: int = 0, attempt: int = 0) -> Any:
    return np.array([replications, limit, attempt], np.int32)


def _kind(device: Any) -> str:
    return "" if device.device_kind == device.platform else f" ({device.device_kind})"
