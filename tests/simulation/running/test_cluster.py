"""Real Dask clusters, on the loopback interface."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import jaxlife as jl
from experiments.benchmarks.cluster import LOOPBACK
from jaxlife.backend.devices import describe_backend
from jaxlife.simulation.running.jobs import Job
from tests.support import assert_same_result, exponential_study


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=2 * 10**9, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        yield client


def watched(client, look, run):
    """The result of `run()`, during which `look` is given the scheduler every few milliseconds."""
    finished = threading.Event()

    def watch():
        while not finished.wait(0.005):
            look(client.cluster.scheduler)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return run()
    finally:
        finished.set()
        watcher.join()


def test_a_worker_keeps_to_its_own_limits(client):
    assert client.submit(describe_backend).result() == ("cpu", 2 * 10**9, 1)


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(client):
    # Defined here, these cannot be imported by a worker, and have to travel by value.
    class Rayleigh(jl.Distribution):
        scale: float

        def logsf(self, x):
            return -((x / self.scale) ** 2)

    class Shortest(jl.schemes.Scheme):
        n: int

        def draw(self, key, distribution):
            return jl.Sample.type_ii(jnp.sort(distribution.sample(key, self.n))[:3], self.n)

    study = jl.Study(
        Rayleigh(scale=2.0), Shortest(4), {"mle": jl.estimators.MLE()}, targets={"twice": lambda d: 2 * d.scale}
    )
    victim, pid = next(iter(client.run(os.getpid).items()))
    killed, before = [], client.cluster.scheduler.n_tasks

    def kill(scheduler):
        if not killed and scheduler.n_tasks > before + 6 and scheduler.workers[victim].processing:
            os.kill(pid, signal.SIGKILL)
            killed.append(pid)

    result = watched(client, kill, lambda: jl.simulate(study, 3_000_001, chunk=512, client=client))
    assert killed
    assert client.cluster.scheduler.n_tasks - before < 100 < 3_000_001 / 512
    assert_same_result(result, jl.simulate(study, 3_000_001))


@pytest.mark.slow
def test_a_sweep_stops_and_resumes_as_it_does_locally(client, tmp_path):
    def sweep(replications, **options):
        return jl.sweep(exponential_study, {"rate": [0.5, 1.0, 2.0]}, replications, **options)

    sweep(1500, client=client, checkpoint=tmp_path / "run")
    assert_same_result(sweep(40_000, client=client, checkpoint=tmp_path / "run"), sweep(40_000))
    assert_same_result(sweep(10**9, client=client, precision=0.05), sweep(10**9, precision=0.05))


def test_a_wrong_study_is_refused_with_its_own_error(client):
    truth, targets = jl.LogLogistic(shape=0.8, scale=1.0), {"mean": jl.targets.MeanLife()}
    with pytest.raises(ValueError, match="the target 'mean' is inf"):
        jl.simulate(jl.Study(truth, jl.schemes.Complete(9), {"mle": jl.estimators.MLE()}, targets), 10, client=client)


@pytest.mark.slow
def test_the_submitting_process_opens_no_device(client, tmp_path):
    script = """
import sys, distributed, jax.numpy as jnp, jaxlife as jl

class Chen(jl.Distribution):
    rate: float
    shape: float

    def cdf(self, x):
        return 1 - jnp.exp(self.rate * (1 - jnp.exp(x**self.shape)))

targets = {"R": jl.targets.Reliability(1.0), "odds": lambda d: d.cdf(1.0) / d.sf(1.0)}
study = jl.Study(
    Chen(rate=0.5, shape=0.8), jl.schemes.TypeII(20, 16), {"mle": jl.estimators.MLE()}, targets,
    metrics={"coverage": jl.metrics.Coverage()},
)
with distributed.Client(sys.argv[1]) as client:
    for replications in (100, 300):
        result = jl.simulate(study, replications, client=client, checkpoint=sys.argv[2])
