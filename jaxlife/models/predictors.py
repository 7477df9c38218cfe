"""The log-likelihood of a regression with many coefficients.

Each row is differentiated in its few linear predictors, and the chain rule is a product of matrices. So the work on a
row does not grow with the square of the coefficients, and the program does not grow with them at all.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxlife.backend.simplify import simplified
from jaxlife.core.arrays import Scalar, Values
from jaxlife.core.tree import Node, static
from jaxlife.data.groups import Groups
from jaxlife.distributions.conditions import CAUSE
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import base_family, fixed_in, flat_values, parameter_names
from jaxlife.models.regression import Regression, design_matrix, designs_of, from_predictors, offsets_in
from jaxlife.models.terms import Term, terms_of
from jaxlife.numerics.linalg import product
from jaxlife.numerics.rows import BLOCK, Rows
from jaxlife.numerics.whitening import Whitening


def design_blocks(model: type[Regression], name: str, groups: Groups) -> list[Array]:
    """A parameter's design matrix, for each kind of row that stands for units."""
    kinds = groups.failures, groups.censored, groups.intervals
    return [design_matrix(model, name, rows) for rows in kinds if rows is not None]


# The rows of one kind: their times and counts, and by predictor their whitened design and any offset.
_Kind: TypeAlias = tuple[Rows, dict[str, Array], dict[str, Values]]


class _Data(Node):
    kinds: list[_Kind]
    known: dict[str, Scalar]
    terms: tuple[Term, ...] = static()
    model: type[Regression] = static()
    moving: tuple[str, ...] = static()  # the predictors, and the free parameters that have no formula


def by_predictors(template: Regression, groups: Groups) -> Callable[[Distribution], Scalar]:
    model, designs = type(template), designs_of(type(template))
    whitenings = {
        name: Whitening.of(design_blocks(model, name, groups), one.has_intercept) for name, one in designs.items()
    }
    known = {name: value for name, value in fixed_in(template).items() if name in parameter_names(base_family(model))}

    def only_causes(rows: Rows) -> Rows:
        return rows._replace(columns={CAUSE: rows.columns[CAUSE]} if CAUSE in rows.columns else None)  # type: ignore[index, operator]

    originals = [rows for rows in (groups.failures, groups.censored, groups.intervals, groups.entries) if rows]
    terms, kinds = zip(*terms_of(groups.map(only_causes)), strict=True)
    matrices = [{name: one.whitened(rows.columns[name]) for name, one in whitenings.items()} for rows in originals]  # type: ignore[index]
    moving = tuple(name for name in parameter_names(base_family(model)) if name not in known)
    offsets = [offsets_in(model, rows.columns) for rows in originals]
    data = _Data(list(zip(kinds, matrices, offsets, strict=True)), known, terms, model, moving)
    return Partial(_of_model, whitenings, data)


def _of_model(whitenings: dict[str, Whitening], data: _Data, model: Regression) -> Scalar:
    values = flat_values(base_family(data.model), model.parameters)

    def block(name: str) -> Array:
        return whitenings[name].coefficients_for(values[name]) if name in whitenings else values[name][None]

    return _expansion(0, data, jnp.concatenate(list(map(block, data.moving))))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _expansion(order: int, data: _Data, coefficients: Array) -> tuple[Array, ...]:
    """The value, and to this order the gradient. Its derivative in the coefficients is the next order."""
    return _sums(order, data, coefficients)


@functools.partial(_expansion.defjvp, symbolic_zeros=True)
def _expansion_jvp(order: int, primals: Any, tangents: Any) -> Any:
    def is_zero(tangent: Any) -> bool:
        return isinstance(tangent, SymbolicZero)

    (data, coefficients), (of_data, move) = primals, tangents
    found = (_sums if order else _expansion)(order + 1, data, coefficients)
    changes = [
        jnp.zeros_like(lower) if is_zero(move) else product(higher, move) for lower, higher in itertools.pairwise(found)
    ]
    structure: Any
    leaves, structure = jax.tree.flatten(data)
    if moved := {
        i: one for i, one in enumerate(jax.tree.leaves(of_data)) if not is_zero(one) and one.dtype != jax.dtypes.float0
    }:

        def of_leaves(changed: dict[int, Array]) -> Any:
            return _sums(order, structure.unflatten([changed.get(i, x) for i, x in enumerate(leaves)]), coefficients)

        more = jax.jvp(of_leaves, ({i: leaves[i] for i in moved},), (moved,))[1]
        changes = list(map(jnp.add, changes, more))
    return found[:-1], tuple(changes)


