"""Random numbers that depend on the key alone, and agree between float32 and float64 up to rounding."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.numerics.logspace import log_near_one


def as_key(key: Array) -> Array:
    """A typed key, from one that is typed already or from the two words of `jax.random.PRNGKey`."""
    if not hasattr(key, "dtype") or not (is_key(key) or key.dtype == np.uint32):
        raise ValueError(f"key must be a JAX random key, got {key!r}; make one with jax.random.key(seed).")
    return key if is_key(key) else jax.random.wrap_key_data(key)


def is_key(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def seed_words(seed: int) -> np.ndarray:
    """The data of `jax.random.key(seed)`, for any seed below 2**64 whether or not float64 is on."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def exponentials(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Standard exponential variates, never zero and never infinite.

    Each comes from the 64 bits of one folded key, read as a binary fraction. `jax.random.exponential` draws
    unrelated numbers in the two precisions, and counts with 64-bit integers even in float32.
    """
    key = as_key(key)
    if jax.random.key_data(key).shape != (2,):  # only Threefry's folded keys are known to be good random bits
        words = jax.random.bits(key, (2,), np.uint32)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
    counters = lax.iota(np.uint32, math.prod(shape))
    words = jax.vmap(lambda i: jax.random.key_data(jax.random.fold_in(key, i)))(counters)
    high, low = words[:, 0], words[:, 1]
    upper_half = high >= np.uint32(1 << 31)
    # The distance to the nearer end of (0, 1) keeps its relative precision in both tails.
    nearer = jnp.where(upper_half, ~high, high).astype(np.int32).astype(dtype)
    distance = (nearer + ((low >> 1).astype(np.int32).astype(dtype) + 0.5) * 2.0**-31) * 2.0**-32
    return -log_near_one(jnp.where(upper_half, 1 - distance, distance), -distance).reshape(shape)


def running_total(x: Array) -> Array:
    """`jnp.cumsum` of a vector. XLA's own is five times slower on a CPU for the short ones of a life test."""
    size = x.shape[0]
    if size > 64:
        return jnp.cumsum(x)
    return jnp.matmul(x, np.triu(np.ones((size, size), x.dtype)), precision=lax.Precision.HIGHEST)
