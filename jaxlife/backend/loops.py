"""The state of a `while_loop`, in a form that is quick to compile."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.core.arrays import float_dtype

T = TypeVar("T")


def packed(tree: T) -> tuple[Array, Callable[[Array], T]]:
    """Floats and small integers as one vector, and the way back. Each array in a loop's state costs a kernel."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    dtype, ends = float_dtype(leaves), np.cumsum([leaf.size for leaf in leaves]).tolist()

    def unpack(vector: Array) -> T:
        parts = (lax.slice_in_dim(vector, end - leaf.size, end) for leaf, end in zip(leaves, ends, strict=True))
        return structure.unflatten(
            [part.reshape(a.shape).astype(a.dtype) for part, a in zip(parts, leaves, strict=True)]
        )

    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves]), unpack
