"""The options of XLA's compiler for a CPU."""

import enum
from typing import Any

import jax
import numpy as np
from jax import stages

from jaxlife.backend.quotas import usable_cores

OLD_XLA = jax.__version_info__ < (0, 11)


class Optimisation(enum.IntEnum):
    """How hard LLVM works on a program. Unrolling loops, which only FULL does, can take most of its time."""

    NONE = 0
    SOME = 2
    FULL = 3


def quick_options(optimisation: Optimisation = Optimisation.SOME) -> dict[str, str | bool | int]:
    """The options under which a program compiles fastest."""
    # JAX 0.10 still has its older CPU code generator, which takes half the time and gives somewhat slower code.
    older = {"xla_cpu_use_fusion_emitters": False} if OLD_XLA else {}
    return {"xla_backend_optimization_level": optimisation.value, **older}


def compile_for_cpu(lowered: stages.Lowered, dtype: np.dtype, optimisation: Optimisation) -> stages.Compiled:
    """Compile a program of a study."""
    # Every core has its own chunk already. JAX 0.10 would drop the barriers of `optimization_barrier` before it fuses.
    skipped = ["cpu-parallel-task-assigner", "cse_barrier_expander"]
    skipped.append("reshape-mover")  # it and the simplifier undo each other's work, for all 25 rounds that they get
    skipped.append("small-while-loop-hoisting")  # it aborts the process at a barrier in a loop of scalars
    if dtype == np.float64:  # it needs no sums in stages, which cost more than a short sum does
        skipped.append("tree_reduction_rewriter")
    if optimisation < Optimisation.FULL:  # whatever it hoists out of the loop over blocks becomes one more kernel
        skipped.append("while-loop-invariant-code-motion")
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,  # wide vectors hide the latency of long polynomials
        "xla_cpu_experimental_ynn_fusion_type": "",  # a library call for each short sum costs more than the sum
        "xla_disable_hlo_passes": ",".join(skipped),
        "xla_cpu_multi_thread_eigen": False,  # handing a small product to other threads doubles its time
    }
    # On such vectors XLA's arctangent gives wrong values. The package's own code uses `elementary.arctan`.
    if jax.__version_info__ < (0, 12) and "atan" in lowered.as_text():
        del options["xla_cpu_prefer_vector_width"]
    if optimisation < Optimisation.FULL:
        options |= quick_options(optimisation)
    if optimisation == Optimisation.NONE and usable_cores() <= 2:  # cutting it up takes half as long as compiling it
        options["xla_cpu_parallel_codegen_split_count"] = 1
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # this version of XLA lacks one of the options
        return lowered.compile()
