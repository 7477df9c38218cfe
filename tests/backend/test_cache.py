"""A process keeps a bounded number of programs."""

import gc

import jax
import numpy as np

from jaxlife.backend import jit
from jaxlife.backend.cache import ProgramCache
from jaxlife.backend.jit import quick_jit


def test_the_least_recently_used_programs_are_freed(monkeypatch, compilations):
    monkeypatch.setattr(jit, "PROGRAMS", ProgramCache(3))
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


def test_a_heavy_entry_displaces_several_light_ones():
    cache = ProgramCache(4)
    for key in "abca":
        cache.get(key, lambda: "old")
    cache.get("study", lambda: "old", weight=lambda _: 3)
    assert [cache.get(key, lambda: "new") for key in ("study", "a", "b")] == ["old", "old", "new"]


def test_an_entry_that_has_grown_weighs_more():
    cache = ProgramCache(4)
    cache.get("study", list, weight=len).extend(range(4))
    cache.get("a", list)
    assert cache.get("study", list) == []
