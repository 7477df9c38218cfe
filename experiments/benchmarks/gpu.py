"""Compile every kind of program for an A100, in the sizes that it would get, and model their speed. Nothing is run."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from experiments.benchmarks import hlo
from experiments.benchmarks.kinds import CALLS, STUDIES
from experiments.benchmarks.timing import heading, show
from jaxlife.backend.devices import Backend
from jaxlife.core.arrays import cast, working_precision
from jaxlife.simulation import risk
from jaxlife.simulation.running.programs import Programs
from jaxlife.simulation.running.sizing import choose_sizes
from jaxlife.simulation.setup import Setup

MEMORY, BANDWIDTH = 40 << 30, 1555e9  # of the 40 GB model, from NVIDIA's data sheet
LAUNCH, WAIT, STEPS = 2e-6, 1e-5, 6  # assumed: seconds for a kernel and for a wait, and steps in a loop
A100 = Backend("gpu", MEMORY * 3 // 4, 2)  # JAX takes three quarters
_DEVICE = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": int(BANDWIDTH),
    "l2_cache_size": 40 << 20,
    "shared_memory_per_core": 164 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_EVERY_PASS = ("paper 4", "paper 5", "Bayes mean life")


class Program(NamedTuple):
    compiled: Any
    block: int  # the replications that it works on at once
    chunk: int = 0  # those that it loops over, if it does


Row = tuple[str, list[Program]]


@functools.cache
def device() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }} gpu_device_info {{ {fields} }}'
    try:
        return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"This needs JAX's CUDA plugin, which `make gpu` installs apart ({error}).") from None


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    there = jax.sharding.make_single_device_sharding(device())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*shapes).compile()


def passes(name: str, dtype: np.dtype) -> Iterator[Row]:
    """The programs of `simulate`, made by its own code."""
    setup = Setup.of(STUDIES[name](), dtype)
    sizes = choose_sizes(setup, A100, None)
    programs = Programs(setup, sizes, device())

    def row(label: str, level: int, narrow: bool = False) -> Row:
        one = programs.at(level, sizes.chunk, narrow)
        parts = (one.finish, one.plan.block), *((search, one.plan.search_block) for search in one.searches)
        return label, [Program(part, block, sizes.chunk) for part, block in parts]

    yield row("", 0)
    first = programs.at(0, sizes.chunk)
    if first.resampling:
        yield ": resamples", [Program(first.bootstrap, first.resampling.block, sizes.chunk)]
    if name in _EVERY_PASS:
        yield from [row(": stragglers", 0, narrow=True)] if sizes.narrow else []
        yield from (row(f": grid {level + 1}", level) for level in range(1, len(sizes.passes)))
        yield ": queue and sums", [Program(part, sizes.chunk) for part in (first.requeue, first.reduce)]


def calls(name: str, dtype: np.dtype) -> Iterator[Row]:
    """The gradient of a risk over one block, or fits under `vmap`."""
    study, size = STUDIES.get(name.removesuffix(": gradient")), 1024
    if study:
        size = risk.block_of(Setup.of(study(), dtype, with_metrics=False), A100, None)
    function, arguments = CALLS[name](size)
    with mock.patch.object(risk, "describe_backend", return_value=A100):
        program = compiled(function, *cast(arguments, dtype))
    yield "", [Program(program, size)]


def describe(label: str, programs: list[Program]) -> list[str]:
    cost = hlo.Cost()
    for one, block, chunk in programs:
        cost += hlo.cost_of(one.as_text(), STEPS, chunk, block * bool(chunk)).repeated(1 / block)
    memory = max(one.compiled.memory_analysis().temp_size_in_bytes for one in programs)
    limits = {"memory": cost.bytes / BANDWIDTH, "launches": cost.launches * LAUNCH + cost.waits * WAIT}
    limit = max(limits, key=limits.get)
    counts = (
        programs[0].block,
        cost.kernels,
        cost.host_loops,
        cost.bytes,
        memory / 2**20,
        float(f"{1 / limits[limit]:.2g}"),
    )
    return [label, *(f"{count:,.0f}" for count in counts), limit]


def run(*words: str) -> None:
    device()
    print(
        "These figures are a MODEL, and not a measurement. The bound is the lower of what the memory's bandwidth and "
        f"the launches allow, with {LAUNCH * 1e6:g} µs a kernel, {WAIT * 1e6:g} µs a wait for the host, and "
        f"{STEPS} steps in a loop of unknown length. It leaves out arithmetic and caches."
    )
    heading(
        *("program", "lanes", "kernels", "loops that wait", "bytes moved a replication", "MiB"),
        *("modelled bound, replications a second", "set by"),
    )
    kinds = [(passes, STUDIES), (calls, CALLS)]
    failures = 0
    for dtype in map(np.dtype, ("float64", "float32")):
        for make, name in ((make, name) for make, names in kinds for name in names):
            if not all(word in f"{make.__name__} {name} {dtype}" for word in words):
                continue
            try:
                with working_precision(dtype):
                    for label, programs in make(name, dtype):
                        show(*describe(f"{name}{label}, {dtype}", programs))
            except jax.errors.JaxRuntimeError as error:
                failures += 1
                show(f"{name}, {dtype}", f"does not compile: {str(error).splitlines()[0][:200]}")
            jax.clear_caches()
    if failures:
        raise SystemExit(f"{failures} programs do not compile.")
