"""The wait for a whole table and for a whole command: each is a new process, timed from its start to its end."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.timing import heading, show

REPLICATIONS = 1000
_BY_HAND = f"""
import json
from experiments.benchmarks.table_by_hand import table
print(json.dumps(table({REPLICATIONS})))
"""
_TABLE = """
import json, time
import jaxlife as jl
from experiments.benchmarks import studies
study = studies.{name}()
rows = jl.simulate(study, {count}).to_frame().itertuples()
found = {{f"{{r.estimator}} {{r.target}} {{r.metric}}": (r.value, r.mcse, r.failed) for r in rows}}
start = time.perf_counter()
if {again}:
    jl.simulate(study, {count}, seed=1)
print(json.dumps([found, time.perf_counter() - start]))
"""


def timed(*arguments: str, **settings: str) -> tuple[float, str]:
    plain = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], env=plain | settings, stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - start, done.stdout.decode()


def three_runs(name: str, warm_count: int) -> tuple[list[float], dict[str, Any]]:
    """The seconds for a table with an empty cache, with a full one, and in a process that has run it before."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        script = _TABLE.format(name=name, count=REPLICATIONS, again=False)
        (first, output), (second, _) = timed("-c", script, **cache), timed("-c", script, **cache)
        warm = json.loads(timed("-c", _TABLE.format(name=name, count=warm_count, again=True), **cache)[1])[1]
    return [first, second, warm * REPLICATIONS / warm_count], json.loads(output)[0]


def tables() -> None:
    heading(f"a table of {REPLICATIONS:,} replications", "first run", "second run", "warm", "answers")
    baseline, output = timed("-c", _BY_HAND)
    show("power Lindley, in NumPy and SciPy", *[f"{baseline:.1f} s"] * 3, "")
    times, found = three_runs("power_lindley_table", 8 * REPLICATIONS)
    gaps = [
        abs(found[key][0] - mean) / np.hypot(error, found[key][1]) for key, (mean, error) in json.loads(output).items()
    ]
    cells = (f"{seconds:.2g} s, {baseline / seconds:.1f} times as fast" for seconds in times)
    show("power Lindley", *cells, f"within {max(gaps):.1f} standard errors")
    times, found = three_runs("exponentiated_alpha_power_table", 8 * REPLICATIONS)
    failed = max(row[2] for row in found.values())
    show("exponentiated alpha power", *(f"{seconds:.2g} s" for seconds in times), f"{failed} failed")


def first_runs() -> None:
    """One pair of runs is too few for the ratio of two waits."""
    heading("first runs in turns", "power Lindley", "exponentiated alpha power", "ratio")
    names = "power_lindley_table", "exponentiated_alpha_power_table"
    scripts = [_TABLE.format(name=name, count=REPLICATIONS, again=False) for name in names]
    times = np.array([[timed("-c", script)[0] for script in scripts] for _ in range(5)])
    ratio = np.median(times[:, 1] / times[:, 0])
    show("median of five", *(f"{seconds:.1f} s" for seconds in np.median(times, axis=0)), f"{ratio:.2f}")


def commands() -> None:
    heading("command", "first run", "repeated", "over importing JAX")
    file = str(Path(__file__).parents[2] / "examples" / "motorettes.csv")
    for command in ("fit", "compare"):
        with tempfile.TemporaryDirectory() as home:
            arguments, settings = ("-m", "jaxlife", command, file), {"HOME": home, "XDG_CACHE_HOME": home}
            first = timed(*arguments, **settings)[0]
            pairs = [(timed(*arguments, **settings)[0], timed("-c", "import jax")[0]) for _ in range(5)]
        repeated, ratio = statistics.median(a for a, _ in pairs), statistics.median(a / b for a, b in pairs)
        show(f"jaxlife {command}", f"{first:.1f} s", f"{repeated:.1f} s", f"{ratio:.1f}")


def run() -> None:
    # As `pip install` does. An editable install may have no bytecode, and then compiles its source at each import.
    compileall.compile_dir(Path(__file__).parents[2] / "jaxlife", quiet=1)
    tables()
    first_runs()
    commands()
