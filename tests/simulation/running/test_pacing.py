"""The runner and its pacing on a simulated cluster: stand-in tasks, and a clock that only counts."""

import heapq
import itertools

import numpy as np
import pytest

from jaxlife.simulation.running.cluster import queue_length
from jaxlife.simulation.running.jobs import Part
from jaxlife.simulation.running.pacing import BySeconds, Grain
from jaxlife.simulation.running.runner import Run

OVERHEAD, LATENCY, COMPILATION = 2e-3, 0.05, 10.0  # to submit or to merge a task; of a message; on each thread


class Stretch:
    """Stands for a summary. It merges only with what follows it."""

    def __init__(self, start, replications):
        self.start, self.replications = start, replications

    def merge(self, other):
        assert other.start == self.start + self.replications
        return Stretch(self.start, self.replications + other.replications)


class SimulatedCluster:
    """One thread in ten runs at half speed, and every task's time varies."""

    def __init__(self, threads, costs):
        self._threads, self._costs, self._rng = threads, costs, np.random.default_rng(0)
        self.pace = BySeconds([Grain(256, 16384, cost) for cost in costs])
        self._free = [(COMPILATION, 1 + (thread % 10 == 0)) for thread in range(threads)]
        self._ending, self._numbers, self._timed = [], itertools.count(), 0
        self.now, self.lengths = 0.0, []

    def threads(self):
        return self._threads

    def room(self):
        return queue_length(self._threads, self._timed) - len(self._ending)

    def submit(self, tasks):
        self.now += OVERHEAD * len(tasks)
        for task in tasks:
            free, slowness = heapq.heappop(self._free)
            pace = slowness * self._rng.lognormal(0, 0.2)
            parts = [Part(s, Stretch(s.start, s.size), None, "", s.size * self._costs[s.study] * pace) for s in task]
            self.lengths.append(sum(part.seconds for part in parts))
            end = max(free, self.now + LATENCY) + self.lengths[-1]
            heapq.heappush(self._free, (end, slowness))
            heapq.heappush(self._ending, (end + LATENCY, next(self._numbers), parts))

    def collect(self):
        self.now = ready = max(self.now, self._ending[0][0])
        while self._ending and self._ending[0][0] <= ready:
            self.now, self._timed = self.now + OVERHEAD, self._timed + 1
            yield from heapq.heappop(self._ending)[2]

    def is_busy(self):
        return bool(self._ending)


def run(threads, costs, replications):
    cluster = SimulatedCluster(threads, costs)
    cells = Run([None] * len(costs), replications, cluster, None, None).finish(lambda done: None)
    assert [(cell.summary.start, cell.summary.replications) for cell in cells] == [(0, replications)] * len(costs)
    return cluster


@pytest.mark.parametrize(
    ("costs", "replications"),
    [([3.3e-6], 10**11), ([5e-4], 10**9), ([1e-6, 2e-5, 3e-4] * 100, 10**7)],
    ids=["cheap", "dear", "sweep"],
)
def test_a_thousand_threads_are_kept_busy(costs, replications):
    cluster = run(1000, costs, replications)
    assert sum(cluster.lengths) / (1000 * cluster.now) > 0.9


def test_a_task_is_seconds_of_work():
    cluster = run(320, [3.3e-6], 10**10)
    assert len(cluster.lengths) < 15_000
    assert 2 < np.median(cluster.lengths) < 5


def test_the_short_cells_of_a_sweep_share_tasks():
    assert len(run(4, [1e-6] * 2000, 1000).lengths) < 100
