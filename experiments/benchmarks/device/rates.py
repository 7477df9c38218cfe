"""Replications a second, and the wait for a first result."""

import functools
import os
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxlife as jl
from experiments.benchmarks import paper_by_hand, studies, whole_paper
from experiments.benchmarks.device.processes import Record, alone
from experiments.benchmarks.device.profile import profile
from experiments.benchmarks.timing import seconds

_ROUNDS, _DEAREST, _PROFILED = 3, 10, 1 << 22
_SHARE_BY_HAND = 0.025  # of its fits and of its chains, whose time is in proportion


class Workload(NamedTuple):
    """A study, and the replications that make about a second of work."""

    study: Callable[[], jl.Study]
    on_accelerator: int
    on_core: int


WORKLOADS = {
    "paper 4": Workload(studies.paper4, 1 << 26, 1 << 18),
    "two parameters": Workload(studies.power_lindley_table, 1 << 19, 1 << 11),
    "three parameters": Workload(studies.printed_three_parameter_table, 1 << 15, 256),
}


def use_cores(cores: int | None) -> None:
    """Hold this process to so many cores of the CPU. With None it keeps the default device."""
    if cores:
        jax.config.update("jax_platforms", "cpu")
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def rate(name: str, dtype: str, cores: int | None, with_kernels: bool) -> Iterator[Record]:
    use_cores(cores)
    study, on_accelerator, on_core = WORKLOADS[name]
    replications = cores * on_core if cores else on_accelerator
    run = functools.partial(jl.simulate, study(), dtype=dtype)
    failed = int(run(replications).to_frame()["failed"].max())
    with alone():
        elapsed = _median_seconds(functools.partial(run, replications))
        yield {"replications": replications, "failed": failed, "rate": replications / elapsed}
        if with_kernels:
            few = replications // 16 if cores else min(replications, _PROFILED)  # each launch is an event to read
            kernels, elapsed = profile(functools.partial(run, few))
            total = sum(kernel.seconds for kernel in kernels)
            dearest = [kernel._asdict() for kernel in kernels[:_DEAREST]]
            yield {"part": "kernels", "kernels": dearest, "in_kernels": total, "elapsed": elapsed}


def first_wait(name: str, cores: int | None, replications: int) -> Iterator[Record]:
    """With the tracing and the compilation, but not the imports."""
    use_cores(cores)
    jax.devices()
    with alone():
        yield {"seconds": seconds(lambda: jl.simulate(WORKLOADS[name].study(), replications))}


def paper_wait(free: int, cores: int | None) -> Iterator[Record]:
    """The same for the six cells of `whole_paper`."""
    use_cores(cores)
    jax.devices()
    with alone():
        yield {"seconds": seconds(lambda: whole_paper.table(free))}


def paper_wait_by_hand(free: int) -> Iterator[Record]:
    with alone():
        yield {"seconds": seconds(lambda: paper_by_hand.table(free, _SHARE_BY_HAND)) / _SHARE_BY_HAND}


def cuda_baseline(simulated: bool) -> Iterator[Record]:
    """The hand-written kernel, on the GPU or in Numba's simulator. Its risks must be those of jaxlife on the CPU."""
    if simulated:
        os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
    from experiments.benchmarks.cuda_kernel import by_hand

    replications, reference = 1 << 11 if simulated else 1 << 29, 1 << 18
    risks = by_hand(replications)
    jax.config.update("jax_platforms", "cpu")
    rows = jl.simulate(studies.paper4(), reference).to_frame().query("metric == 'entropy'")
    errors = (risks - rows["value"]) / (rows["mcse"] * np.sqrt(1 + reference / replications))
    with alone():
        elapsed = _median_seconds(lambda: by_hand(replications))
    outcome = "ok" if (errors.abs() < 4.5).all() else "differs"
    yield {"outcome": outcome, "replications": replications, "failed": 0, "rate": replications / elapsed}


def _median_seconds(work: Callable[[], object]) -> float:
    return statistics.median(seconds(work) for _ in range(_ROUNDS))
