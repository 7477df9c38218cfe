"""A process keeps a bounded number of programs."""

import functools
import gc

import jax
import numpy as np

from jaxlife.backend import bounded_jit
from jaxlife.backend.xla import quick_jit


def test_the_least_recently_used_programs_are_freed(monkeypatch, compilations):
    monkeypatch.setattr(bounded_jit, "_jitted", functools.lru_cache(3)(bounded_jit._jitted.__wrapped__))
    total, client = quick_jit(lambda power, x: (x**power).sum(), 0), jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    for size in range(1, 11):
        assert total(2, np.full(size, 3.0)) == 9 * size
        assert total(3, np.full(1, 3.0)) == 27
    with compilations() as compiled:
        total(3, np.full(1, 4.0))
    gc.collect()
    assert not compiled and len(client.live_executables()) < before + 6  # of the eleven that were compiled
