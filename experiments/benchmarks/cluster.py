"""How busy a thousand worker threads are kept. The cluster is a real one, and its tasks only sleep.

As under dask-jobqueue, the scheduler is in the submitting process. All the workers share a second one.
"""

import asyncio
import contextlib
import logging
import multiprocessing
import random
import threading
import time
from typing import Any
from unittest import mock

import jaxlife as jl
from experiments.benchmarks import studies
from experiments.benchmarks.timing import heading, show
from jaxlife.simulation.running.jobs import Job, Part, Span
from jaxlife.simulation.summary import Summary

COST, COMPILATION = 3.3e-6, 8.0  # seconds for a replication of paper 4's study on one core, and before the first
HOST, DASHBOARD = "127.0.0.1", {"dashboard_address": "127.0.0.1:0"}
LOOPBACK = {"host": HOST, "dashboard_address": None, "scheduler_kwargs": DASHBOARD}


def serve(scheduler: str, workers: int, threads: int, summary: Summary, totals: Any) -> None:
    """Run workers until the scheduler closes, and add up their tasks and their seconds."""
    import dask
    from distributed import Worker

    speeds, started = random.Random(0), set()

    def stand_in(job: Job, span: Span, device: Any) -> Part:
        seconds = span.size * COST * speeds.lognormvariate(0, 0.2)
        time.sleep(seconds + COMPILATION * (threading.get_ident() not in started))
        started.add(threading.get_ident())
        with totals.get_lock():
            totals[:] = totals[0] + 1, totals[1] + seconds
        return Part(span, summary._replace(replications=span.size), None, "stand-in", seconds)

    async def work() -> None:
        async with contextlib.AsyncExitStack() as stack:
            team = [Worker(scheduler, nthreads=threads, memory_limit=0, host=HOST, **DASHBOARD) for _ in range(workers)]
            await asyncio.gather(*[(await stack.enter_async_context(worker)).finished() for worker in team])

    logging.disable(logging.ERROR)
    with (
        mock.patch.object(Job, "run", stand_in),
        mock.patch("jaxlife.backend.devices.usable_memory", return_value=threads << 31),
        dask.config.set({"distributed.worker.profile.enabled": False}),  # one core cannot sample a thousand threads
    ):
        asyncio.run(work())


def busy_share(workers: int, threads: int, replications: int) -> tuple[float, float, int]:
    """The share of the threads' time that goes into replications, the seconds of the run, and its number of tasks."""
    from distributed import Client, LocalCluster

    summary, context = jl.simulate(studies.paper4(), 1000)._cells[0].summary, multiprocessing.get_context("spawn")
    totals = context.Array("d", 2)
    with LocalCluster(n_workers=0, silence_logs=logging.ERROR, **LOOPBACK) as cluster, Client(cluster) as client:
        arguments = cluster.scheduler_address, workers, threads, summary, totals
        (process := context.Process(target=serve, args=arguments, daemon=True)).start()
        client.wait_for_workers(workers, timeout=120)
        began = time.perf_counter()
        jl.simulate(studies.paper4(), replications, client=client, progress=False)
        elapsed = time.perf_counter() - began
    process.join(30)
    return totals[1] / (workers * threads * elapsed), elapsed, int(totals[0])


def run() -> None:
    heading("threads", "replications", "tasks", "time", "in replications", "and with compilation")
    for workers, threads, replications in ((40, 8, 10**10), (40, 25, 10**11)):
        share, elapsed, tasks = busy_share(workers, threads, replications)
        shares = f"{share:.1%}", f"{share + COMPILATION / elapsed:.1%}"
        show(f"{workers * threads:,}", f"{replications:.0e}", f"{tasks:,}", f"{elapsed:.0f} s", *shares)
