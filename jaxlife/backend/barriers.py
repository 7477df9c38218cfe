"""Keeping XLA from repeating work, or from fusing it where it runs slowly. No result changes by more than rounding."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxlife.backend.modes import is_on_vectors, on_accelerator
from jaxlife.core.arrays import Values

T = TypeVar("T")


def optimization_barrier(tree: T) -> T:
    """Keep XLA from moving the work behind some arrays.

    It would fuse that into a concatenation or a sum, where it is not vectorised, or hoist copies of it out of a loop.
    An accelerator's compiler weighs that itself, and each array that it is made to store is a trip through memory.
    """
    return tree if on_accelerator.value else lax.optimization_barrier(tree)


def barrier_on_vectors(x: Values) -> Values:
    """A barrier if `is_on_vectors(x)`. XLA would copy the polynomial behind `x` into each of its consumers."""
    return optimization_barrier(x) if is_on_vectors(x) else x


def compute_once(x: Values, nonzero: Array) -> Values:
    """`x`. `nonzero` is any traced array of the same shape that holds no zero.

    XLA copies a chain of cheap operations into each of its consumers, at a price in both compilation and running,
    but it stores the result of a division. This divides by a 1 that it cannot see through.
    """
    return x / (nonzero != 0).astype(x.dtype)


def compute_flags_once(flags: T, nonzero: Array, dtype: np.dtype) -> T:
    """`compute_once`, for a pytree of booleans. Without it, XLA triples the work of a Newton step."""
    leaves, structure = jax.tree.flatten(flags)
    packed: Any = sum(flag.astype(dtype) * 2**bit for bit, flag in enumerate(leaves))
    bits = compute_once(packed, nonzero).astype(np.int32)
    return jax.tree.unflatten(structure, [bits & (1 << bit) != 0 for bit in range(len(leaves))])
