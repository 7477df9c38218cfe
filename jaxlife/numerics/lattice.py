"""Randomly shifted rank-1 lattices: quasi-random points in the unit cube.

For an integrand that vanishes at the faces of the cube, they converge as the trapezoid rule does in one dimension.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.core.arrays import Column, Count, Scalar
from jaxlife.numerics.random import Stream, key_words, threefry

COSETS = 8  # the points come as so many shifted copies of a smaller lattice, whose spread estimates the error
_SEARCHED_POINTS = 1 << 19  # candidates times points, which bounds the time of the search for a generator
_LEAST_CANDIDATES = 16
_DIGITS = 23  # of a coordinate, which with its half step is then exact in float32


def lattice_coset(count: int, dimension: int, key: Array, number: Count, coset: Count, dtype: np.dtype) -> Array:
    """One coset of a lattice of `count` points, a power of two, as a row for each axis. `number` picks the shift."""
    axes = np.arange(dimension, dtype=np.uint32)
    shifts = threefry(key_words(key), (np.uint32(Stream.LATTICE), (number.astype(np.uint32) << 8) + axes))[0]
    index = lax.iota(np.uint32, count // COSETS) * np.uint32(COSETS) + coset.astype(np.uint32)
    steps = (_generator(count, dimension) * ((1 << 32) // count)).astype(np.uint32)
    words = index[None, :] * steps[:, None] + optimization_barrier(jnp.asarray(shifts))[:, None]
    return ((words >> (32 - _DIGITS)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-_DIGITS


def error_of_sum(terms: Column) -> Scalar:
    """Of terms in the order of the cosets, from their spread. It errs on the safe side: together they are finer."""
    return jnp.std(jnp.sum(terms.reshape(COSETS, -1), axis=1), ddof=1) * math.sqrt(COSETS)


@functools.cache
def _generator(count: int, dimension: int) -> np.ndarray:
    """Built component by component, for the least worst-case error P₂ of the lattice and of its cosets."""
    index = np.arange(count, dtype=np.int64)
    factors = 1 + np.pi**2 * ((index / count) ** 2 - index / count + 1 / 6)
    # Odd numbers that the golden ratio spreads evenly.
    spread = np.arange(1, 1 + max(_SEARCHED_POINTS // count, _LEAST_CANDIDATES)) * (5**0.5 - 1) / 2 % 1
    candidates = (spread * count / 2).astype(np.int64) | 1
    chosen, product = [1], factors
    for axis in range(1, dimension):
        trials = (candidates * (2 * axis - 1)) % count
        terms = product * factors[trials[:, None] * index % count]
        best = np.argmin(np.log(terms.mean(axis=1) - 1) + np.log(terms[:, ::COSETS].mean(axis=1) - 1))
        chosen, product = [*chosen, trials[best]], terms[best]
    return np.array(chosen, np.int64)
