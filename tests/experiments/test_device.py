"""The device benchmark: one failure costs one row, and what is timed has the machine to itself."""

import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from experiments.benchmarks.device import report
from experiments.benchmarks.device.processes import Task, run_tasks
from tests.experiments import measurements


def run(tmp_path, seconds, **measures):
    tasks = [Task({"name": name}, measure) for name, measure in measures.items()]
    return {one.pop("name"): one for one in run_tasks(tasks, 2, time.monotonic() + seconds, tmp_path / "log")}


def test_one_failure_costs_one_row(tmp_path):
    names = "crashes_while_timed", "raises", "lacks_a_package", "answers"
    records = run(tmp_path, 100, **{name: getattr(measurements, name) for name in names})
    assert records == {
        "crashes_while_timed": {"outcome": "failed", "reason": "the process ended with status -9"},
        "raises": {"outcome": "failed", "reason": "ValueError: no kernel image"},
        "lacks_a_package": {"outcome": "skipped", "reason": "it needs no_such_package"},
        "answers": {"outcome": "ok", "value": 1},
    }
    assert "Traceback" in (tmp_path / "log").read_text()


def test_a_hang_ends_at_the_deadline(tmp_path):
    records = run(tmp_path, 1, first=measurements.hangs, second=measurements.hangs, third=measurements.answers)
    assert [record["outcome"] for record in records.values()] == ["out of time"] * 3


def test_the_others_stand_still_during_a_timing(tmp_path):
    file = tmp_path / "ticks"
    records = run(tmp_path, 100, a=partial(measurements.ticks, file), b=partial(measurements.counts_ticks, file))
    assert records["a"]["outcome"] == "ok" and records["b"]["ticks"] == 0


def test_the_report_gives_ratios_and_reasons():
    speed = {"part": "speed", "name": "paper 4", "dtype": "float64", "outcome": "ok", "replications": 8, "failed": 0}
    records = [
        speed | {"where": "2 cores", "rate": 4.0},
        speed | {"where": "gpu", "rate": 1000.0},
        {"part": "agreement", "name": "NUTS", "dtype": "float32", "outcome": "skipped", "reason": "it needs blackjax"},
    ]
    page = report.page("a machine", records)
    assert "| paper 4 | gpu | float64 | 8 | 0 | 1,000 | 250.0 | ok |" in page and "skipped: it needs blackjax" in page


@pytest.mark.slow
def test_the_command_measures_paper_four(tmp_path):
    command = [sys.executable, "-m", "experiments.benchmarks", "device", "--output", tmp_path, "speed", "paper 4", "64"]
    subprocess.run(command, check=True, capture_output=True, cwd=Path(__file__).parents[2])
    records = [json.loads(line) for line in (tmp_path / "results.jsonl").read_text().splitlines()]
    assert {record["outcome"] for record in records} == {"ok"}
    (kernels,) = (record["kernels"] for record in records if record["part"] == "kernels")
    assert len(kernels) == 10 and any("CUDA" in record["where"] for record in records)
