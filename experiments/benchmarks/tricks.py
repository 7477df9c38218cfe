"""What each workaround in `jaxlife.backend` gains: a workload without it, beside the same workload with it.

Each variant is a new process. They take turns of a tenth of a second, so that all meet the same machine, and
processor time is compared. A workaround is kept only if it saves a tenth of the cold or the warm time.
"""

import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

import jaxlife as jl
from experiments.benchmarks import studies, whole_paper
from experiments.benchmarks.timing import heading, show
from jaxlife.backend import barriers, elementary, options, selection, simplify, vectors
from jaxlife.formula import evaluation
from jaxlife.numerics import logspace
from jaxlife.simulation import kernel
from jaxlife.simulation.running import sizing

_TURN = 0.1  # seconds
Work = Callable[[], object]


def _study(make: Callable[[], jl.Study], first: int, second: int) -> tuple[Work, Work]:
    return lambda: jl.simulate(make(), first, progress=False), lambda: jl.simulate(make(), second, progress=False)


def _printed_mle() -> jl.Study:
    return jl.Study(whole_paper.truth(4), jl.schemes.Progressive([20] + [0] * 39), {"mle": jl.estimators.MLE()})


def _fit() -> jl.Fit:
    return jl.mle(studies.PrintedExponentiatedWeibull, np.random.default_rng(0).weibull(1.5, 100))


# The first run, which compiles, and a further one.
WORKLOADS: dict[str, tuple[Work, Work]] = {
    "paper 4's study": _study(studies.paper4, 1000, 1 << 18),
    "power Lindley table": _study(studies.power_lindley_table, 1000, 3000),
    "exponentiated Weibull study": _study(studies.exponentiated_weibull, 1000, 1 << 16),
    "four-parameter study": _study(_printed_mle, 20, 200),
    "bootstrap study": _study(lambda: studies.progressive_mle(jl.Weibull, 20, "percentile"), 16, 512),
    "three-parameter fit": (_fit, lambda: [_fit() for _ in range(100)]),
}


