"""The variants of `jax.jit` that the package uses."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxlife.backend.accuracy import accurately
from jaxlife.backend.cache import PROGRAMS
from jaxlife.backend.options import quick_options
from jaxlife.backend.tracing import continuous
from jaxlife.core.arrays import is_concrete

T = TypeVar("T")


def bounded_jit(
    function: Callable[..., T], static_argnums: int | tuple[int, ...] = (), jit: Callable[..., Any] = jax.jit
) -> Callable[..., T]:
    """`jax.jit` with its programs in the bounded cache. The function takes its arguments by position.

    Each signature gets a copy of the function, so that JAX frees the program when the cache drops that copy.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    def jitted_copy() -> Callable[..., T]:
        return jit(functools.wraps(function)(lambda *arguments: function(*arguments)), static_argnums=static)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten([one for index, one in enumerate(arguments) if index not in static])
        shapes = (getattr(leaf, "shape", ()) for leaf in leaves)
        key = jit, function, static, structure, *shapes, *(arguments[index] for index in static)
        return PROGRAMS.get(key, jitted_copy)(*arguments)

    return call


def quick_jit(function: Callable[..., T], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, for a continuous function that runs so briefly that its compilation is most of the wait."""
    return bounded_jit(function, static_argnums, _with_quick_options)


def _with_quick_options(function: Callable[..., T], static_argnums: tuple[int, ...]) -> Callable[..., T]:
    marked = continuous()(accurately(function, static_argnums))
    nested = jax.jit(marked, static_argnums=static_argnums)
    alone = jax.jit(marked, static_argnums=static_argnums, compiler_options=quick_options())

    def call(*arguments: Any) -> T:
        if is_concrete(arguments):
            try:
                return alone(*arguments)
            except ValueError as error:  # concrete arguments inside someone's `jit`, whose options then hold
                if "compiler_options" not in str(error):
                    raise
        return nested(*arguments)

    return call
