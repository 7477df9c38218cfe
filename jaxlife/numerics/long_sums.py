"""The sum of very many terms, with derivatives of every order, in bounded memory.

Each term is differentiated by itself, in forward mode, and the derivatives are summed chunk by chunk. So memory is
bounded by the chunk whatever transformation is applied, and a term that does not exist is left out of every
derivative just as it is left out of the value.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlife.backend.accuracy import accurately
from jaxlife.core.arrays import Count, CountLike, Mask

Orders = tuple[tuple[int, ...], ...]  # for each order of derivative, the inputs that it is taken in
Term = Callable[[list[Array], Count], tuple[Array, Mask]]  # (inputs, index) -> values, and which of them exist


def sum_in_chunks(term: Term, inputs: list[Array], count: int, chunk: int, orders: Orders = ()) -> Array:
    """Σ term(inputs, i) over i < count. Each order adds a last axis: the value, then its derivative in each input."""

    def one(inputs: list[Array], index: Count) -> Array:
        function: Any = lambda values: term(values, index)  # noqa: E731
        for moving in orders:
            function = functools.partial(_beside_derivatives, function, moving)
        values, exist = function(inputs)
        return jnp.where((exist & (index < count)).reshape(*exist.shape, *(1,) * len(orders)), values, 0)

    @jax.jit
    def chunk_sum(start: CountLike) -> Array:
        return jnp.sum(jax.vmap(accurately(one), (None, 0))(inputs, start + lax.iota(np.int32, chunk)), axis=0)

    def add_chunk(state: _Kahan) -> _Kahan:
        part = chunk_sum(state.done) - state.lost
        lost = jnp.where(jnp.isfinite(part + state.total), ((state.total + part) - state.total) - part, 0)
        return _Kahan(state.done + chunk, state.total + part, lost)

    zero = jnp.zeros_like(jax.eval_shape(chunk_sum, np.int32(0)))
    return lax.while_loop(lambda state: state.done < count, add_chunk, _Kahan(np.int32(0), zero, zero)).total


class _Kahan(NamedTuple):
    """A compensated sum, which float32 needs."""

    done: CountLike
    total: Array
    lost: Array


def _beside_derivatives(function: Any, moving: tuple[int, ...], inputs: list[Array]) -> tuple[Array, Mask]:
    def of_moving(chosen: list[Array]) -> Any:
        changed = dict(zip(moving, chosen, strict=True))
        values, exist = function([changed.get(index, given) for index, given in enumerate(inputs)])
        return values, (values, exist)

    partials, (values, exist) = jax.jacfwd(of_moving, has_aux=True)([inputs[index] for index in moving])
    return jnp.concatenate([part.reshape(*values.shape, -1) for part in (values, *partials)], axis=-1), exist


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable_sum(
    total: Callable[[Orders, list[Array], Array], Array], orders: Orders, inputs: list[Array], key: Array
) -> Array:
    """`total(orders, inputs, key)`, which is a `sum_in_chunks`. Its derivative is the same sum, one order higher."""
    return total(orders, inputs, key)


@functools.partial(differentiable_sum.defjvp, symbolic_zeros=True)
def _differentiable_sum_jvp(total: Any, orders: Orders, primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving = tuple(index for index, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero))
    extended = differentiable_sum(total, (*orders, moving), *primals)
    direction = jnp.concatenate([tangents[0][index].ravel() for index in moving])
    # An infinite sum has no derivative. It gets none, so that it cannot spoil those of the finite ones.
    value, partials = extended[..., 0], extended[..., 1:]
    partials = jnp.where(jnp.isfinite(value)[..., None], partials, jnp.zeros_like(partials))
    return value, jnp.sum(partials * direction[(None,) * value.ndim], axis=-1)
