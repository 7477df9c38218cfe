"""How many digits a formula has lost: evaluate it again with a rounding error added to each of its differences."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

_ULPS = 4
_perturbing = jax.make_user_context(False)
_thread = threading.local()


def perturbed(term: Any, dtype: Any) -> Any:
    """A term of a difference that may cancel. It is changed only inside `perturbed_twin`."""
    _thread.differences = getattr(_thread, "differences", 0) + 1
    return term * (1 + _ULPS * float(jnp.finfo(dtype).eps)) if _perturbing.value else term


def perturbed_twin(function: Callable[[], T]) -> T | None:
    """A result that agrees with the plain one in about as many digits as are right, or None if nothing can cancel."""
    before = getattr(_thread, "differences", 0)
    with _perturbing(True):
        twin = function()
    return None if getattr(_thread, "differences", 0) == before else twin


def with_perturbed_twin(function: Callable[[], T]) -> tuple[T, T]:
    """A result, and another that agrees with it in about as many digits as are right."""
    before = getattr(_thread, "differences", 0)
    result = function()
    if getattr(_thread, "differences", 0) == before:
        return result, result
    with _perturbing(True):
        return result, function()
