"""Speed, scaling, memory and precision of jaxlife. Run `python -m experiments.benchmarks --help`."""
