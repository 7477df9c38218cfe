"""Run an experiment, and write its tables and figures into a folder."""

import argparse
import importlib
import time
from collections.abc import Sequence
from pathlib import Path

PAPERS = ("paper1", "paper2", "paper3", "paper4", "paper5")
NAMES = (*PAPERS, "minimax_prior", "optimal_plan")


def replication_count(text: str) -> int:
    if not text.replace("_", "").isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"a standard error needs a whole number of at least 2, got {text!r}")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("name", choices=(*NAMES, "all"), help="'all' runs the five papers")
    parser.add_argument("--replications", type=replication_count, metavar="N", help="default: the paper's own number")
    parser.add_argument("--full", action="store_true", help="run the whole grid, where the default is a part of it")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR", help="default: %(default)s")
    options = parser.parse_args(arguments)

    for name in PAPERS if options.name == "all" else (options.name,):
        folder = options.output / name
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot make the folder {folder} ({error.strerror}); choose another with --output")
        wall, processor = time.perf_counter(), time.process_time()
        importlib.import_module(f"experiments.{name}").run(folder, options.replications, options.full)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        print(f"Wrote {folder} in {wall:.0f} s ({processor:.0f} s of processor time).\n", flush=True)


if __name__ == "__main__":
    main()
