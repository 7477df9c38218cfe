"""The former names of what is now in the other modules of this package."""

# ruff: noqa: F401
import jax.numpy as jnp

from jaxlife.backend.barriers import barrier_on_vectors, compute_flags_once, compute_once, optimization_barrier
from jaxlife.backend.jit import quick_jit
from jaxlife.backend.loops import packed
from jaxlife.backend.modes import is_on_vectors, on_accelerator, whole_vectors
from jaxlife.backend.options import OLD_XLA, Optimisation, compile_for_cpu
from jaxlife.backend.selection import largest, order_statistics, searchsorted
from jaxlife.backend.vectors import cumsum, on_whole_vectors, row_sum, vector_padding

stored, stored_vector = optimization_barrier, barrier_on_vectors
zero_like_batch = jnp.zeros_like
running_total, places_among = cumsum, searchsorted
