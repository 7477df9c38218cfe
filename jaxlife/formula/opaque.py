"""The parts of a formula that are called as they were written, as elementwise functions of the scalars they read."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxlife.backend.jaxprs import apply_equation, type_of
from jaxlife.backend.tracing import digest
from jaxlife.formula import expressions as e
from jaxlife.formula.expressions import Expression
from jaxlife.numerics.incomplete_beta import log_incomplete_beta
from jaxlife.numerics.special import log_incomplete_gamma

# JAX's own have no second derivative in their parameters.
_REPLACEMENTS: dict[str, Callable[..., ArrayLike]] = {
    "igamma": lambda a, x: jnp.exp(log_incomplete_gamma(a, x, jnp.log(x))[0]),
    "igammac": lambda a, x: jnp.exp(log_incomplete_gamma(a, x, jnp.log(x))[1]),
    "regularized_incomplete_beta": lambda a, b, x: jnp.exp(log_incomplete_beta(a, b, jnp.log(x), jnp.log1p(-x))[0]),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """One result of one step of a program. Steps that compute the same thing have equal keys."""

    function: Callable[..., ArrayLike]
    key: Hashable = None
    name: str = ""  # of the primitive

    @classmethod
    def constant(cls, value: ArrayLike) -> "Operation":
        return cls(lambda: value)

    @classmethod
    def of(cls, eqn: JaxprEqn, index: int) -> "Operation":
        primitive = eqn.primitive

        def function(*values: ArrayLike) -> ArrayLike:
            typed = [
                jnp.asarray(value).astype(type_of(var).dtype) for value, var in zip(values, eqn.invars, strict=True)
            ]
            if primitive.name in _REPLACEMENTS:
                return _REPLACEMENTS[primitive.name](*jnp.broadcast_arrays(*typed))
            return apply_equation(eqn, *typed)[index]

        if primitive.name == "jit":
            return cls(function, (digest(eqn.params["jaxpr"]), index))
        plain = all(isinstance(value, int | float | str | np.dtype | None) for value in eqn.params.values())
        return cls(function, (primitive, *eqn.params.items(), index) if plain else (id(eqn), index), primitive.name)


@dataclasses.dataclass(frozen=True)
class _Elementwise:
    """An operation, with the arrays that lead up to it, as a function of `scalars`."""

    operation: Operation
    operands: tuple[Expression, ...]
    scalars: tuple[Expression, ...]

    def __call__(self, *values: ArrayLike) -> ArrayLike:
        return jnp.vectorize(self._at_one_point)(*values) if values else self._at_one_point()

    def _at_one_point(self, *values: ArrayLike) -> ArrayLike:
        known = dict(zip(self.scalars, values, strict=True))

        def value(a: Expression) -> ArrayLike:
            if a not in known:
                known[a] = a.detail if a.op == "number" else a.detail.function(*map(value, a.args))
            return known[a]

        return self.operation.function(*map(value, self.operands))


def scalar_call(operation: Operation, operands: Sequence[Expression], condition: bool = False) -> Expression:
    """A number, or a `condition`, that an operation makes of scalars and of expressions whose `op` is "array"."""
    seen: dict[Expression, None] = {}

    def visit(a: Expression) -> None:
        if a not in seen:
            seen[a] = None
            for arg in a.args if a.op == "array" else ():
                visit(arg)

    for operand in operands:
        visit(operand)
    scalars = tuple(a for a in seen if a.op not in ("array", "number"))
    return e.node("condition" if condition else "call", *scalars, detail=_Elementwise(operation, (*operands,), scalars))
