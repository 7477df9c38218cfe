"""How busy a thousand worker threads are kept. The cluster is a real one, in this process, and its tasks only sleep."""

import logging
import random
import threading
import time
from typing import Any
from unittest import mock

import jaxlife as jl
from experiments.benchmarks import studies
from experiments.benchmarks.timing import heading, show
from jaxlife.simulation.running.jobs import Job, Part, Span

COST, COMPILATION = 3.3e-6, 8.0  # seconds for a replication of paper 4's study on one core, and before the first
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def busy_share(workers: int, threads: int, replications: int) -> tuple[float, float, int]:
    """The share of the threads' time that goes into replications, the seconds of the run, and its number of tasks."""
    from distributed import Client, LocalCluster

    summary = jl.simulate(studies.paper4(), 1000)._cells[0].summary
    speeds, slept, started = random.Random(0), [], set()

    def stand_in(job: Job, span: Span, device: Any) -> Part:
        seconds = span.size * COST * speeds.lognormvariate(0, 0.2)
        time.sleep(seconds + COMPILATION * (threading.get_ident() not in started))
        started.add(threading.get_ident())
        slept.append(seconds)
        return Part(span, summary._replace(replications=span.size), None, "stand-in", seconds)

    options = {"processes": False, "protocol": "tcp://", "memory_limit": 0, "silence_logs": logging.ERROR, **LOOPBACK}
    with (
        mock.patch.object(Job, "run", stand_in),
        mock.patch("jaxlife.simulation.running.devices.usable_memory", return_value=threads << 31),
        LocalCluster(n_workers=workers, threads_per_worker=threads, **options) as cluster,
        Client(cluster) as client,
    ):
        began = time.perf_counter()
        jl.simulate(studies.paper4(), replications, client=client, progress=False)
        elapsed = time.perf_counter() - began
    return sum(slept) / (workers * threads * elapsed), elapsed, len(slept)


def run() -> None:
    heading("threads", "replications", "tasks", "time", "in replications", "and with compilation")
    for workers, threads, replications in ((40, 8, 10**10), (40, 25, 10**11)):
        share, elapsed, tasks = busy_share(workers, threads, replications)
        shares = f"{share:.1%}", f"{share + COMPILATION / elapsed:.1%}"
        show(f"{workers * threads:,}", f"{replications:.0e}", f"{tasks:,}", f"{elapsed:.0f} s", *shares)
