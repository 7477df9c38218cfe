import os
import signal
import threading
import time

import jax.numpy as jnp
from distributed import Client, LocalCluster

import jaxlife as jl
from tests.support import assert_same_result


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed():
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
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        victim, pid = next(iter(client.run(os.getpid).items()))
        finished, in_flight, killed = threading.Event(), [], []

        def watch():
            while not finished.is_set():
                tasks = list(cluster.scheduler.tasks.values())
                in_flight.append(sum(task.state in ("queued", "waiting", "processing") for task in tasks))
                working = any(task.processing_on and task.processing_on.address == victim for task in tasks)
                if working and not killed and cluster.scheduler.n_tasks > 30:
                    os.kill(pid, signal.SIGKILL)
                    killed.append(pid)
                time.sleep(0.002)

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            result = jl.simulate(study, 300_001, chunk=2048, client=client)
        finally:
            finished.set()
            watcher.join()
    assert killed
    assert max(in_flight) <= 8 < 300_001 / 2048
    assert len(result.devices) >= 2
    assert_same_result(result, jl.simulate(study, 300_001))
