import json
import os
import stat
import subprocess
import sys

import numpy as np
import pytest

from jaxlife.cli import cache
from jaxlife.numerics import stored_traces

# It reports how many programs the command compiled, and how often it traced a fit.
SCRIPT = """
import json, sys, jax, jaxlife.cli
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: events.append(fun_name))
status = jaxlife.cli.main(["compare", "1 2 3+ 4 6+", "--families", "exponential", "--json"])
print(json.dumps([status, events.count("cache_hits"), "flat" in events or "estimate" in events]))
"""


def run(home, **settings):
    plain = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = plain | {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")} | settings
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=True)
    report, last = done.stdout.rstrip().rsplit("\n", 1)
    report, (status, hits, traced) = json.loads(report), json.loads(last)
    assert (status, report["warnings"], done.stderr) == (0, [], "")
    np.testing.assert_allclose(report["params"]["rate"], 3 / 16)
    return hits, traced


@pytest.mark.slow
def test_a_repeated_command_neither_traces_nor_compiles_and_damage_heals(tmp_path):
    assert run(tmp_path) == (0, True)
    assert run(tmp_path) == (1, False)
    (folder,) = tmp_path.rglob("jaxlife")
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    for path in folder.rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[::-1])
    assert run(tmp_path) == (0, True)
    run(tmp_path)
    assert run(tmp_path) == (1, False)


def test_a_cache_that_cannot_be_made_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == (0, True)


@pytest.mark.slow
def test_the_environment_overrides_it(tmp_path):
    run(tmp_path, JAX_ENABLE_COMPILATION_CACHE="0")
    assert not list(tmp_path.iterdir())
    run(tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "mine"))
    assert [path.name for path in tmp_path.iterdir()] == ["mine"] and list(tmp_path.glob("mine/*-cache"))


@pytest.mark.parametrize("shared", ["inner", "."])
def test_a_folder_that_others_can_write_is_not_used(tmp_path, shared):
    folder = tmp_path / "outer" / "inner"
    assert cache._private(folder) == folder.resolve()
    (folder.parent / shared).chmod(0o777)
    assert cache._private(folder) is None


def test_the_least_recently_used_traces_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_traces, "MOST_BYTES", 100_000)
    for age, name in enumerate(["newer", "older"], 1):
        (tmp_path / name).write_bytes(bytes(60_000))
        os.utime(tmp_path / name, (0, 1000 - age))
    double = stored_traces.TraceStore(tmp_path).find(lambda x: {"twice": 2 * x}, (np.ones(2),), {})
    assert double(np.array([1.0, 3.0]))["twice"].tolist() == [2, 6]
    assert (tmp_path / "newer").exists() and not (tmp_path / "older").exists() and len(list(tmp_path.iterdir())) == 2
