"""Cutting a run into tasks."""

import collections
from collections.abc import Callable, Hashable
from typing import NamedTuple

from jaxlife.simulation.running.jobs import Part, Span

Task = tuple[Span, ...]

_TASK_SECONDS = 3.0  # a lost worker, or an interruption, costs little more
_TASKS_A_SECOND = 70  # Dask's scheduler and the submitting process spend up to ten milliseconds on each
_SHORTEST = 0.25  # of a task, near the end of a run
_ROUNDS = 2  # what is left there is cut into so many tasks for each thread, or a slow one would hold up the end
_SPAN_SECONDS = 0.05  # what it takes a worker to make a study ready


class Grain(NamedTuple):
    """The sizes in which a machine runs a study."""

    block: int  # fewer replications cost as much
    chunk: int
    kind: Hashable = None  # studies of one kind have the same programs, and so nearly the same cost


class Backlog:
    """The replications that are not yet handed out. `stop` gives the count that a span from `start` must not pass."""

    def __init__(self, starts: dict[int, int], end: int, stop: Callable[[int], int]) -> None:
        self.starts = {study: start for study, start in starts.items() if start < end}
        self._end, self._stop = end, stop

    def left(self, study: int) -> int:
        return self._end - self.starts.get(study, self._end)

    def take(self, study: int, size: int) -> Span:
        start = self.starts[study]
        self.starts[study] = end = min(start + size, self._end, self._stop(start))
        if end == self._end:
            self.drop(study)
        return Span(study, start, end - start)

    def drop(self, study: int) -> None:
        self.starts.pop(study, None)


class ByChunks:
    """A task is a chunk. Their sums then merge in one way, and a run repeats to the last bit."""

    def __init__(self, grains: list[Grain]) -> None:
        self._grains = grains
        self._sizes: dict[int, int] = {}

    def next_task(self, backlog: Backlog, threads: int) -> Task:
        return (self._first_span(backlog, next(iter(backlog.starts)), threads),)

    def _first_span(self, backlog: Backlog, study: int, threads: int) -> Span:
        if study not in self._sizes:  # a short run is still shared among the threads
            share = -(-backlog.left(study) * len(self._grains) // threads)
            self._sizes[study] = min(self._grains[study].chunk, max(share, self._grains[study].block))
        return backlog.take(study, self._sizes[study])

    def learn(self, part: Part) -> None:
        """Time plays no part."""


class BySeconds(ByChunks):
    """A task is some seconds of work, and less near the end, so that all threads finish together.

    It is one chunk until the cost of its kind of study is known. Each kind is tried at the start.
    """

    def __init__(self, grains: list[Grain]) -> None:
        super().__init__(grains)
        self._untried = {grain.kind for grain in grains}
        self._seconds = collections.defaultdict[Hashable, float](float)
        self._replications = collections.defaultdict[Hashable, int](int)

    def learn(self, part: Part) -> None:
        kind = self._grains[part.span.study].kind
        self._seconds[kind] += part.seconds
        self._replications[kind] += part.span.size

    def _cost(self, study: int) -> float:
        """Of a replication, or 0 if it is unknown."""
        kind = self._grains[study].kind
        return self._seconds[kind] / max(self._replications[kind], 1)

    def next_task(self, backlog: Backlog, threads: int) -> Task:
        if self._untried:
            for study in backlog.starts:
                if (kind := self._grains[study].kind) in self._untried:
                    self._untried.remove(kind)
                    return (self._first_span(backlog, study, threads),)
            self._untried.clear()
        if not self._cost(study := next(iter(backlog.starts))):
            return (self._first_span(backlog, study, threads),)
        spans, seconds = [], self._task_seconds(backlog, threads)
        while backlog.starts and seconds > 0 and (cost := self._cost(study := next(iter(backlog.starts)))):
            block, chunk, _ = self._grains[study]
            unit = chunk if seconds > cost * chunk else block
            spans.append(backlog.take(study, unit * max(1, round(seconds / cost / unit))))
            seconds -= cost * spans[-1].size + _SPAN_SECONDS
            if study in backlog.starts:
                break
        return tuple(spans)

    def _task_seconds(self, backlog: Backlog, threads: int) -> float:
        full, left = max(_TASK_SECONDS, threads / _TASKS_A_SECOND), 0.0
        for study in backlog.starts:
            left += backlog.left(study) * self._cost(study) + _SPAN_SECONDS
            if left > _ROUNDS * full * threads:
                return full
        return max(left / (_ROUNDS * threads), _SHORTEST * full)
