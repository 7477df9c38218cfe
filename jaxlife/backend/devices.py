"""Choosing devices and a float type."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Device
from numpy.typing import DTypeLike

from jaxlife.backend.quotas import usable_cores, usable_memory
from jaxlife.core.checks import whole_number

Devices: TypeAlias = int | str | Device | Sequence[Device] | None


class Backend(NamedTuple):
    """What sizing needs to know of a machine."""

    platform: str
    memory: int  # bytes, on each device
    streams: int  # chunks that run on each device at once


def choose_devices(devices: Devices) -> list[Device]:
    """Devices from a count, a platform's name, a device, or a list of devices.

    None stands for JAX's default device where one is set, and otherwise for all local devices.
    """
    if devices is None:
        devices = jax.config.jax_default_device  # type: ignore[attr-defined]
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
    chosen: list[Device] = list(devices) if isinstance(devices, Sequence) else [devices]
    if not chosen or not all(isinstance(d, jax.Device) and d.platform == chosen[0].platform for d in chosen):
        raise ValueError(f"devices must be JAX devices of one kind, a count, or a name such as 'cpu', got {devices!r}.")
    return chosen


def on_dask_worker() -> Any:
    """The worker whose task this thread is running, or None."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None


def describe_backend(devices: Devices = None) -> Backend:
    """What this process may use. On a Dask worker, that is within the worker's own limits."""
    chosen, worker = choose_devices(devices), on_dask_worker()
    streams = worker and -(-worker.state.nthreads // len(chosen))
    if chosen[0].platform != "cpu":
        # With two chunks in flight, one computes while the other's summary is fetched.
        return Backend(chosen[0].platform, (chosen[0].memory_stats() or {}).get("bytes_limit", 8 << 30), streams or 2)
    memory = min(usable_memory(), (worker and worker.memory_manager.memory_limit) or usable_memory())
    # One compiled call keeps about one core busy, so each core gets a thread that makes calls.
    return Backend("cpu", memory // len(chosen), streams or max(1, usable_cores() // len(chosen)))


def choose_dtype(dtype: DTypeLike | None, platform: str, default: np.dtype) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float32) if platform == "tpu" else default
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = None
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be 'float32' or 'float64', got {dtype!r}.")
    return chosen  # type: ignore[return-value]
