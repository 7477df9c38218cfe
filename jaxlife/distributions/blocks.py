"""A leaf of a family's pytree, and the flat names of the scalars in it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.core.arrays import library_of


class Declaration(NamedTuple):
    """The open range of a parameter."""

    low: float = 0.0
    high: float = math.inf


@dataclasses.dataclass(frozen=True)
class Block:
    """A scalar parameter, an array parameter, or the coefficients of one formula.

    The leaf has any batch axes first, and then `shape`. In a template it is None if it is free, and a flat tuple of
    scalars and None if only some of its elements are.
    """

    name: str
    declared: Declaration = Declaration()  # noqa: RUF009
    shape: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()  # of coefficients, each of which is a parameter named `name.label`

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Those of the elements, in row-major order."""
        if self.labels:
            return tuple(f"{self.name}.{label}" for label in self.labels)
        if not self.shape:
            return (self.name,)
        return tuple(f"{self.name}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape))

    def split(self, leaf: Any) -> Sequence[Any]:
        """The elements of a leaf. What is no array, such as None or a flag, stands for each of them."""
        if self.shape and isinstance(leaf, tuple):
            return leaf
        if not (self.shape and isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim):
            return [leaf] * len(self.names)
        flat = leaf.reshape(*self.batch_shape(leaf), len(self.names))
        return list(np.moveaxis(flat, -1, 0)) if isinstance(flat, np.ndarray) else jax.numpy.unstack(flat, axis=-1)

    def join(self, elements: Sequence[Any]) -> Any:
        """The inverse of `split`."""
        free = [element is None for element in elements]
        if not self.shape or all(free):
            return elements[0]
        if any(free):
            return tuple(elements)
        xp = library_of(*elements)
        flat = xp.stack(xp.broadcast_arrays(*elements), axis=-1)
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def batch_shape(self, leaf: Any) -> tuple[int, ...]:
        shape = np.shape(leaf)
        return shape[: len(shape) - len(self.shape)]
