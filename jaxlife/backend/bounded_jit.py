"""`jax.jit`, with a bound on how many programs are kept.

JAX keeps every program of a function for as long as the function lives. On a CPU each takes some 200 memory maps,
and Linux ends a process at 65,530. So each signature gets a function of its own, and the least recently used go.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

MOST_PROGRAMS = 128


def bounded_jit(
    function: Callable[..., T], static_argnums: int | tuple[int, ...] = (), jit: Callable[..., Any] = jax.jit
) -> Callable[..., T]:
    """For a function that is compiled anew for each family or size. It takes its arguments by position."""
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten([one for index, one in enumerate(arguments) if index not in static])
        shapes = (getattr(leaf, "shape", ()) for leaf in leaves)
        return _jitted(jit, function, static, (structure, *shapes, *(arguments[index] for index in static)))(*arguments)

    return call


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _jitted(
    jit: Callable[..., Any], function: Callable[..., T], static: tuple[int, ...], signature: Hashable
) -> Callable[..., T]:
    return jit(functools.wraps(function)(lambda *arguments: function(*arguments)), static_argnums=static)
