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

# Each with its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., jax.Array], int]] = {
    "betaln": (special.betaln, 2),
    "gamma": (special.gamma, 1),
    "gammasgn": (special.gammasgn, 1),
    "log_ndtr": (special.log_ndtr, 1),
    "logaddexp": (jnp.logaddexp, 2),
    "ndtr": (special.ndtr, 1),
    "xlog1py": (special.xlog1py, 2),
    "xlogy": (special.xlogy, 2),
}

Definitions = Mapping[Var, JaxprEqn]  # the equation that computes each variable


class Call(NamedTuple):
    name: str  # in `FUNCTIONS`
    arguments: list[Atom]


def find_calls(jaxpr: Jaxpr) -> dict[Var, Call]:
    """The scalars that are results of one of `FUNCTIONS`."""
    definitions, calls = _definitions(jaxpr), {}
    for result, eqn in definitions.items():
        is_scalar = all(type_of(atom).shape == () for atom in (result, *eqn.invars))
        if is_scalar and jnp.issubdtype(type_of(result).dtype, jnp.floating):
            for name, (_, count) in FUNCTIONS.items():
                # A call may promote its arguments inside its body. Inlined code has done so before it starts.
                like = eqn.invars if called_program(eqn) and len(eqn.invars) == count else [result] * count
                types = tuple(jax.ShapeDtypeStruct((), t.dtype, weak_type=t.weak_type) for t in map(type_of, like))
                pattern = _pattern(name, types, default_dtype())
                if pattern and (arguments := pattern.arguments_of(result, definitions)):
                    calls[result] = Call(name, arguments)
    return calls


class _Pattern:
    """The trace of one function."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._jaxpr, self._definitions = jaxpr, _definitions(jaxpr)

    def arguments_of(self, result: Var, definitions: Definitions) -> list[Atom] | None:
        """The arguments from which the function computes `result`, or None if something else computes it."""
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

        return [paired[var] for var in self._jaxpr.invars] if matches(self._jaxpr.outvars[0], result) else None


@functools.cache
def _pattern(name: str, types: tuple[jax.ShapeDtypeStruct, ...], widest: np.dtype) -> _Pattern | None:
    """The trace for arguments of these types, which also depends on whether float64 is on."""
    try:
        return _Pattern(open_jaxpr(jax.make_jaxpr(lambda *values: FUNCTIONS[name][0](*values))(*types)))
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
