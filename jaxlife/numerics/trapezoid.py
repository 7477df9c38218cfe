"""The sum of the trapezoid rule, with checks of its own accuracy.

For a smooth integrand that dies away, the rule's error falls exponentially with the number of nodes. Two things
can go wrong, and both show in the terms. If the nodes are too sparse, every second node gives another sum; the rule's
own error is near the square of that gap. If the grid is too short, or the integral is infinite, the terms at its edge
are not negligible.
"""

import functools
import math
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.core.arrays import Column, Mask, Values, ValuesLike

A = TypeVar("A", Array, np.ndarray)


class TrapezoidSum(NamedTuple):
    """One integral, or a batch of them."""

    total: Values
    size: Values  # the sum of the absolute terms, to which the tolerances are relative
    gaps: list[Values]  # for each axis, between the total and that of every second node
    edge: Values  # the sum of the absolute terms at the edge

    @classmethod
    def of(cls, terms: Array, at_edge: Mask, signed: bool = False) -> "TrapezoidSum":
        """Sum over the leading axes, which are those of `at_edge`. Unless `signed`, no term is negative."""
        axes, sizes = tuple(range(at_edge.ndim)), jnp.abs(terms) if signed else terms
        at_edge = at_edge.reshape(at_edge.shape + (1,) * (terms.ndim - at_edge.ndim))
        gaps = [half_grid_gap(terms, axis, axes) for axis in axes]
        return cls(jnp.sum(terms, axes), jnp.sum(sizes, axes), gaps, jnp.sum(jnp.where(at_edge, sizes, 0), axes))

    @classmethod
    def of_probed(
        cls, terms: Array, probes: int, exposed: Column | None, signed: bool
    ) -> tuple["TrapezoidSum", Values]:
        """Of a small grid with `probes` far nodes at each end of each axis, and the size of those nodes' terms.

        The edge is the rim, and the nodes that `beside_a_hole` has `exposed`. All the sums are taken at once.
        """
        patterns = _patterns(terms.shape, probes).astype(terms.dtype)

        def sums(values: Array) -> Array:  # on a CPU, faster than a product of matrices
            return jnp.sum(patterns * values[None, :], axis=-1)

        # Only the flat terms are read. In the grid's shape they could overwrite their input, in scalar code.
        flat = optimization_barrier(terms.ravel())
        sizes = optimization_barrier(jnp.abs(flat)) if signed else flat
        total, *others = sums(flat)
        size, edge, far = sums(sizes)[:3] if signed else (total, *others[:2])
        if exposed is not None:
            row = math.prod(terms.shape[1:])
            edge += optimization_barrier(jnp.sum(exposed * sizes[row:-row]))
        return cls(total, size, others[2:], edge), far

    @property
    def gap(self) -> Values:
        return functools.reduce(jnp.add, map(jnp.abs, self.gaps))

    def is_dense(self, tolerance: ValuesLike) -> Mask:
        return self.gap <= tolerance * self.size

    def is_wide(self, tolerance: ValuesLike) -> Mask:
        return self.edge <= tolerance * self.size


def half_grid_gap(terms: Array, axis: int, over: tuple[int, ...] | None = None) -> Values:
    """Between the sum `over` some axes, by default all, and the same from every second node of one of them."""
    return jnp.sum(terms * _alternating(terms, axis), over)


def sinh_nodes(count: int, reach: float, core: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes out to ±reach and the logs of their widths: evenly spaced within ±core, and geometrically beyond."""
    t, step = np.linspace(-1, 1, count, retstep=True)
    stretch = math.asinh(reach / core)
    return core * np.sinh(stretch * t), np.log(core * stretch * step * np.cosh(stretch * t))


def along(vector: A, axis: int, ndim: int) -> A:
    """A vector shaped to broadcast along one axis."""
    return vector.reshape([-1 if i == axis else 1 for i in range(ndim)])


def _alternating(like: Array | np.ndarray, axis: int) -> np.ndarray:
    """1, -1, 1, ... along an axis."""
    return along((1 - 2 * (np.arange(like.shape[axis]) % 2)).astype(like.dtype), axis, like.ndim)


def rim(shape: tuple[int, ...], depth: int) -> np.ndarray:
    """The nodes within `depth` of a face of the grid."""
    outer = np.ones(shape, bool)
    outer[(slice(depth, -depth),) * len(shape)] = False
    return outer


def _patterns(shape: tuple[int, ...], probes: int) -> np.ndarray:
    """Rows of weights: all nodes, the rim, the probes, and alternating signs along each axis and all."""
    ones = np.ones(shape)
    signs = [ones * _alternating(ones, axis) for axis in range(len(shape))]
    signs += [math.prod(signs)] * (len(shape) > 1)  # a ridge that runs between the axes shows in a chequerboard
    return np.stack([ones, rim(shape, probes + 1), rim(shape, probes), *signs]).reshape(-1, ones.size)


def border(inside: Mask) -> Mask:
    """The nodes that lack a neighbour."""
    padded = jnp.pad(inside, 1)
    core = [slice(1, -1)] * inside.ndim
    sides = (slice(None, -2), slice(2, None))
    neighbours = [padded[(*core[:axis], side, *core[axis + 1 :])] for axis in range(inside.ndim) for side in sides]
    return inside & ~functools.reduce(jnp.logical_and, neighbours)


def beside_a_hole(inside: Column, shape: tuple[int, ...], depth: int) -> Column:
    """1 at the nodes that lack a neighbour, unless they are on the rim of this depth, whose terms count anyway.

    `inside` is the flat grid, with 1 where a node has a weight; the result leaves out its first and last row. Slices
    of one line of floats are vectorised on a CPU, where masks and padding are not.
    """
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    start, stop = strides[0], inside.size - strides[0]
    shifts = [side * stride for stride in strides for side in (-1, 1)]
    surrounded = functools.reduce(jnp.multiply, (inside[start + shift : stop + shift] for shift in shifts))
    return (~rim(shape, depth)).astype(inside.dtype).ravel()[start:stop] * inside[start:stop] * (1 - surrounded)
