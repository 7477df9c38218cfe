"""The kind of program that is being traced, for the code that differs with it.

Each mode is set by `with mode(True)`, and is a part of the key under which JAX keeps a trace.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import ValuesLike

on_accelerator = jax.make_user_context(False)  # the program is for a GPU or a TPU
whole_vectors = jax.make_user_context(False)  # it is for a CPU's vectors, and its running time counts for most
on_grid = jax.make_user_context(False)  # the parameters are the axes of a grid, so work on one alone costs little
rough_integrals = jax.make_user_context(False)  # a moment of a distribution takes few nodes, and may then be NaN


def is_on_vectors(x: ValuesLike) -> bool:
    """Whether `x` is a float64 array in a program for a CPU's vectors, where running counts for more than compiling."""
    return whole_vectors.value and jnp.ndim(x) > 0 and jnp.result_type(x) == np.float64
