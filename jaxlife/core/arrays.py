"""Annotations for arrays, their float types, and the line between concrete and traced values."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Integer

T = TypeVar("T")

Scalar: TypeAlias = Float[Array, ""]
Values: TypeAlias = Float[Array, "*shape"]  # of an elementwise function
Matrix: TypeAlias = Float[Array, "size size"]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Integer[Array, ""]

# What may also be a Python number or a NumPy array.
ScalarLike: TypeAlias = Float[Array | np.ndarray | float, ""]
ValuesLike: TypeAlias = Float[Array | np.ndarray | float, "*shape"]
CountLike: TypeAlias = Integer[Array | np.integer | int, ""]
Column: TypeAlias = Float[Array | np.ndarray, " rows"]
Numbers: TypeAlias = Float[Any, "*shape"]  # as a caller gives them: also a list, or a pandas Series
Mask: TypeAlias = Bool[Array | np.ndarray, "*shape"]

_PLAIN = frozenset({np.ndarray, float, int, type(None)})  # checked first: a small fit is mostly such bookkeeping


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is being traced by `jit`, `vmap` or `grad`."""
    return _PLAIN.issuperset(map(type, trees)) or not any(
        type(leaf) not in _PLAIN and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)
    )


def library_of(*arrays: Any) -> Any:
    """NumPy, which involves no device, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def default_dtype() -> np.dtype:
    """The widest float that JAX is set to use."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def device_dtype(dtype: np.dtype) -> np.dtype:
    """The float type in which to fit: float32 on a TPU, which only emulates float64. It opens the devices."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return np.dtype(np.float32) if platform == "tpu" else dtype


def working_precision(dtype: DTypeLike) -> AbstractContextManager[object]:
    """A context in which JAX's widest type is `dtype`. In float32, no 64-bit operation can then slip in."""
    return jax.enable_x64(np.dtype(dtype) == np.float64)


def float_dtype(*trees: Any) -> np.dtype:
    """The float type in which to compute: that of the arrays, which Python numbers do not widen."""
    if type(trees[0]) is np.ndarray and trees[0].dtype == np.float64:
        return default_dtype()
    sizes = {
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating) and not getattr(leaf, "weak_type", 0)
    }
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else default_dtype()


def cast(tree: Any, dtype: DTypeLike) -> Any:
    """Make every leaf an array of one type, so that `2`, `2.0` and an array share a compilation."""

    def convert(leaf: Any) -> Any:
        if type(leaf) not in _PLAIN and isinstance(leaf, jax.core.Tracer):
            return jax.lax.convert_element_type(leaf, dtype)
        return np.asarray(leaf, dtype)

    return convert(tree) if type(tree) is np.ndarray else jax.tree.map(convert, tree)


def select(condition: Mask, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of scalars or equal shapes."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stack(trees: Sequence[T]) -> T:
    """Pytrees of one structure as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def epsilon(like: ValuesLike) -> float:
    """The spacing of floats at 1, for the type of `like`."""
    return float(jnp.finfo(jnp.result_type(like, float)).eps)


def is_single(like: ValuesLike) -> bool:
    """Whether `like` has single precision."""
    return epsilon(like) > 1e-10


def polynomial(coefficients: Sequence[Any], x: ValuesLike) -> Values:
    """Horner's rule, with the constant term first. A long one is split by parity, into two chains that run at once."""
    if len(coefficients) > 7:
        return polynomial(coefficients[::2], x * x) + x * polynomial(coefficients[1::2], x * x)
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """A power series cut to so many terms on [low, high], by dropping Chebyshev polynomials in place of powers."""
    rest = np.polynomial.Polynomial([0] * terms + list(series[terms:]))
    kept = rest.convert([low, high], np.polynomial.Chebyshev).truncate(terms).convert(kind=np.polynomial.Polynomial)
    return np.add(series[:terms], kept.coef).tolist()
