"""Where a device's time goes, from JAX's profiler."""

import collections
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from experiments.benchmarks.timing import seconds


class Kernel(NamedTuple):
    program: str
    name: str
    calls: int
    seconds: float


def profile(work: Callable[[], object]) -> tuple[list[Kernel], float]:
    """The kernels that some work runs, the dearest first, and the seconds that the work took."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    calls, nanoseconds = collections.Counter(), collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            elapsed = seconds(work)
        (path,) = Path(folder).rglob("*.xplane.pb")
        for key, duration in _launches(jax.profiler.ProfileData.from_file(str(path))):
            calls[key] += 1
            nanoseconds[key] += duration
    return [Kernel(*key, calls[key], total / 1e9) for key, total in nanoseconds.most_common()], elapsed


def _launches(data: jax.profiler.ProfileData) -> Iterator[tuple[tuple[str, str], float]]:
    """A CPU's kernels are among the host's events, where a loop's event spans those of its body."""
    devices = [plane for plane in data.planes if plane.name.startswith("/device:")]
    for plane in devices or data.planes:
        for event in (event for line in plane.lines for event in line.events):
            program = dict(event.stats).get("hlo_module", "")
            if devices or (program and not event.name.startswith(("while", "cond", "call", "end: "))):
                yield (program.removeprefix("jit_"), event.name), event.duration_ns