@functools.partial(jax.jit, static_argnums=0)
def _sums(order: int, data: _Data, coefficients: Array) -> tuple[Array, ...]:
    """The log-likelihood, and to this order its gradient and Hessian."""
    totals = []
    for term, kind in zip(data.terms, data.kinds, strict=True):
        of_rows, size = functools.partial(_of_rows, order, data, coefficients, term), kind[0].counts.shape[0]
        if size <= BLOCK or size % BLOCK:
            totals.append(of_rows(kind))
        else:
            totals.append(_by_blocks(of_rows, kind))
    return tuple(map(sum, zip(*totals, strict=True)))  # type: ignore[arg-type]


def _by_blocks(of_rows: Callable[[_Kind], tuple[Array, ...]], kind: _Kind) -> tuple[Array, ...]:
    """The sums, without any work on the blocks that are all padding."""
    blocks = jax.tree.map(lambda column: column.reshape(-1, BLOCK, *column.shape[1:]), kind)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_rows, jax.tree.map(lambda column: column[0], blocks)))

    def add(sums: tuple[Array, ...], block: _Kind) -> tuple[tuple[Array, ...], None]:
        more = lax.cond(jnp.any(block[0].counts != 0), of_rows, lambda _: zeros, block)
        return tuple(map(jnp.add, sums, more)), None

    return lax.scan(add, zeros, blocks)[0]


def _of_rows(order: int, data: _Data, coefficients: Array, term: Term, kind: _Kind) -> tuple[Array, ...]:
    rows, matrices, offsets = kind
    designs = [matrices.get(name) for name in data.moving]
    blocks = jnp.split(coefficients, np.cumsum([1 if z is None else z.shape[1] for z in designs])[:-1])
    point = tuple(b[0] if z is None else product(z, b) for z, b in zip(designs, blocks, strict=True))
    point = tuple(u + offsets[name] if name in offsets else u for name, u in zip(data.moving, point, strict=True))

    def values(point: tuple[Array, ...]) -> Array:
        dist = from_predictors(data.model, data.known | dict(zip(data.moving, point, strict=True)))
        return jnp.broadcast_to(term(dist, rows.at), rows.counts.shape)

    def partial(function: Any, i: int) -> Any:
        return lambda u: jax.jvp(lambda v: function((*u[:i], v, *u[i + 1 :])), (u[i],), (jnp.ones_like(u[i]),))[1]

    def derivatives(point: tuple[Array, ...]) -> Any:
        each, axes = simplified(values, point), range(len(point))
        first = [partial(each, i)(point) for i in axes if order > 0]
        second = {(i, j): partial(partial(each, i), j)(point) for i in axes for j in range(i + 1) if order > 1}
        return jax.tree.map(lambda x: jnp.where(rows.counts != 0, rows.counts * x, 0), (each(point), first, second))

    def along(z: Array | None, weights: Array) -> Array:
        return jnp.sum(weights)[None] if z is None else product(weights, z)

    def between(i: int, j: int) -> Array:
        left, right, weights = designs[i], designs[j], second[max(i, j), min(i, j)]
        if left is None or right is None:
            return along(right, weights)[None, :] if left is None else along(left, weights)[:, None]
        return product(left.T, weights[:, None] * right)

    value, first, second = simplified(derivatives, point)(point)
    sums = [jnp.sum(value)]
    if order > 0:
        sums.append(jnp.concatenate(list(map(along, designs, first))))
    if order > 1:
        lower = {pair: between(*pair) for pair in second}
        axes = range(len(designs))
        sums.append(jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in axes] for i in axes]))
    return tuple(sums)
