"""Choosing devices and a float type."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.numerics.checks import whole_number


class Backend(NamedTuple):
    """What sizing needs to know of a machine."""

    platform: str
    memory: int  # bytes, on each device
    streams: int  # chunks that run on each device at once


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
