"""An accelerator's sizes, and shortages of memory, tried on the CPU."""

import gc
import threading

import jax
import numpy as np
import pytest

import jaxlife as jl
from experiments.benchmarks import kinds, studies
from experiments.benchmarks.lanes import CPU, GPU, lane_steps
from jaxlife.backend.devices import Backend
from jaxlife.simulation.running import sizing
from jaxlife.simulation.running.chunks import Chunk
from jaxlife.simulation.running.executors import LocalExecutor
from jaxlife.simulation.running.jobs import Job, Request, Span
from jaxlife.simulation.running.programs import Programs
from jaxlife.simulation.running.sizing import choose_sizes
from jaxlife.simulation.setup import Setup
from tests.support import assert_same_result, exponential_study

FLOAT64 = np.dtype(np.float64)


def wait_for_threads():
    """A run that ends early does not wait for the chunks that are under way."""
    for thread in threading.enumerate():
        if thread.name.startswith("jaxlife_"):
            thread.join()


@pytest.fixture(autouse=True)
def no_earlier_run_goes_on():
    wait_for_threads()


def test_sizes_suit_the_back_end():
    setup = Setup.of(exponential_study(), np.float32)
    cpu, gpu, small = (choose_sizes(setup, backend, None) for backend in (CPU, GPU, GPU._replace(memory=2**28)))
    assert cpu.passes[0].block <= 256 < small.passes[0].block < gpu.passes[0].block
    assert cpu.pad and not gpu.pad


@pytest.mark.slow
def test_stragglers_cost_a_gpu_about_what_they_cost_a_cpu():
    (on_cpu, first), (on_gpu, second) = (lane_steps(studies.exponentiated_weibull(), b, 1 << 19) for b in (CPU, GPU))
    assert on_gpu < 1.3 * on_cpu
    np.testing.assert_array_equal(first.status_counts, second.status_counts)
    np.testing.assert_allclose(first.mean, second.mean, rtol=1e-9)


@pytest.mark.parametrize("replications", [1 << 16, 65_537, 100_000, 131_073, 300_000, 1 << 19, 524_289])
def test_a_long_run_on_a_gpu_fills_at_least_four_blocks(replications):
    sizes = choose_sizes(Setup.of(exponential_study(), FLOAT64), GPU, None, replications)
    assert 4 * sizes.passes[0].block <= replications  # so the last one leaves at most a fifth of the lanes empty


@pytest.mark.slow
@pytest.mark.parametrize(("replications", "span"), [(1000, Span(0, 0, 1000)), (10**9, Span(0, 0, 0, probe=True))])
def test_a_short_run_and_a_probe_pay_for_few_lanes(replications, span, monkeypatch):
    widths, at = set(), Programs.at
    monkeypatch.setattr(Programs, "at", lambda self, *key: widths.add(self.sizes.chunk) or at(self, *key))
    Job(Request(exponential_study(), FLOAT64, 0, None, replications, replications), GPU).run(span, jax.devices()[0])
    assert widths == {1024}


@pytest.mark.slow
@pytest.mark.parametrize("guess_is_low", [False, True])
def test_an_integral_at_each_node_stays_within_the_budget(guess_is_low, monkeypatch):
    if guess_is_low:
        monkeypatch.setattr(sizing, "_FUSED_AWAY", 10**6)
    setup = Setup.of(kinds.mean_life(), FLOAT64)
    sizes = choose_sizes(setup, Backend("gpu", 12 << 30, 2), None)
    compiled = Programs(setup, sizes, jax.devices()[0]).at(0, 0)
    assert 3 << 26 < compiled.finish.memory_analysis().temp_size_in_bytes <= 3 << 30
    assert (compiled.plan.block < sizes.passes[0].block) == guess_is_low


SHORTAGES = [
    jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 3 GiB"),
    ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 3 GiB"),
    jax.errors.JaxRuntimeError("INTERNAL: Failed to allocate 3221225472 bytes for new constant"),
    jax.errors.JaxRuntimeError("INTERNAL: Failed to instantiate CUDA graph: CUDA_ERROR_OUT_OF_MEMORY"),
]


def short_of_memory(monkeypatch, most, error=SHORTAGES[0]):
    run, tried = Chunk.run, []

    def failing(self, replications):
        tried.append(self._programs.sizes.chunk)
        if tried[-1] > most and len(tried) > 1:
            raise error
        return run(self, replications)

    monkeypatch.setattr(Chunk, "run", failing)
    return tried


def study():
    return jl.Study(jl.Exponential(rate=2.0), jl.schemes.Complete(8), {"mle": jl.estimators.MLE()})


@pytest.mark.parametrize("error", SHORTAGES, ids=range(len(SHORTAGES)))
def test_running_out_of_memory_halves_the_chunk_and_changes_nothing(monkeypatch, error):
    whole, tried = jl.simulate(study(), 100_001), short_of_memory(monkeypatch, 4096, error)
    assert_same_result(jl.simulate(study(), 100_001), whole)
    assert set(tried) == {16384, 8192, 4096}
    assert tried.count(8192) <= 8  # the shortage is remembered


def test_a_finished_run_keeps_nothing_on_the_device():
    gc.collect()
    before = jax.live_arrays()
    result = jl.simulate(study(), 100_001, seed=1)
    wait_for_threads()
    gc.collect()
    assert result.replications == 100_001
    assert sum(array.nbytes for array in jax.live_arrays()) <= sum(array.nbytes for array in before)


def test_no_memory_at_all_is_a_clear_error_and_other_errors_are_not_retried(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="no memory left for even one replication"):
        short_of_memory(patch, 0)
        jl.simulate(study(), 10, chunk=2)
    wait_for_threads()
    tried = short_of_memory(monkeypatch, 0, jax.errors.JaxRuntimeError("INTERNAL: the device is gone"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="is gone"):
        jl.simulate(study(), 10, chunk=2)
    wait_for_threads()
    assert set(tried) == {2}


@pytest.mark.parametrize("is_short_of_memory", [True, False], ids=["a smaller chunk", "the probe"])
def test_an_interrupted_run_starts_no_further_chunk(is_short_of_memory, monkeypatch, tmp_path):
    run, tried, begun, ended = Chunk.run, [], threading.Event(), threading.Event()

    def held_up(self, replications):
        tried.append(self._programs.sizes.chunk)
        begun.set()
        ended.wait(60)
        if is_short_of_memory:
            raise MemoryError
        return run(self, replications)

    def interrupt(self):
        begun.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(Chunk, "run", held_up)
    monkeypatch.setattr(LocalExecutor, "collect", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jl.simulate(study(), 2, chunk=2, checkpoint=tmp_path / "run")
    ended.set()
    wait_for_threads()
    assert tried == [2]
