"""Reading jaxprs in a way that holds for every supported version of JAX.

Up to JAX 0.10 a `ClosedJaxpr` wraps a `Jaxpr` and its constants. In later versions they are one class.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Atom: TypeAlias = Var | Literal


def open_jaxpr(program: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """The variables and equations of a program, which may be closed over constants."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def type_of(atom: Atom) -> ShapedArray:
    """The shape and the dtype of a variable or a literal."""
    return cast(ShapedArray, atom.aval)


def inner_programs(params: Iterable[object]) -> Iterator[Jaxpr | ClosedJaxpr]:
    """The programs among the parameters of an equation, such as a call's body or a conditional's branches."""
    return (part for part in jax.tree.leaves(list(params)) if isinstance(part, Jaxpr | ClosedJaxpr))


def called_program(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The body of a `jit` or of a `custom_jvp` function, or None if the equation is neither."""
    return eqn.params.get({"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(eqn.primitive.name, ""))


def primitives_in(program: Jaxpr | ClosedJaxpr) -> Iterator[str]:
    """The name of the primitive of each equation, at any depth."""
    for eqn in program.eqns:
        yield eqn.primitive.name
        for inner in inner_programs(eqn.params.values()):
            yield from primitives_in(inner)


def apply_equation(eqn: JaxprEqn, *operands: Any) -> list[jax.Array]:
    """The results of an equation's primitive, with its parameters, on new operands."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]
