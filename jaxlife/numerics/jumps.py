"""Finding out whether a function may change in jumps, which its derivative would not show."""

from collections.abc import Callable
from typing import Any

import jax

from jaxlife.numerics.compiling import OWN_PROGRAMS

_STEPS = frozenset({"argmax", "argmin", "ceil", "floor", "ge", "gt", "le", "lt", "round", "sign"})


def may_jump(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the function compares, rounds or takes the sign of anything that depends on its arguments.

    This package's own programs, and functions with their own rule of differentiation, are taken on trust.
    """
    program = jax.make_jaxpr(lambda *values: function(*values))(*arguments).jaxpr
    return _steps(program, [True] * len(program.invars))


def _steps(program: Any, moving_inputs: list[bool]) -> bool:
    moving = {id(var) for var, moves in zip(program.invars, moving_inputs, strict=True) if moves}
    for eqn in program.eqns:
        inputs, name = [id(var) in moving for var in eqn.invars], eqn.primitive.name
        if not any(inputs):
            continue
        moving.update(map(id, eqn.outvars))
        if name in _STEPS:
            return True
        if name.startswith("custom_") or eqn.params.get("name") in OWN_PROGRAMS:
            continue
        # When a loop ends is no jump. Inside anything but a plain call, every input is taken to move.
        parts = jax.tree.leaves([value for key, value in eqn.params.items() if key != "cond_jaxpr"])
        inner: Any
        for inner in (getattr(part, "jaxpr", part) for part in parts):
            if hasattr(inner, "eqns") and _steps(inner, inputs if name == "jit" else [True] * len(inner.invars)):
                return True
    return False
