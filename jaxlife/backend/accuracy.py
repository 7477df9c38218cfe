"""Asking for accurate elementary functions in float32.

By default a TPU's `exp` may be wrong by 100 units in the last place, and an older one's `log` by 4,000, where the
tolerances of the searches assume about 1. JAX takes an `accuracy` for each call, which users' formulas and JAX's own
special functions do not give. So it is written into the traced program. A CPU and a GPU ignore it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxlife.backend.jaxprs import open_jaxpr, type_of

T = TypeVar("T")

# Those of which a TPU has a fast and an accurate version.
_FUNCTIONS = frozenset({"exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh"})


def accurately(function: Callable[..., T], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., T]:
    """The function, for use inside `jax.jit`. If no argument is in float32, it is left as it is."""
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        traced = {index: argument for index, argument in enumerate(arguments) if index not in static}
        types = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(traced)]
        if np.dtype(np.float32) not in types:
            return function(*arguments)

        def closed(traced: dict[int, Any]) -> T:
            return function(*(traced.get(index, argument) for index, argument in enumerate(arguments)))

        program, result = jax.make_jaxpr(closed, return_shape=True)(traced)
        values = jax.core.eval_jaxpr(_marked(open_jaxpr(program), {}), program.consts, *jax.tree.leaves(traced))
        return jax.tree.unflatten(jax.tree.structure(result), values)

    return call


def _marked(value: Any, seen: dict[int, Jaxpr | ClosedJaxpr]) -> Any:
    """A parameter of an operation, with the request in any program that it holds. Shared ones stay shared."""
    if type(value) in (tuple, list):
        return type(value)(_marked(part, seen) for part in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if id(value) not in seen:
        if isinstance(value, Jaxpr):
            seen[id(value)] = value.replace(eqns=[_marked_equation(eqn, seen) for eqn in value.eqns])
        else:
            seen[id(value)] = ClosedJaxpr(_marked(open_jaxpr(value), seen), value.consts)
    return seen[id(value)]


def _marked_equation(eqn: JaxprEqn, seen: dict[int, Jaxpr | ClosedJaxpr]) -> JaxprEqn:
    params = {name: _marked(value, seen) for name, value in eqn.params.items()}
    if eqn.primitive.name in _FUNCTIONS and type_of(eqn.outvars[0]).dtype == np.float32 and params["accuracy"] is None:
        params["accuracy"] = lax.AccuracyMode.HIGHEST
    return eqn.replace(params=params)
