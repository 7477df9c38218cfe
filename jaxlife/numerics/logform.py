"""Re-evaluate a scalar formula with its products and powers in log space.

A user writes `-(x / scale) ** shape`. Taken literally, its second derivatives need five calls of `pow`, and it
underflows in the left tail. Read as `-exp(shape * (log x - log scale))` it needs one `exp`, and its log is exact
everywhere. This module traces the formula once and replays it under those identities.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.numerics.arrays import Values, ValuesLike
from jaxlife.numerics.lazy import lazy
from jaxlife.numerics.logspace import log1mexp, log1mexp_of_log, softplus
from jaxlife.numerics.xla import log


class Quantity:
    """A number with its sign, if that is known (else 0), and the log of its size. Both are computed on demand.

    With an unknown sign, `log` is the log of the value, and is asked for only where the formula takes that log.
    """

    def __init__(self, value: Callable[[], Values], sign: int = 0, size: Callable[[], Any] | None = None) -> None:
        self._value, self.sign, self._size = value, sign, size
        self.is_one = False

    @classmethod
    def of(cls, value: Values, sign: int = 0, size: ValuesLike | None = None) -> "Quantity":
        return cls(lambda: value, sign, None if size is None else lambda: size)

    @classmethod
    def from_log(cls, size: Callable[[], Values]) -> "Quantity":
        quantity: Quantity = cls(lambda: jnp.exp(quantity.log), 1, size)
        return quantity

    @lazy
    def value(self) -> Values:
        return self._value()

    @lazy
    def log(self) -> Values:
        return self._size() if self._size else log(-self.value if self.sign < 0 else self.value)

    def __neg__(self) -> "Quantity":
        return Quantity(lambda: -self.value, -self.sign, (lambda: self.log) if self.sign else None)


def _constant(value: Any) -> Quantity:
    if np.ndim(value) != 0 or not jnp.issubdtype(np.asarray(value).dtype, jnp.floating):
        return Quantity.of(value)
    number = float(value)
    if number == 0 or not math.isfinite(number):
        return Quantity.of(value)
    quantity = Quantity.of(value, 1 if number > 0 else -1, np.asarray(math.log(abs(number)), np.asarray(value).dtype))
    quantity.is_one = number == 1
    return quantity


def _multiply(a: Quantity, b: Quantity) -> Quantity:
    sign = a.sign * b.sign
    return Quantity(lambda: a.value * b.value, sign, (lambda: a.log + b.log) if sign else None)


def _divide(a: Quantity, b: Quantity) -> Quantity:
    sign = a.sign * b.sign
    return Quantity(lambda: a.value / b.value, sign, (lambda: a.log - b.log) if sign else None)


def _add(a: Quantity, b: Quantity) -> Quantity:
    if a.sign and a.sign == b.sign:
        return Quantity(lambda: a.value + b.value, a.sign, lambda: a.log + softplus(b.log - a.log))
    if a.is_one and b.sign < 0:
        return Quantity(lambda: a.value + b.value, 0, lambda: log1mexp(-b.log))
    return Quantity(lambda: a.value + b.value)


def _raise(a: Quantity, exponent: Callable[[], Any]) -> Quantity | None:
    return Quantity.from_log(lambda: exponent() * a.log) if a.sign > 0 else None


def _log1p(a: Quantity) -> Quantity | None:
    if not a.sign:
        return None
    quantity: Quantity = Quantity(
        lambda: softplus(a.log) if a.sign > 0 else log1mexp(-a.log),
        a.sign,
        lambda: jnp.where(a.log < -40, a.log, log(a.sign * jnp.where(a.log < -40, a.sign, quantity.value))),
    )
    return quantity


def _expm1(a: Quantity) -> Quantity | None:
    def size() -> Values:
        return log1mexp_of_log(a.sign * a.value, a.log) + (a.value if a.sign > 0 else 0)

    return Quantity(lambda: jnp.expm1(a.value), a.sign, size) if a.sign else None


_RULES: dict[str, Callable[..., Quantity | None]] = {
    "neg": lambda a, **_: -a,
    "mul": lambda a, b, **_: _multiply(a, b),
    "div": lambda a, b, **_: _divide(a, b),
    "add": lambda a, b, **_: _add(b, a) if b.is_one else _add(a, b),
    "sub": lambda a, b, **_: _add(a, -b),
    "pow": lambda a, b, **_: _raise(a, lambda: b.value),
    "integer_pow": lambda a, y, **_: _raise(a, lambda: y),
    "square": lambda a, **_: _raise(a, lambda: 2),
    "sqrt": lambda a, **_: _raise(a, lambda: 0.5),
    "exp": lambda a, **_: Quantity.from_log(lambda: a.value),
    "log": lambda a, **_: Quantity(lambda: a.log) if a.sign >= 0 else None,
    "log1p": lambda a, **_: _log1p(a),
    "expm1": lambda a, **_: _expm1(a),
}


def replay(formula: Callable[..., Values], arguments: Sequence[Quantity]) -> Quantity:
    """`formula(*arguments)` for scalar arguments. One that is more than plain arithmetic is called as it is."""
    values = [argument.value for argument in arguments]
    traced = jax.make_jaxpr(formula)(*values)
    program = traced.jaxpr
    if not all(eqn.primitive.name in _RULES or eqn.primitive.name in _PASSED for eqn in program.eqns):
        return Quantity.of(formula(*values))
    known = dict(zip(program.invars[-len(arguments) :], arguments, strict=True))
    known.update(zip(program.constvars, map(Quantity.of, traced.consts), strict=True))

    def read(atom: Any) -> Quantity:
        return _constant(atom.val) if hasattr(atom, "val") else known[atom]

    for eqn in program.eqns:
        operands, (output,) = [read(atom) for atom in eqn.invars], eqn.outvars
        rule = _RULES.get(eqn.primitive.name) if jnp.issubdtype(output.aval.dtype, jnp.floating) else None
        result = rule(*operands, **eqn.params) if rule else None
        if result is None:
            result = Quantity.of(eqn.primitive.bind(*(operand.value for operand in operands), **eqn.params))
        known[output] = result
    return read(program.outvars[0])


_PASSED = frozenset({"abs", "atan", "convert_element_type", "cos", "erf", "erfc", "logistic", "sin", "tanh"})
