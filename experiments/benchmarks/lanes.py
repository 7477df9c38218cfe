"""How many Newton steps a replication pays for, in a CPU's sizes and in a GPU's. Both are run on this machine."""

from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxlife as jl
from experiments.benchmarks import studies
from experiments.benchmarks.timing import heading, show
from jaxlife.backend.devices import Backend
from jaxlife.simulation.running.jobs import Job, Request, Span
from jaxlife.simulation.running.programs import Compiled, Programs, forget_programs
from jaxlife.simulation.summary import Summary

CPU, GPU = Backend("cpu", 16 << 30, 2), Backend("gpu", 30 << 30, 2)


def lane_steps(study: jl.Study, backend: Backend, replications: int) -> tuple[float, Summary]:
    """Every lane of a block, used or not, makes as many steps as the slowest. Nothing is known from earlier runs."""
    at, paid = Programs.at, []

    def counting(*arguments: Any) -> Compiled:
        compiled = at(*arguments)
        block = compiled.plan.search_block or compiled.plan.block

        def finish(setup: Any, batch: Any, *others: Any) -> jax.Array:
            records = compiled.finish(setup, batch, *others)
            steps = np.asarray(records[-1])[np.asarray(batch.queue)[: batch.counts[0]]]
            steps = np.minimum(steps, batch.counts[1])
            paid.append(block * np.maximum.reduceat(steps, np.arange(0, steps.size, block)).sum())
            return records

        return compiled._replace(finish=finish)

    job, device = Job(Request(study, np.dtype(float), 0, None, replications, replications), backend), jax.devices()[0]
    forget_programs(job.setup, job.sizes, device)
    with mock.patch.object(Programs, "at", counting):
        summary = job.run(Span(0, 0, replications), device).summary
    return sum(paid) / replications, summary


def run() -> None:
    heading("study", "replications", "lane-steps a replication: CPU's sizes", "GPU's sizes", "ratio")
    for name in ("exponentiated_weibull", "weibull", "paper4"):
        for replications in (100_000, 1 << 19, 1_500_000):
            cpu, gpu = (lane_steps(getattr(studies, name)(), backend, replications)[0] for backend in (CPU, GPU))
            show(name, f"{replications:,}", f"{cpu:.1f}", f"{gpu:.1f}", f"{gpu / cpu:.2f}")