def _replace(*pairs: tuple[object, object]) -> None:
    """Put the second of each pair in place of the first, wherever the package has imported it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxlife.")]
    for old, new in pairs:
        for module in modules:
            vars(module).update({name: new for name, value in vars(module).items() if value is old})


def _edit_options(edit: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    compile_with = jax.stages.Lowered.compile
    jax.stages.Lowered.compile = lambda lowered, given=None: compile_with(lowered, given and edit(given))


def _drop_options(*words: str) -> None:
    _edit_options(lambda given: {name: given[name] for name in given if not any(word in name for word in words)})


def _all_passes() -> None:
    _edit_options(lambda given: given | {"xla_disable_hlo_passes": "cse_barrier_expander"})
    _drop_options("eigen", "split_count")


def _plain_exp() -> None:
    _replace((elementary.bounded_exp, jnp.exp), (elementary.log_of_total, jnp.log))
    logspace._MOST_FACTORS = 0


def _plain_log1p_and_sine() -> None:
    _replace(
        (elementary.log1p_of_fraction, jnp.log1p),
        (logspace.log1p_of_log, lambda x, log_x: logspace.softplus(log_x)),
        (elementary.sin_pi, lambda x: jnp.sin(np.pi * x)),
    )


def _plain_largest(values: jax.Array, rows: np.ndarray, count: int) -> jax.Array:
    return lax.top_k(jnp.where(jnp.isfinite(values), values, -np.inf)[rows], min(count, values.shape[-1]))[0]


def _unchanged(x: Any, *others: object) -> Any:
    return x


# For each workload, the workarounds that it justifies, and how each is turned off.
TRICKS: dict[str, dict[str, Callable[[], None]]] = {
    "paper 4's study": {
        "optimization barriers": lambda: _replace((barriers.optimization_barrier, _unchanged)),
        "rational log": lambda: setattr(elementary, "OLD_XLA", False),
        "polynomial exp, and one log for a product": _plain_exp,
        "largest losses by float32 keys": lambda: _replace((selection.largest, _plain_largest)),
        "jaxpr simplification": lambda: setattr(kernel, "simplified", lambda function, *_, **__: Partial(function)),
        "512-bit vectors": lambda: _drop_options("vector_width"),
        "no library calls for sums": lambda: _drop_options("ynn"),
    },
    "power Lindley table": {
        "polynomial log1p and sine": _plain_log1p_and_sine,
        "arctangent by an arcsine": lambda: _replace((elementary.arctan, jnp.arctan)),
        "powers shared along a grid": lambda: setattr(evaluation, "on_grid", jax.make_user_context(False)),
        "stages": lambda: setattr(sizing, "_SMALL_GRID", 1 << 30),
        "skipped passes, and one thread": _all_passes,
    },
    "exponentiated Weibull study": {
        "computing once": lambda: _replace(
            (barriers.compute_once, _unchanged), (barriers.compute_flags_once, _unchanged)
        ),
        "padded rows": lambda: _replace((vectors.vector_padding, lambda size: 0)),
        "draws on whole vectors": lambda: _replace(
            (vectors.cumsum, jnp.cumsum), (vectors.on_whole_vectors, lambda function, x: function(x))
        ),
    },
    "four-parameter study": {
        "work that sums share is stored": lambda: setattr(simplify, "_KERNEL_COST", 1 << 30),
        "no batch of one": lambda: setattr(
            kernel, "_of_each", lambda run, *given, axis=0: jax.vmap(run, 0, axis)(*given)
        ),
    },
    "bootstrap study": {
        "order statistics by bisection": lambda: _replace(
            (selection.order_statistics, lambda values, ranks: jnp.sort(values)[ranks - 1])
        ),
    },
    "three-parameter fit": {
        "options for quick compilation": lambda: _replace((options.quick_options, dict)),
    },
}


def _measure(workload: str, trick: str) -> None:
    """In the process of a variant: print the processor time of each run, and wait for the others after each."""
    if trick:
        TRICKS[workload][trick]()
    for work in (lambda: None, *WORKLOADS[workload]):
        start = time.process_time()
        work()
        print(time.process_time() - start, flush=True)
        sys.stdin.readline()


def _next_numbers(processes: list[subprocess.Popen]) -> list[float]:
    """Let the processes run in turns until each has printed a number."""
    found: dict[subprocess.Popen, float] = {}
    while waiting := [process for process in processes if process not in found]:
        for process in waiting:
            process.send_signal(signal.SIGCONT)
            if select.select([process.stdout], [], [], _TURN)[0]:
                found[process] = float(process.stdout.readline())
            process.send_signal(signal.SIGSTOP)
    for process in processes:
        process.stdin.write(b"\n")
    return [found[process] for process in processes]


def _times(workload: str, tricks: list[str]) -> np.ndarray:
    """The cold and the warm time with each of these turned off."""
    # XLA would take the pauses for a slow compilation, and say so.
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    environment["TF_CPP_MIN_LOG_LEVEL"] = "3"
    processes = []
    try:
        for trick in tricks:
            command = [sys.executable, "-W", "ignore", "-m", __name__, workload, trick]
            processes.append(
                subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
            )
            processes[-1].send_signal(signal.SIGSTOP)
        _imports, cold, warm = (_next_numbers(processes) for _ in range(3))
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return np.transpose([cold, warm])


def run(*words: str) -> None:
    heading("without", "workload", "cold time", "warm time")
    for workload, tricks in TRICKS.items():
        if chosen := [trick for trick in tricks if all(word in f"{trick} {workload}" for word in words)]:
            baseline, *others = _times(workload, ["", *chosen])
            for trick, times in zip(chosen, others, strict=True):
                show(trick, workload, *(f"{ratio:.2f}" for ratio in times / baseline))


if __name__ == "__main__":
    _measure(*sys.argv[1:])
