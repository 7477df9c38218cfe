import json
import os
import stat
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from jaxlife.cli import compilation_cache as cache

# It reports how many programs the command found in the cache.
SCRIPT = """
import json, sys, jax, jaxlife.cli
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
status = jaxlife.cli.main(["compare", "1 2 3+ 4 6+", "--families", "exponential", "--json"])
print(json.dumps([status, events.count("cache_hits")]))
"""


def environment_in(home):
    plain = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    return plain | {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}


def run(home, **settings):
    environment = environment_in(home) | settings
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=True)
    report, last = done.stdout.rstrip().rsplit("\n", 1)
    report, (status, hits) = json.loads(report), json.loads(last)
    assert (status, report["warnings"], done.stderr) == (0, [], "")
    np.testing.assert_allclose(report["params"]["rate"], 3 / 16)
    return hits


@pytest.mark.slow
def test_a_repeated_command_does_not_compile_and_damage_heals(tmp_path):
    assert run(tmp_path) == 0
    assert run(tmp_path) == 1
    (folder,) = tmp_path.rglob("jaxlife")
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    for path in folder.rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[::-1])
    assert run(tmp_path) == 0
    run(tmp_path)
    assert run(tmp_path) == 1


def test_a_cache_that_cannot_be_made_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == 0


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


@pytest.mark.slow
def test_a_data_set_never_gets_the_design_of_another(tmp_path):
    """With one rate for each load, the B10 life at a load is -log(0.9) times the mean life there."""
    hours = np.array([120.0, 340, 560, 40, 75, 110])
    for loads in [10, 30], [30, 60]:
        rows = "".join(f"{time},F,{load}\n" for time, load in zip(hours, np.repeat(loads, 3), strict=True))
        (tmp_path / "lives.csv").write_text("hours,status,load\n" + rows)
        options = [
            "--family",
            "exponential",
            "--formula",
            "center(load)",
            "--at",
            "load=30",
            "--b-life",
            "10",
            "--json",
        ]
        command = [sys.executable, "-m", "jaxlife", "fit", tmp_path / "lives.csv", *options]
        done = subprocess.run(command, env=environment_in(tmp_path), capture_output=True, text=True, check=True)
        found, life = json.loads(done.stdout)["targets"]["B10"], hours[np.repeat(loads, 3) == 30].mean()
        exact = -np.log(0.9) * life * np.exp(np.array([-1, 1]) * stats.norm.ppf(0.975) / np.sqrt(3))
        np.testing.assert_allclose([found["lower"], found["upper"]], exact, rtol=1e-6)
