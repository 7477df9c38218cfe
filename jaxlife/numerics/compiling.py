"""Compiling programs that run so briefly that their compilation is most of the wait."""

import functools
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


def quick_jit(
    function: Callable[..., Any],
    static_argnums: int | tuple[int, ...] = (),
    options: dict[str, Any] | None = None,
    nested: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """`jax.jit`, with `QUICK_OPTIONS` and any other `options`. As part of a larger program it is plain, or `nested`."""
    plain, options = nested or jax.jit(function, static_argnums=static_argnums), QUICK_OPTIONS | (options or {})
    OWN_PROGRAMS.add(function.__name__)
    if not options:
        return plain
    quick = jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_concrete(arguments):
            try:
                return quick(*arguments)
            except ValueError as error:  # concrete arguments inside someone's `jit`, whose options then hold
                if "compiler_options" not in str(error):
                    raise
        return plain(*arguments)

    return call


def tiny_jit(function: Callable[..., Any], static_argnums: tuple[int, ...]) -> Callable[..., Any]:
    """`quick_jit`, for a few microseconds of plain float64 arithmetic on a CPU that give one array.

    XLA's runtime would hand the program's many small kernels from thread to thread, which takes longer than they
    do. Newer versions join them into one by themselves, and JAX 0.10 does when asked.
    """
    options = {"xla_disable_hlo_passes": STAGED_SUMS}
    if not _OLD_XLA:
        return quick_jit(function, static_argnums, options)
    inner = jax.jit(function, static_argnums=static_argnums)

    def joined(*arguments: Any) -> Any:
        return set_xla_metadata(inner(*arguments), xla_cpu_small_call="true", inlineable="false")

    return quick_jit(joined, static_argnums, options | {"xla_cpu_experimental_ynn_fusion_type": ""}, nested=inner)
