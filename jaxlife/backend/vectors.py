"""Operations on a sample's short vector of rows, in the forms that suit each device."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.backend.modes import is_on_vectors, on_accelerator, whole_vectors
from jaxlife.core.arrays import Column


def vector_padding(size: int) -> int:
    """How many rows fill up a whole number of CPU vectors. LLVM leaves a short loop of any other length as scalars."""
    return -size % (_vector_length() if size > 4 else 4) if 1 < size < 256 else 0


@functools.cache
def _vector_length() -> int:
    """In float64: eight with AVX-512, and otherwise at most four."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return 8 if {"AVX512F", "X86_V4"} & {*extensions.get("baseline", ()), *extensions.get("found", ())} else 4


def on_whole_vectors(function: Callable[[Array], Array], x: Array) -> Array:
    """A long elementwise function of a short vector. With `vector_padding` it takes a fifth of the time."""
    if not (extra := whole_vectors.value and vector_padding(x.size)):
        return function(x)
    padded = optimization_barrier(jnp.concatenate([x, jnp.broadcast_to(x[-1], extra)]))
    return optimization_barrier(function(padded))[: x.size]


def cumsum(x: Column) -> Array:
    """`jnp.cumsum` of a vector, which is five times slower on a CPU for a short one, and counts in 64 bits on a GPU."""
    size = x.shape[0]
    if size <= 64 and is_on_vectors(x):  # Hillis and Steele's scan takes a half to a fifth of the product's time
        for shift in (1 << step for step in range((size - 1).bit_length())):
            x = optimization_barrier(x)
            x += jnp.pad(x[:-shift], (shift, 0))
        return optimization_barrier(jnp.asarray(x))
    if size <= 64 and jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.matmul(x, np.triu(np.ones((size, size), x.dtype)), precision=lax.Precision.HIGHEST)
    return lax.platform_dependent(x, cpu=jnp.cumsum, default=lambda x: lax.associative_scan(jnp.add, x))


def row_sum(x: Column) -> Array:
    """`jnp.sum` of a vector. On a GPU a sum ends its kernel, and a few additions do not."""
    if on_accelerator.value and x.ndim == 1 and 1 < x.size <= 8:
        return functools.reduce(jnp.add, jnp.unstack(x))
    return jnp.sum(x)
