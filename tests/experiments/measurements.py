"""Stand-ins for the device benchmark's measurements. A new process imports them without JAX."""

import importlib
import os
import signal
import time

from experiments.benchmarks.device.processes import alone


def answers():
    yield {"value": 1}


def raises():
    raise ValueError("no kernel\nimage")


def lacks_a_package():
    importlib.import_module("no_such_package")


def crashes_while_timed():
    with alone():
        os.kill(os.getpid(), signal.SIGKILL)


def hangs():
    time.sleep(100)


def ticks(file):
    while not file.with_suffix(".done").exists():
        with file.open("a") as stream:
            stream.write(".")
        time.sleep(0.001)
    yield {}


def counts_ticks(file):
    while not file.exists():
        time.sleep(0.01)
    with alone():
        time.sleep(0.1)
        before = file.stat().st_size
        time.sleep(0.2)
        yield {"ticks": file.stat().st_size - before}
    file.with_suffix(".done").touch()
