"""Re-evaluate a scalar formula with its products and powers in log space.

A user writes `-(x / scale) ** shape`. Taken literally, its second derivatives need five calls of `pow`, and it
underflows in the left tail. Read as `-exp(shape * (log x - log scale))` it needs one `exp`, and its log is exact
everywhere. Likewise `1 - exp(-z)` is known to lie between 0 and 1, and keeps its digits at both ends. This module
traces the formula once and replays it under those identities.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.numerics.arrays import Values, ValuesLike
from jaxlife.numerics.lazy import lazy
from jaxlife.numerics.logspace import log1mexp, log1mexp_of_log, log_minus, softplus
from jaxlife.numerics.xla import log


class Quantity:
    """A number with its sign, if that is known (else 0), and the log of its size. Both are computed on demand.

    With an unknown sign, `log` is the log of the value, and is asked for only where the formula takes that log.
    """

    def __init__(self, value: Callable[[], Any], sign: int = 0, size: Callable[[], Any] | None = None) -> None:
        self._value, self.sign, self._size = value, sign, size
        self.constant: float | None = None
        self.exponent: Quantity | None = None  # of which this is the exponential, if that has a known sign
        self.complement: Quantity | None = None  # 1 less this one, if this was made from it
        self._negative: Quantity | None = None

    @classmethod
    def of(cls, value: Any, sign: int = 0, size: ValuesLike | None = None) -> "Quantity":
        return cls(lambda: value, sign, None if size is None else lambda: size)

    @lazy
    def value(self) -> Values:
        return self._value()

    @lazy
    def log(self) -> Values:
        return self._size() if self._size else log(-self.value if self.sign < 0 else self.value)

    def __neg__(self) -> "Quantity":
        if self._negative is None:
            self._negative = Quantity(lambda: -self.value, -self.sign, (lambda: self.log) if self.sign else None)
            self._negative._negative, self._negative.constant = self, self.constant and -self.constant
        return self._negative


def _constant(value: Any) -> Quantity:
    dtype = np.asarray(value).dtype
    if np.ndim(value) != 0 or not jnp.issubdtype(dtype, jnp.floating) or value == 0 or not math.isfinite(value):
        return Quantity.of(value)
    size = np.asarray(math.log(abs(value)), dtype)
    quantity = Quantity.of(value, 1 if value > 0 else -1, size)
    quantity.constant = float(value)
    if value > 0 and size:
        quantity.exponent = Quantity.of(size, 1 if size > 0 else -1, np.log(np.abs(size)))
    return quantity


def _exp(a: Quantity) -> Quantity:
    quantity = Quantity(lambda: jnp.exp(a.value), 1, lambda: a.value)
    quantity.exponent = a if a.sign else None
    return quantity


def _log(a: Quantity) -> Quantity | None:
    return a.exponent or (Quantity(lambda: a.log) if a.sign >= 0 else None)


def _multiply(a: Quantity, b: Quantity, power: int = 1) -> Quantity:
    """a b, or with a power of -1, a / b."""
    value, sign = operator.mul if power > 0 else operator.truediv, a.sign * b.sign
    quantity = Quantity(lambda: value(a.value, b.value), sign, (lambda: a.log + power * b.log) if sign else None)
    if (other := b.exponent and (b.exponent if power > 0 else -b.exponent)) and a.constant == 1:
        quantity.exponent = other
    elif other and a.exponent and a.exponent.sign == other.sign:
        quantity.exponent = _add(a.exponent, other)
    return quantity


def _add(a: Quantity, b: Quantity) -> Quantity:
    a, b = (b, a) if b.constant in (1, -1) else (a, b)
    if a.constant == -1 and b.sign > 0:
        return -_add(-a, -b)
    if a.sign and a.sign == b.sign:
        total = Quantity(lambda: a.value + b.value, a.sign, lambda: a.log + softplus(b.log - a.log))
        total.exponent = _log1p(b) if a.constant == 1 else None
        return total
    if a.constant == 1 and b.sign < 0:
        return _one_less(-b) or Quantity(lambda: a.value + b.value, 0, lambda: log1mexp(-b.log))
    return Quantity(lambda: a.value + b.value)


def _one_less(a: Quantity) -> Quantity | None:
    """1 - a, if it is known on which side of 1 `a` lies."""
    if a.complement or (exponent := a.exponent) is None:
        return a.complement
    if exponent.sign > 0:
        return -_expm1(exponent)  # type: ignore[operator]
    rest: Quantity = Quantity(lambda: jnp.exp(rest.log), 1, lambda: log1mexp_of_log(-exponent.value, exponent.log))
    rest.exponent, rest.complement = Quantity(lambda: rest.log, -1, lambda: log_minus(rest.log, exponent.value)), a
    return rest


def _raise(a: Quantity, power: Quantity) -> Quantity | None:
    return _exp(_multiply(power, _log(a))) if a.sign > 0 else None  # type: ignore[arg-type]


def _raise_to(a: Quantity, power: float) -> Quantity | None:
    return _raise(a, Quantity.of(power, 1 if power > 0 else -1, math.log(abs(power)))) if power else None


def _log1p(a: Quantity) -> Quantity | None:
    if not a.sign:
        return None
    if a.sign < 0 and (rest := _one_less(-a)) and rest.exponent:
        return rest.exponent
    quantity: Quantity = Quantity(
        lambda: softplus(a.log) if a.sign > 0 else log1mexp(-a.log),
        a.sign,
        lambda: jnp.where(a.log < -40, a.log, log(a.sign * jnp.where(a.log < -40, a.sign, quantity.value))),
    )
    return quantity


def _expm1(a: Quantity) -> Quantity | None:
    if a.sign < 0:
        return -_one_less(_exp(a))  # type: ignore[operator]
    return (
        Quantity(lambda: jnp.expm1(a.value), 1, lambda: log1mexp_of_log(a.value, a.log) + a.value) if a.sign else None
    )


_RULES: dict[str, Callable[..., Quantity | None]] = {
    "neg": lambda a, **_: -a,
    "mul": lambda a, b, **_: _multiply(a, b),
    "div": lambda a, b, **_: _multiply(a, b, -1),
    "add": lambda a, b, **_: _add(a, b),
    "sub": lambda a, b, **_: _add(a, -b),
    "pow": lambda a, b, **_: _raise(a, b),
    "integer_pow": lambda a, y, **_: _raise_to(a, y),
    "square": lambda a, **_: _raise_to(a, 2),
    "sqrt": lambda a, **_: _raise_to(a, 0.5),
    "exp": lambda a, **_: _exp(a),
    "log": lambda a, **_: _log(a),
    "log1p": lambda a, **_: _log1p(a),
    "expm1": lambda a, **_: _expm1(a),
}


def replay(formula: Callable[..., Values], arguments: Sequence[Quantity]) -> Quantity:
    """A scalar formula, elementwise. One that is more than plain arithmetic is called as it is."""
    values = [argument.value for argument in arguments]
    traced = jax.make_jaxpr(formula)(*(jax.ShapeDtypeStruct((), jnp.result_type(value)) for value in values))
    program = traced.jaxpr
    if not all(eqn.primitive.name in _RULES or eqn.primitive.name in _PASSED for eqn in program.eqns):
        return Quantity.of(jnp.vectorize(formula)(*values))
    known = dict(zip(program.invars[-len(arguments) :], arguments, strict=True))
    known.update(zip(program.constvars, map(Quantity.of, traced.consts), strict=True))

    def read(atom: Any) -> Quantity:
        return _constant(atom.val) if hasattr(atom, "val") else known[atom]

    for eqn in program.eqns:
        operands, (output,) = [read(atom) for atom in eqn.invars], eqn.outvars
        rule = _RULES.get(eqn.primitive.name) if jnp.issubdtype(output.aval.dtype, jnp.floating) else None
        result = rule(*operands, **eqn.params) if rule else None
        if result is None:
            result = Quantity.of(eqn.primitive.bind(*jnp.broadcast_arrays(*(a.value for a in operands)), **eqn.params))
        known[output] = result
    return read(program.outvars[0])


_PASSED = frozenset({"abs", "atan", "convert_element_type", "cos", "erf", "erfc", "logistic", "sin", "tanh"})
