"""Whether the default device gives the CPU's answers."""

import contextlib
import io
from collections.abc import Iterator

import jax
import numpy as np

import jaxlife as jl
from experiments.benchmarks import kinds
from experiments.benchmarks.device.processes import Record
from jaxlife.cli import selftest
from jaxlife.core.arrays import cast, working_precision

# The two sides see the same samples, so they differ by rounding, and by the rare interval that it tips over the truth.
ALLOWED_ERRORS = {"float64": 1e-3, "float32": 0.5}  # Monte Carlo standard errors, for an average of a study
ALLOWED_RELATIVE = {"float64": 1e-6, "float32": 5e-3}  # for a fit or a gradient
_FAILURES_APART = 0.01  # the share of replications in which only one side may find an estimate


def self_test() -> Iterator[Record]:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        status = selftest.run()
    yield {"outcome": "differs" if status else "ok", "text": text.getvalue()}


def study_on_both(kind: str, dtype: str, replications: int) -> Iterator[Record]:
    study = kinds.STUDIES[kind]()
    ours = jl.simulate(study, replications, dtype=dtype).to_frame()
    reference = jl.simulate(study, replications, dtype="float64", devices="cpu").to_frame()
    gaps = (ours["value"] - reference["value"]).abs() / (reference["mcse"] + 1e-6 * reference["value"].abs())
    same = (ours["value"] == reference["value"]) | (ours["value"].isna() & reference["value"].isna())
    gap = gaps.fillna(np.inf).mask(same, 0)[~reference["heavy_tail"]].to_numpy().max(initial=0)
    apart = int((ours["failed"] - reference["failed"]).abs().max())
    allowed = ALLOWED_ERRORS["float32" if kind == "NUTS" else dtype]  # a chain magnifies rounding
    agrees = gap <= allowed and apart <= _FAILURES_APART * replications
    yield {"outcome": "ok" if agrees else "differs", "gap": float(gap), "unit": "standard errors", "apart": apart}


def call_on_both(kind: str, dtype: str, size: int) -> Iterator[Record]:
    function, arguments = kinds.CALLS[kind](size)

    def values(dtype: str) -> np.ndarray:
        with working_precision(dtype):
            found = jax.jit(function)(*cast(arguments, np.dtype(dtype)))
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)], dtype=float)

    ours = values(dtype)
    with jax.default_device("cpu"):
        reference = values("float64")
    gap = np.max(np.abs(ours - reference) / (np.abs(reference) + np.mean(np.abs(reference))))
    yield {"outcome": "ok" if gap <= ALLOWED_RELATIVE[dtype] else "differs", "gap": float(gap), "unit": "relative"}
