"""Timing two sides in turns, so that both meet the same machine."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import jaxlife as jl

Timer = Callable[[], float]  # does some work, and gives the seconds for each unit of it


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def per_replication(study: jl.Study, replications: int) -> Timer:
    return lambda: seconds(lambda: jl.simulate(study, replications, progress=False).to_frame()) / replications


def on_one_core(study: str, replications: int) -> Timer:
    """The warm time of a replication in a process that is held to one core, as a loop over another library is."""
    script = f"""
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from experiments.benchmarks import studies, timing
timer = timing.per_replication(studies.{study}(), {replications})
print(timer(), timer())
"""
    return lambda: in_new_process(script)[1]


def in_turns(ours: Timer, theirs: Timer, rounds: int = 5) -> tuple[float, float, float]:
    """The median time of each side, and the median of theirs over ours. Both must be warm."""
    pairs = [(ours(), theirs()) for _ in range(rounds)]
    mine, other = (statistics.median(side) for side in zip(*pairs, strict=True))
    return mine, other, statistics.median(b / a for a, b in pairs)


def in_new_process(script: str) -> list[float]:
    """The numbers that a script prints."""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    return [float(word) for word in output.split()]


def show(*cells: object) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    show(*cells)
    show(*["---"] * len(cells))


def microseconds(time: float) -> str:
    return f"{time * 1e6:,.0f} µs" if time > 1e-4 else f"{time * 1e6:.3g} µs"
