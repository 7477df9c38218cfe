"""What the device benchmark measures, and the files that it writes."""

import collections
import json
import os
import platform
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax

from experiments.benchmarks import kinds
from experiments.benchmarks.device import agreement, rates, report
from experiments.benchmarks.device.processes import Task, run_tasks
from jaxlife.backend.quotas import usable_cores

SECONDS = 470  # with the imports, eight minutes
_PRECISIONS = "float64", "float32"
_A_PAPER = 1000  # replications
_ON_A_CPU = "paper 4", "MPS", "Bayes, HPD", "accelerated test", "NUTS", "paper 4: gradient", "jl.mps under vmap"


def tasks(backend: str, cores: int) -> Iterator[Task]:
    """The most wanted come first, in case time runs out. A CPU compares a few programs, in float32, with itself."""
    on_cpu = backend == "cpu"
    every_core = f"{cores} cores"
    places = {every_core: cores} | ({} if on_cpu else {backend: None})
    yield Task({"part": "self-test", "name": "self-test"}, agreement.self_test)
    for name in reversed(rates.WORKLOADS):  # the last takes longest to compile
        sides = [(where, count, dtype) for where, count in places.items() for dtype in _PRECISIONS]
        if cores > 2:
            sides.append((report.TWO_CORES, 2, "float64"))
        for where, count, dtype in sides:
            with_kernels = dtype == "float64" and where == (every_core if on_cpu else backend)
            labels = {"part": "speed", "name": name, "where": where, "dtype": dtype}
            yield Task(labels, partial(rates.rate, name, dtype, count, with_kernels))
    where = f"a hand-written CUDA kernel{'' if backend == 'gpu' else ', simulated'}"
    labels = {"part": "speed", "name": "paper 4", "where": where, "dtype": "float64"}
    yield Task(labels, partial(rates.cuda_baseline, backend != "gpu"))
    for dtype in ["float32"] if on_cpu else _PRECISIONS:
        for compare, names in (agreement.study_on_both, kinds.STUDIES), (agreement.call_on_both, kinds.CALLS):
            for name in (name for name in names if not on_cpu or name in _ON_A_CPU):
                size = 256 if name in kinds.DEAR else 1024
                yield Task({"part": "agreement", "name": name, "dtype": dtype}, partial(compare, name, dtype, size))
    for name in list(rates.WORKLOADS)[:2]:
        for where, count in places.items():
            yield Task({"part": "wait", "name": name, "where": where}, partial(rates.first_wait, name, count, _A_PAPER))
    for free in (3, 2) if on_cpu else (3, 4, 2):
        labels = {"part": "paper", "name": f"{free} parameters"}
        yield Task(labels | {"where": report.BY_HAND}, partial(rates.paper_wait_by_hand, free))
        for where, count in places.items():
            yield Task(labels | {"where": where}, partial(rates.paper_wait, free, count))


def run(output: Path, *words: str) -> None:
    """Write results.jsonl, report.md and log.txt. With `words`, only the rows whose labels hold them all are run."""
    began, device, cores = time.monotonic(), jax.local_devices()[0], usable_cores()
    machine = f"{device.device_kind}, {cores} cores, Python {platform.python_version()}, JAX {jax.__version__}"
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    if platforms := os.environ.get("JAX_PLATFORMS"):
        os.environ["JAX_PLATFORMS"] = ",".join(dict.fromkeys([*platforms.split(","), "cpu"]))
    chosen = [task for task in tasks(device.platform, cores) if all(w in " ".join(task.labels.values()) for w in words)]
    processes = 1 if device.platform == "tpu" else cores
    output.mkdir(parents=True, exist_ok=True)
    (output / "log.txt").write_text("")
    records = []
    with open(output / "results.jsonl", "w") as results:
        for record in run_tasks(chosen, processes, began + SECONDS, output / "log.txt"):
            records.append(record)
            print(json.dumps(record), file=results, flush=True)
            (output / "report.md").write_text(report.page(machine, records), "utf-8")
            labels = (record[key] for key in ("part", "name", "where", "dtype") if key in record)
            print(f"{time.monotonic() - began:4.0f} s  {', '.join(labels)}: {record['outcome']}", flush=True)
    outcomes = collections.Counter(record["outcome"] for record in records)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()), f"in {output / 'report.md'}")
    if outcomes.keys() - {"ok", "skipped"}:
        raise SystemExit(1)
