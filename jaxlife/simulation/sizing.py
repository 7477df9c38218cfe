"""Choosing devices, and sizing the work to suit them."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.inference.rules import LADDERS, resolution
from jaxlife.numerics.checks import whole_number
from jaxlife.numerics.quadrature import SLAB
from jaxlife.numerics.tree import float_dtype
from jaxlife.simulation.estimators import Bayesian
from jaxlife.simulation.replication import Setup, draw, refines

_ARRAYS = 24  # how many arrays of a replication's largest size are alive at once, generously
MAX_CHUNK = 1 << 24  # beyond it, float32 cannot count


class Backend(NamedTuple):
    """What sizing needs to know of a machine."""

    platform: str
    memory: int  # bytes, on each device
    streams: int  # chunks that run on each device at once


class Sizes(NamedTuple):
    chunk: int  # replications that are summarised together, and sent to a device or worker as one task
    blocks: tuple[int, ...]  # replications in each vmap, on each rung of the quadrature
    pad: bool  # whether samples are padded to whole vectors


def choose_devices(devices: Any) -> list[Any]:
    """Devices from None (all local ones), a count, a platform's name, a device, or a list of devices."""
    if devices is None:
        return jax.local_devices()
    if isinstance(devices, str):
        try:
            return jax.local_devices(backend=devices)
        except RuntimeError:
            raise ValueError(
                f"JAX finds no {devices!r} device, only {jax.local_devices()}; leave devices= out, or install "
                "jaxlife's extra 'cuda' or 'tpu'."
            ) from None
    if isinstance(devices, int | np.integer):
        if whole_number("devices", devices) > jax.local_device_count():
            raise ValueError(f"devices={devices}, but there are only {jax.local_device_count()}; ask for fewer.")
        return jax.local_devices()[:devices]
    chosen = list(devices) if isinstance(devices, Sequence) else [devices]
    if not chosen or not all(isinstance(d, jax.Device) and d.platform == chosen[0].platform for d in chosen):
        raise ValueError(f"devices must be JAX devices of one kind, a count, or a name such as 'cpu', got {devices!r}.")
    return chosen


def describe_backend(devices: Any = None) -> Backend:
    chosen = choose_devices(devices)
    if chosen[0].platform != "cpu":
        # With two chunks in flight, one computes while the other's summary is fetched.
        return Backend(chosen[0].platform, (chosen[0].memory_stats() or {}).get("bytes_limit", 8 << 30), 2)
    # One compiled call keeps about one core busy, so each core gets a thread that makes calls.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Backend("cpu", _host_memory() // len(chosen), max(1, cores // len(chosen)))


def _host_memory() -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 8 << 30
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(memory, int(limit.read()))
    except (OSError, ValueError):
        return memory


def choose_dtype(dtype: Any, platform: str, default: np.dtype) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float32) if platform == "tpu" else default
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = None
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be 'float32' or 'float64', got {dtype!r}.")
    return chosen  # type: ignore[return-value]


def sample_rows(setup: Setup) -> int:
    """The number of rows in a sample, found without making one."""
    known = setup.scheme._rows()
    return known or jax.eval_shape(lambda s: draw(s, jax.random.key(0))[0].times, setup).shape[0]


def elements(setup: Setup, rows: int, rung: int) -> int:
    """Roughly the size of the largest array that one replication works on."""
    family, free = type(setup.truth), len(setup.truth.params) - len(setup.fixed)
    width = rows * family._width()
    largest = max(width * (4 if free > 2 else 1), *(target._cost(setup.truth) for target in setup.targets))
    for estimator in setup.estimators:
        if isinstance(estimator, Bayesian):
            rule, rung_nodes = estimator._rule, resolution(free, rung, 0, estimator.prior.values()).nodes
            nodes = rule.nodes**free if rule else math.prod(rung_nodes)
            largest = max(largest, nodes, min(nodes * width, SLAB) // 8)
    return largest


def choose_sizes(setup: Setup, backend: Backend, chunk: int | None) -> Sizes:
    """Blocks that fit a CPU's cache or fill an accelerator, within a share of the memory."""
    itemsize, rows = float_dtype(setup.truth).itemsize, sample_rows(setup)
    budget = backend.memory // (2 * backend.streams)
    free = len(setup.truth.params) - len(setup.fixed)
    refinable = [e for e in setup.estimators if refines(e)]
    rungs = max((len(LADDERS[1 if "p" in e.prior else free]) for e in refinable), default=1)  # type: ignore[attr-defined]
    sizes = [elements(setup, rows, rung) for rung in range(rungs)]
    if (need := sizes[0] * _ARRAYS * itemsize) > budget:
        raise ValueError(
            f"one replication, with samples of {rows:,} rows, needs about {need / 2**30:,.1f} GiB, and the limit on "
            f"this machine is {budget / 2**30:,.1f} GiB; use at most about {int(rows * budget / need):,} units."
        )
    fits = [max(1, budget // (size * _ARRAYS * itemsize)) for size in sizes]
    on_cpu = backend.platform == "cpu"
    most = min(MAX_CHUNK, max(1, budget // (len(setup.series) * len(setup.estimators) * 12 * itemsize)))
    if chunk is None:  # on a CPU, a few hundredths of a second of work
        chunk = _power_of_two(min(1 << 14, (1 << 24) // sizes[0]) if on_cpu else min(1 << 19, fits[0]))
    chunk = min(chunk, most)
    if on_cpu:
        wanted = [min(256, max((1 << 14) // size, min(32, (1 << 19) // size))) for size in sizes]
    else:  # few replications reach the finer grids
        wanted = [chunk] + [min(chunk, 1024)] * (rungs - 1)
    return Sizes(chunk, tuple(min(chunk, _power_of_two(min(pair))) for pair in zip(wanted, fits, strict=True)), on_cpu)


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most.bit_length() - 1, 0)
