"""Run benchmarks, and print their tables in Markdown."""

import argparse
import os
import platform
import warnings
from pathlib import Path

import jax

from experiments.benchmarks import (
    bootstrap,
    calibration,
    cluster,
    gpu,
    lanes,
    models,
    sampling_error,
    scale,
    speed,
    tpu_errors,
    tricks,
    waits,
    whole_paper,
)
from experiments.benchmarks.device import command as device

PARTS = {
    "paper": whole_paper.run,
    "waits": waits.run,
    "sampling-error": sampling_error.run,
    "speed": speed.run,
    "bootstrap": bootstrap.run,
    "models": models.run,
    "scaling": scale.scaling,
    "floor": scale.floor,
    "tricks": tricks.run,
    "memory": scale.memory,
    "float32": scale.float32,
    "device": device.run,
    "gpu": gpu.run,
    "lanes": lanes.run,
    "tpu-errors": tpu_errors.run,
    "calibration": calibration.run,
    "cluster": cluster.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", default="speed", choices=PARTS, help="what to measure (default: speed)")
    parser.add_argument("only", nargs="*", help="for some parts: only the rows with these words")
    parser.add_argument("--output", type=Path, default=Path("build/device"), help="for device: where it writes")
    options = parser.parse_intermixed_args()
    if options.only and options.part not in ("device", "gpu", "tricks", "paper", "sampling-error"):
        parser.error(f"{options.part} takes no further words")
    if options.part == "device":  # its processes share the device
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        options.only.insert(0, options.output)
    warnings.simplefilter("ignore")  # fits that fail are counted instead
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores, {jax.default_backend()}")
    PARTS[options.part](*options.only)


if __name__ == "__main__":
    main()
