"""Feeding chunks to an executor and merging their summaries in order, with checkpoints and a stopping rule."""

import collections
import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxlife.numerics.status import warn
from jaxlife.simulation.running.checkpoint import Checkpoint, Saved
from jaxlife.simulation.running.chunks import Job
from jaxlife.simulation.running.executors import ClusterExecutor, LocalExecutor
from jaxlife.simulation.running.revisions import perhaps_revised, surely_revised
from jaxlife.simulation.setup import Setup
from jaxlife.simulation.summary import Summary

SAVE_EVERY = 2.0  # seconds
_PROBE = 16  # replications
# How far their averages may move when a run resumes. The default quadrature promises five digits and no particular
# nodes, so its estimators get a share of the size of what is averaged.
_ROUNDING = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-2}
_QUADRATURE = 1e-3


def next_milestone(done: int) -> int:
    """The next count at which precision is looked at: 1000, 1500, 2000, 3000, 4000, 6000 and so on.

    They are fixed, so that where a run stops depends on the study and the seed alone.
    """
    base = 1000 << max((done // 1000).bit_length() - 1, 0)
    return next(count for count in (base, 3 * base // 2, 2 * base) if count > done)


def _counts_and_means(summary: Summary) -> np.ndarray:
    return np.stack([summary.pairs, summary.mean]).diagonal(axis1=2, axis2=3)


def _reproduces(setup: Setup, first: Summary, saved: np.ndarray) -> np.ndarray:
    """For each series and estimator, whether the first replications give the counts and means that were saved."""
    counts, means = _counts_and_means(first)
    with np.errstate(over="ignore"):
        sizes = np.hypot(means, np.sqrt(first.squares.diagonal(axis1=1, axis2=2) / np.maximum(counts, 1)))
    by_quadrature = np.array([setup.is_refinable(index) for index in range(len(setup.estimators))])
    slack = np.where(by_quadrature, _QUADRATURE * np.where(np.isfinite(sizes), sizes, np.abs(means)), 0)
    close = np.isclose(means, saved[1], rtol=_ROUNDING[setup.dtype], atol=slack, equal_nan=True)
    return close & (counts == saved[0])


class Run:
    """The replications of some studies. Summaries merge in order, so each always covers replications 0 to its count."""

    def __init__(
        self,
        jobs: list[Job],
        replications: int,
        executor: LocalExecutor | ClusterExecutor,
        checkpoint: Checkpoint | None,
        is_precise: Callable[[int, Summary], bool] | None,
    ) -> None:
        self.jobs, self.replications, self.executor = jobs, replications, executor
        self.checkpoint, self.is_precise = checkpoint, is_precise
        self.cells = checkpoint.load() if checkpoint else [Saved()] * len(jobs)
        self._stopped: set[int] = set()
        self._outdated: list[int] = []  # the studies whose saved averages are of methods that have been corrected
        for index in range(len(jobs)) if checkpoint else ():
            self._check_saved(index)
        if self._outdated:
            self._drop_outdated()

    def _drop_outdated(self) -> None:
        """A finished run is returned as it was stored. One that goes on must not average two methods."""
        going_on = any(self._done(i) < self.replications and i not in self._stopped for i in range(len(self.jobs)))
        for index in self._outdated if going_on else ():
            self.cells[index] = Saved()
            self._stopped.discard(index)
        outcome = "its replications are run again" if going_on else "they are reported as they were stored"
        what = "an earlier kind of Wald interval for a function, of HPD interval or of search"
        warn(f"the checkpoint holds the results of {what}, so {outcome}.", RuntimeWarning)

    def _done(self, index: int) -> int:
        summary = self.cells[index].summary
        return summary.replications if summary else 0

    def _probe(self, index: int) -> Summary:
        job = self.jobs[index]
        starts = range(0, _PROBE, job.sizes.chunk)
        futures = [self.executor.submit(job, start, min(job.sizes.chunk, _PROBE - start)) for start in starts]
        return functools.reduce(Summary.merge, (future.result()[0] for future in futures))

    def _check_saved(self, index: int) -> None:
        saved, checkpoint = self.cells[index].probe, self.checkpoint
        if saved is None or checkpoint is None:
            return
        if self._done(index) > self.replications:
            raise checkpoint.refusal(
                f"already holds {self._done(index):,} replications, more than the {self.replications:,} asked for"
            )
        first = self._probe(index)
        probe, setup = _counts_and_means(first), self.jobs[index].setup
        if saved.shape == probe.shape and checkpoint.version_read == 1:
            # Its studies made no restarts, and took no intervals from a returned Fit, so more estimates may exist now.
            saved = np.where(probe[0] > saved[0], probe, saved)
            revised = surely_revised(setup) | (perhaps_revised(setup) & ~_reproduces(setup, first, saved))
            saved = np.where(revised, probe, saved)
            self.cells[index] = self.cells[index]._replace(probe=saved)
            self._outdated += [index] if revised.any() else []
        if saved.shape != probe.shape or not _reproduces(setup, first, saved).all():
            raise checkpoint.refusal(
                "is of another study or random stream: its first replications now give other numbers, so the code "
                "of a family, scheme, estimator, target or loss has changed"
            )
        self._look(index)

    def _look(self, index: int) -> None:
        summary, done = self.cells[index].summary, self._done(index)
        if summary and self.is_precise and next_milestone(done - 1) == done and self.is_precise(index, summary):
            self._stopped.add(index)

    def _spans(self) -> Iterator[tuple[int, int, int]]:
        for index, job in enumerate(self.jobs):
            start, size = self._done(index), job.sizes.chunk
            if len(self.jobs) == 1:  # a short run is still shared among the workers
                size = min(
                    size, max(-(-(self.replications - start) // self.executor.workers()), job.sizes.passes[0].block)
                )
            while start < self.replications and index not in self._stopped:
                end = min(start + size, self.replications, ((start >> 32) + 1) << 32)
                end = min(end, next_milestone(start)) if self.is_precise else end
                yield index, start, end - start
                start = end

    def _merge(self, index: int, part: Summary, device: str) -> None:
        summary, probe, devices = self.cells[index]
        if probe is None and self.checkpoint:
            probe = _counts_and_means(self._probe(index))
        devices = devices if device in devices else tuple(sorted((*devices, device)))
        self.cells[index] = Saved(summary.merge(part) if summary else part, probe, devices)
        self._look(index)

    def finish(self, report: Callable[[int], None]) -> list[Saved]:
        """Run to the end. However it ends, what was merged is saved."""
        in_flight: collections.deque[tuple[int, Any]] = collections.deque()
        spans, saved_at, unsaved = self._spans(), time.monotonic(), False
        try:
            while True:
                while len(in_flight) < 3 * self.executor.workers() and (span := next(spans, None)):
                    in_flight.append((span[0], self.executor.submit(self.jobs[span[0]], *span[1:])))
                if not in_flight:
                    return self.cells
                index, future = in_flight[0]
                if index in self._stopped:
                    future.cancel()
                else:
                    unsaved = True
                    self._merge(index, *future.result())
                in_flight.popleft()
                report(sum(self.replications if i in self._stopped else self._done(i) for i in range(len(self.jobs))))
                if self.checkpoint and time.monotonic() - saved_at > SAVE_EVERY:
                    self.checkpoint.save(self.cells)
                    saved_at = time.monotonic()
        finally:
            if self.checkpoint and unsaved:
                self.checkpoint.save(self.cells)
            for _, future in in_flight:
                with contextlib.suppress(Exception):  # a closed cluster must not hide the error that closed it
                    future.cancel()
