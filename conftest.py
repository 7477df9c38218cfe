"""Fixtures for the tests and the doctests."""

import contextlib
import os

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxlife as jl

matplotlib.use("Agg")
if jax.__version_info__ < (0, 11):
    # The suite's time is all compilation, and the older code generator halves it.
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **_: _COMPILED.append(event) if event.endswith("backend_compile_duration") else None
)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jl=jl, jax=jax, jnp=jnp, np=np)


@pytest.fixture
def compilations():
    """A context manager whose list gains an entry for each program that XLA compiles inside it."""

    @contextlib.contextmanager
    def count():
        seen, before = [], len(_COMPILED)
        yield seen
        seen.extend(_COMPILED[before:])

    return count