print(result, result.to_csv())
"""
    # With no such platform, any use of a device raises.
    command, environment = [sys.executable, "-c", script], os.environ | {"JAX_PLATFORMS": "absent"}
    arguments = client.scheduler.address, tmp_path / "run"
    done = subprocess.run([*command, *arguments], env=environment, capture_output=True, text=True, timeout=500)
    assert done.stdout.startswith("300 replications"), done.stderr


def test_an_adaptive_cluster_is_asked_to_grow(client):
    class Enough(Exception):
        pass

    client.wait_for_workers(2)
    wanted, deadline = [0], time.monotonic() + 120

    def look(scheduler):
        wanted.append(client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.adaptive_target()))

    def report(self, done):
        if max(wanted) >= 4 or time.monotonic() > deadline:
            raise Enough

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Enough):
        patch.setattr("jaxlife.formatting.progress.Wait.report", report)
        watched(client, look, lambda: jl.simulate(exponential_study(), 10**12, client=client))
    assert max(wanted) >= 4


@pytest.mark.slow
def test_a_task_that_kills_its_workers_ends_the_run_and_keeps_the_checkpoint(client, tmp_path):
    class Fatal(jl.estimators.Estimator):
        def fit(self, family, sample, fixed):
            def crash(first):
                if os.getpid() != submitter and np.isclose(first, fatal, rtol=1e-12, atol=0):
                    os._exit(1)

            jax.debug.callback(crash, sample.times[0])
            return {"rate": 1 / jnp.mean(sample.times)}

    study = jl.Study(jl.Exponential(rate=1.0), jl.schemes.Complete(3), {"it": Fatal()})
    submitter, path, fatal = os.getpid(), tmp_path / "run", 0.0
    whole = jl.simulate(study, 120, chunk=8)
    fatal = whole.sample(100).times[0]
    with pytest.raises(RuntimeError, match=r"4 workers died while running the replications from .* memory") as caught:
        jl.simulate(study, 120, chunk=8, client=client, checkpoint=path)
    assert f"The checkpoint {path} keeps" in caught.value.__notes__[0]
    assert_same_result(jl.simulate(study, 120, chunk=8, checkpoint=path), whole)


@pytest.fixture
def one_worker():
    """In this process, so that a new one starts at once. Dask gives up on a task the first time that it loses one."""
    options = LOOPBACK | {"scheduler_kwargs": LOOPBACK["scheduler_kwargs"] | {"allowed_failures": 0}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_workers_that_close_in_good_order_have_not_died(one_worker, monkeypatch):
    cluster, closed = one_worker.cluster, []

    def time_limit(self, span, device):
        """Three workers in a row are closed while they run the first replications."""
        if span.start == 0 and len(closed) < 3:
            closed.append(leaving := get_worker())
            leaving.loop.add_callback(leaving.close, executor_wait=False)
            while leaving.address in cluster.scheduler.workers:
                time.sleep(0.01)
            cluster.scale(1 + len(closed))
        return run(self, span, device)

    expected, run = jl.simulate(exponential_study(), 3000), Job.run
    monkeypatch.setattr(Job, "run", time_limit)
    assert_same_result(jl.simulate(exponential_study(), 3000, client=one_worker), expected)
    assert len(closed) == 3


@pytest.mark.parametrize("at_start", [True, False])
def test_a_wait_without_workers_is_said(at_start, one_worker, monkeypatch):
    monkeypatch.setattr("jaxlife.simulation.running.cluster._PATIENCE", 0.5)
    monkeypatch.setattr("jaxlife.formatting.progress.Wait.report", lambda self, done: one_worker.cluster.scale(0))
    if at_start:
        one_worker.cluster.scale(0)
    with warnings.catch_warnings(), pytest.raises(RuntimeWarning, match="has had no workers for"):
        warnings.filterwarnings("error", "the cluster has had")
        jl.simulate(exponential_study(), 10**12, client=one_worker)


def test_under_jax_distributed_the_repetition_is_said(monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.warns(RuntimeWarning, match="every process that makes this call repeats the whole run"):
        jl.simulate(exponential_study(), 10)
