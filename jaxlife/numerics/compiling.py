"""Compiling programs that run so briefly that their compilation is most of the wait."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlife.numerics.tree import is_concrete

# JAX 0.10 still has its older CPU code generator, which takes half the time and gives somewhat slower code.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def quick_jit(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit`, with `QUICK_OPTIONS` wherever the call is not part of a larger program."""
    plain = jax.jit(function, static_argnums=static_argnums)
    if not QUICK_OPTIONS:
        return plain
    quick = jax.jit(function, static_argnums=static_argnums, compiler_options=QUICK_OPTIONS)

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
