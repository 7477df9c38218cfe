"""Finding the calls of JAX's special functions in a jaxpr, where they are not primitives.

Each public function is traced as the installed JAX defines it, and that trace is looked for in the formula's. So
nothing here depends on how a version of JAX writes the function, or on the names of its helpers.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.scipy import special

from jaxlife.backend.jaxprs import Atom, called_program, open_jaxpr, type_of
from jaxlife.backend.tracing import digest
from jaxlife.core.arrays import default_dtype

# Each with its number of arguments. They are tried in this order, so a part comes before what holds it.
FUNCTIONS: dict[str, tuple[Callable[..., jax.Array], int]] = {
    "ndtr": (special.ndtr, 1),
    "logaddexp": (jnp.logaddexp, 2),
    "xlogy": (special.xlogy, 2),
    "xlog1py": (special.xlog1py, 2),
    "gammasgn": (special.gammasgn, 1),
    "gamma": (special.gamma, 1),
    "log_ndtr": (special.log_ndtr, 1),
    "betaln": (special.betaln, 2),
}

Definitions = Mapping[Var, JaxprEqn]  # the equation that computes each variable


class Call(NamedTuple):
    name: str  # in `FUNCTIONS`
    arguments: list[Atom]
    steps: set[Atom]  # all that it computes on the way


def find_calls(jaxpr: Jaxpr, is_elementary: Callable[[JaxprEqn], bool]) -> dict[Var, Call]:
    """The scalars that are results of one of `FUNCTIONS`.

    Each function costs a trace, so the search ends when all equations but the elementary ones are accounted for.
    """
    definitions, calls = _definitions(jaxpr), {}
    scalars = {result: eqn for result, eqn in definitions.items() if _is_scalar_function(eqn)}
    unexplained: set[Atom] = {result for result, eqn in scalars.items() if not is_elementary(eqn)}
    for name, (_, count) in FUNCTIONS.items():
        if not unexplained:
            break
        for result, eqn in scalars.items():
            # A call may promote its arguments inside its body. Inlined code has done so before it starts.
            like = eqn.invars if called_program(eqn) and len(eqn.invars) == count else [result] * count
            types = tuple(jax.ShapeDtypeStruct((), t.dtype, weak_type=t.weak_type) for t in map(type_of, like))
            pattern = _pattern(name, types, default_dtype())
            if pattern and (call := pattern.call_that_computes(result, definitions)):
                calls[result] = call
                unexplained -= call.steps
    return calls


def _is_scalar_function(eqn: JaxprEqn) -> bool:
    floats = all(jnp.issubdtype(type_of(var).dtype, jnp.floating) for var in eqn.outvars)
    return floats and all(type_of(atom).shape == () for atom in (*eqn.invars, *eqn.outvars))


class _Pattern:
    """The trace of one function."""

    def __init__(self, name: str, jaxpr: Jaxpr) -> None:
        self._name, self._jaxpr, self._definitions = name, jaxpr, _definitions(jaxpr)

    def call_that_computes(self, result: Var, definitions: Definitions) -> Call | None:
        paired: dict[Var, Atom] = {}

        def matches(own: Atom, atom: Atom) -> bool:
            if isinstance(own, Literal):
                return _same_atom(own, atom)
            if own in paired:
                return _same_atom(paired[own], atom)
            paired[own] = atom
            if own in self._jaxpr.invars:
                return True
            if isinstance(atom, Literal) or own not in self._definitions or atom not in definitions:
                return False
            expected, found = self._definitions[own], definitions[atom]
            if not _same_operation(expected, found) or expected.outvars.index(own) != found.outvars.index(atom):
                return False
            return all(map(matches, expected.invars, found.invars))

        if not matches(self._jaxpr.outvars[0], result):
            return None
        steps = {atom for own, atom in paired.items() if own in self._definitions}
        return Call(self._name, [paired[var] for var in self._jaxpr.invars], steps)


@functools.cache
def _pattern(name: str, types: tuple[jax.ShapeDtypeStruct, ...], widest: np.dtype) -> _Pattern | None:
    """The trace for arguments of these types, which also depends on whether float64 is on."""
    try:
        return _Pattern(name, open_jaxpr(jax.make_jaxpr(lambda *values: FUNCTIONS[name][0](*values))(*types)))
    except TypeError:  # the function takes no such arguments
        return None


def _definitions(jaxpr: Jaxpr) -> Definitions:
    return {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}


def _same_atom(a: Atom, b: Atom) -> bool:
    if isinstance(a, Literal) and isinstance(b, Literal):
        return np.array_equal(a.val, b.val, equal_nan=True)
    return a is b


def _same_operation(a: JaxprEqn, b: JaxprEqn) -> bool:
    if a.primitive is not b.primitive or len(a.invars) != len(b.invars):
        return False
    first, second = called_program(a), called_program(b)
    if first is None or second is None:
        return a.params == b.params
    return len(first.eqns) == len(second.eqns) and digest(first) == digest(second)
