"""Keeping the nodes at which an integrand overflows out of its derivatives.

A far node of a quadrature has no weight, but its derivative may be infinite, and reverse mode turns 0 · ∞ into NaN.
So such a node is differentiated at a harmless one instead, and that derivative is then discarded.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlife.core.arrays import Mask

Nodes = TypeVar("Nodes")  # an array, or a tuple of coordinates


def with_safe_derivatives(
    values: Array, integrand: Callable[[Nodes], Array], nodes: Nodes, safe: Mask, fallback: Nodes
) -> Array:
    """`values`, with the derivatives of `integrand(nodes)` at the safe nodes, and none at the others.

    The integrand is evaluated only if a derivative is taken.

    Args:
        values: from `stop_gradient` of the integrand and the nodes, with any stand-in where they are not safe. The
            nodes' axes come first.
        integrand: a pytree that holds what may be differentiated, such as a `Partial` or a `simplified` function.
        nodes: where it was evaluated. They may have derivatives too.
        safe: which nodes matter and have finite derivatives.
        fallback: a node with finite derivatives.
    """
    return _attached(values, safe, lax.stop_gradient(fallback), (integrand, nodes))


@jax.custom_jvp
def _attached(values: Array, safe: Mask, fallback: Any, call: tuple[Any, Any]) -> Array:
    return values


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    values, safe, fallback, call = primals
    (leaves, structure), leaf_tangents = jax.tree.flatten(call), jax.tree.leaves(tangents[3])
    moving = {i: tangent for i, tangent in enumerate(leaf_tangents) if not isinstance(tangent, SymbolicZero)}

    def at_safe_nodes(changed: dict[int, Array]) -> Array:
        integrand, nodes = jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        return integrand(jax.tree.map(functools.partial(jnp.where, safe), nodes, fallback))

    _, tangent = jax.jvp(at_safe_nodes, ({i: leaves[i] for i in moving},), (moving,))
    if not isinstance(tangents[0], SymbolicZero):  # from what a user's code closes over
        tangent += tangents[0]
    return _attached(*primals), jnp.where(jnp.expand_dims(safe, range(safe.ndim, values.ndim)), tangent, 0)
