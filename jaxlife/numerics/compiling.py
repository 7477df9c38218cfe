"""Compiling programs that run so briefly that their compilation is most of the wait."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxlife.numerics.tree import is_concrete

_OLD_XLA = jax.__version_info__ < (0, 11)
# JAX 0.10 still has its older CPU code generator, which takes half the time and gives somewhat slower code.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if _OLD_XLA else {}
# XLA splits a sum of over 32 terms into stages, which costs more than a short sum does. Float64 needs none.
STAGED_SUMS = "tree_reduction_rewriter"
OWN_PROGRAMS: set[str] = set()  # the names under which these appear in a traced program


def quick_jit(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit`, with `QUICK_OPTIONS` wherever the call is not part of a larger program."""
    OWN_PROGRAMS.add(function.__name__)
    plain = jax.jit(function, static_argnums=static_argnums)
    if not QUICK_OPTIONS:
        return plain
    quick = _or_nested(jax.jit(function, static_argnums=static_argnums, compiler_options=QUICK_OPTIONS), plain)
    return functools.wraps(function)(lambda *arguments: (quick if is_concrete(arguments) else plain)(*arguments))


def _or_nested(with_options: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        try:
            return with_options(*arguments)
        except ValueError as error:  # concrete arguments inside someone's `jit`, whose options then hold
            if "compiler_options" not in str(error):
                raise
        return plain(*arguments)

    return call


def tiny_jit(function: Callable[..., Any], static_argnums: tuple[int, ...]) -> Callable[..., Any]:
    """`jax.jit`, for microseconds of plain float64 arithmetic on a CPU, from concrete arguments to one array.

    XLA's runtime would hand the program's many small kernels from thread to thread, which takes longer than they
    do. Newer versions join them into one by themselves, and JAX 0.10 does when asked.
    """
    plain = jax.jit(function, static_argnums=static_argnums)

    def joined(*arguments: Any) -> Any:
        return set_xla_metadata(plain(*arguments), xla_cpu_small_call="true", inlineable="false")

    options: dict[str, Any] = {"xla_disable_hlo_passes": STAGED_SUMS}
    if _OLD_XLA:
        options |= {"xla_cpu_experimental_ynn_fusion_type": "", **QUICK_OPTIONS}
    program = jax.jit(joined if _OLD_XLA else function, static_argnums=static_argnums, compiler_options=options)
    start = _or_nested(program, plain)

    def call(*arguments: Any) -> Any:
        result, deadline = start(*arguments), time.perf_counter() + 3e-4
        # Going to sleep and being woken would take as long again as the work.
        while not isinstance(result, jax.core.Tracer) and not result.is_ready() and time.perf_counter() < deadline:
            pass
        return result

    return call
