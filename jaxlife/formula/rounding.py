"""How many digits a formula has lost: evaluate it again with a rounding error added to each of its differences."""

import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxlife.core.arrays import ValuesLike

T = TypeVar("T")

_ULPS = 4
_perturbing = jax.make_user_context(False)
_thread = threading.local()


def perturbed(term: ValuesLike, dtype: DTypeLike) -> ValuesLike:
    """Mark a term of a difference that may cancel. The second run of `with_perturbed_twin` adds an error to it."""
    _thread.differences = getattr(_thread, "differences", 0) + 1
    return term * (1 + _ULPS * float(jnp.finfo(dtype).eps)) if _perturbing.value else term


def with_perturbed_twin(function: Callable[[], T]) -> tuple[T, T]:
    """A result, and another that agrees with it in about as many digits as are right.

    If the function has no difference that can cancel, it runs once, and the two are one object.
    """
    before = getattr(_thread, "differences", 0)
    result = function()
    if getattr(_thread, "differences", 0) == before:
        return result, result
    with _perturbing(True):
        return result, function()
