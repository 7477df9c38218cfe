"""The workarounds for CPython."""

import gc
import sys

import pytest

from jaxlife.interpreter import with_room_for_frames, without_collection


@pytest.mark.skipif(sys.platform != "linux", reason="counts a thread's page faults")
def test_deep_calls_do_not_ask_the_system_for_memory_each_time():
    import resource

    def descend(depth):
        return depth and 1 + descend(depth - 1)

    def faults(rounds):
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        assert sum(descend(500) for _ in range(rounds)) == 500 * rounds
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    assert with_room_for_frames(faults, 1000) < 1000


def test_an_error_comes_through_and_leaves_the_collector_as_it_was():
    collecting = gc.isenabled()
    with pytest.raises(ZeroDivisionError), without_collection():
        with_room_for_frames(divmod, 1, gc.isenabled())
    assert gc.isenabled() == collecting
