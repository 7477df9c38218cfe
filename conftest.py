"""Fixtures for the tests and the doctests."""

import contextlib
import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxlife as jl

matplotlib.use("Agg")
# The suite's time is nearly all compilation. The cache is shared by its workers, its subprocesses and later runs.
_CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).with_name(".jax_cache")),
    "jax_persistent_cache_min_compile_time_secs": 0,
}
for _name, _value in _CACHE.items():
    if _name.upper() not in os.environ:
        os.environ[_name.upper()] = str(_value)
        jax.config.update(_name, _value)
_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **_: _COMPILED.append(event) if event.endswith("backend_compile_duration") else None
)


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled program takes hundreds of memory maps, and XLA aborts at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jl=jl, jax=jax, jnp=jnp, np=np)


@pytest.fixture
def compilations():
    """A context manager whose list gains an entry for each program that is compiled inside it, cached or not."""

    @contextlib.contextmanager
    def count():
        seen, before = [], len(_COMPILED)
        yield seen
        seen.extend(_COMPILED[before:])

    return count
