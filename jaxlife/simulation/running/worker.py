"""What runs on a worker of a Dask cluster. Studies arrive pickled by value, and tasks as bytes."""

import collections
import itertools
import os
import pickle
import socket
import threading
import warnings
from collections.abc import Hashable

import jax

from jaxlife.backend.devices import describe_backend
from jaxlife.simulation.running.executors import grain_of
from jaxlife.simulation.running.jobs import Job, Part
from jaxlife.simulation.running.pacing import Grain
from jaxlife.simulation.running.programs import shape_of

_KEPT = 64
_JOBS: collections.OrderedDict[tuple[str, int], Job] = collections.OrderedDict()  # by run and study
_LOCK = threading.RLock()
_TURN = itertools.count()


def _job(run: str, study: int, request: bytes) -> Job:
    with _LOCK:
        if (run, study) not in _JOBS:
            if any(other != run for other, _ in _JOBS):  # unpickling may redefine the classes of another run
                _JOBS.clear()
            _JOBS[run, study] = Job(pickle.loads(request), describe_backend())
            if len(_JOBS) > _KEPT:
                _JOBS.popitem(last=False)
        return _JOBS[run, study]


def platform() -> str:
    return jax.default_backend()


def check_studies(packed: bytes) -> tuple[list[Grain], list[tuple[str, type[Warning]]]]:
    """Make every study of a run ready, which raises if one is wrong. Also gives what that warned of."""
    run, requests = pickle.loads(packed)
    kinds: dict[Hashable, int] = {}
    grains = []
    with _LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for study, request in enumerate(requests):
            job = _job(run, study, request)
            grains.append(grain_of(job)._replace(kind=kinds.setdefault(shape_of(job.setup), len(kinds))))
    return grains, list(dict.fromkeys((str(one.message), one.category) for one in caught))


def run_task(packed: bytes) -> list[Part]:
    run, spans, requests = pickle.loads(packed)
    device = jax.local_devices()[next(_TURN) % jax.local_device_count()]
    parts = [_job(run, span.study, request).run(span, device) for span, request in zip(spans, requests, strict=True)]
    return [part._replace(device=f"{part.device} on {socket.gethostname()}, process {os.getpid()}") for part in parts]
