"""Expressions of known or unknown sign, built under identities that hold everywhere."""

import functools
import math
import weakref
from collections.abc import Hashable
from typing import Any, SupportsFloat

import numpy as np

_TRANSCENDENTAL = frozenset({"exp", "erfc", "gamma_p", "gamma_q", "beta_i"})
CONDITIONS = frozenset({"less", "equal", "not", "condition"})
REWRITTEN = frozenset({"difference", "expansion"})  # a sum as it was written, and then what is better where it cancels
_SIGN_KEEPING = frozenset({"erf", "atan", "sinh", "asinh"})


class Expression:
    """An operation on other expressions. Equal expressions are one object, so that like terms can be found.

    Attributes:
        detail: the value of a number, the range of a variable, or the function that a call applies.
        sign: 1 or -1 if that is known, and otherwise 0.
        varies: whether it depends on x, and not on the parameters alone.
        extreme: whether it may underflow or overflow at a moderate x.
    """

    def __init__(self, op: str, args: tuple["Expression", ...] = (), sign: int = 0, detail: Any = None) -> None:
        self.op, self.args, self.sign, self.detail = op, args, sign, detail
        self.varies: bool = any(arg.varies for arg in args)
        self.extreme: bool = op in _TRANSCENDENTAL or (
            op not in ("call", "polynomial") and any(arg.extreme for arg in args)
        )

    @property
    def constant(self) -> float | None:
        return self.detail if self.op == "number" else None


_EXISTING: weakref.WeakValueDictionary[Hashable, Expression] = weakref.WeakValueDictionary()


def node(op: str, *args: Expression, sign: int = 0, detail: Any = None) -> Expression:
    """The operation as it stands, with no identity applied."""
    key = op, detail, *map(id, args)
    return _EXISTING.get(key) or _EXISTING.setdefault(key, Expression(op, args, sign, detail))


def variable(low: float = -math.inf, high: float = math.inf, *, varies: bool = False) -> Expression:
    made = Expression("variable", sign=1 if low >= 0 else -1 if high <= 0 else 0, detail=(low, high))
    made.varies = varies
    return made


def number(value: SupportsFloat) -> Expression:
    value = float(value)
    return node("number", sign=(value > 0) - (value < 0), detail=value)


ZERO, ONE = number(0), number(1)


def _folded(function: np.ufunc, *args: Expression) -> Expression | None:
    if any(arg.constant is None for arg in args):
        return None
    with np.errstate(all="ignore"):
        return number(function(*(arg.constant for arg in args)))


def neg(a: Expression) -> Expression:
    return _folded(np.negative, a) or (a.args[0] if a.op == "neg" else node("neg", a, sign=-a.sign))


def literal_sum(a: Expression, b: Expression) -> Expression:
    """a + b, which stays a sum."""
    if ZERO in (a, b):
        return b if a is ZERO else a
    a, b = (b, a) if b.constant is not None else (a, b)
    return _folded(np.add, a, b) or node("add", a, b, sign=a.sign if a.sign == b.sign else _sign_in_range(a, b))


def _sign_in_range(a: Expression, b: Expression) -> int:
    """The sign of a number plus or minus a variable, from the variable's range."""
    inner, factor = (b.args[0], -1) if b.op == "neg" else (b, 1)
    if a.constant is None or inner.op != "variable":
        return 0
    ends = [a.constant + factor * end for end in inner.detail]
    return 1 if min(ends) >= 0 else -1 if max(ends) <= 0 else 0


def add(a: Expression, b: Expression) -> Expression:
    if folded := _folded(np.add, a, b):
        return folded
    a, b = (b, a) if b.constant is not None else (a, b)
    if a.constant == -1:
        return neg(add(ONE, neg(b)))
    if a is ONE and b.op == "expm1":
        return exp(b.args[0])
    if a is ONE and b.op == "neg" and (c := b.args[0]).sign > 0 and (c.op == "exp" or (c.varies and log(c).sign)):
        return neg(expm1(log(c)))
    return literal_sum(a, b)


def mul(a: Expression, b: Expression) -> Expression:
    a, b = (b, a) if b.constant is not None else (a, b)
    if folded := _folded(np.multiply, a, b):
        return folded
    if a.constant in (0, 1, -1):
        return a if a is ZERO else b if a is ONE else neg(b)
    if "neg" in (a.op, b.op):
        return neg(mul(neg(a), b) if a.op == "neg" else mul(a, neg(b)))
    if a.constant is not None and b.op == "mul" and b.args[0].constant is not None:
        return mul(mul(a, b.args[0]), b.args[1])
    for factor, other in ((a, b), (b, a)):
        if factor.op == "div" and factor.args[0] is ONE:
            return div(other, factor.args[1])
    return node("mul", a, b, sign=a.sign * b.sign)


def div(a: Expression, b: Expression) -> Expression:
    if folded := _folded(np.divide, a, b):
        return folded
    if a is ZERO or b.constant in (1, -1):
        return mul(a, b)
    if "neg" in (a.op, b.op) or a.constant == -1:
        return neg(div(a, neg(b)) if b.op == "neg" else div(neg(a), b))
    return ONE if a is b and a.sign else node("div", a, b, sign=a.sign * b.sign)


def exp(a: Expression) -> Expression:
    if a.op in ("log", "log_near_one") and a.args[0].sign > 0:
        return a.args[0]
    if a.op == "log1mexp":
        return neg(expm1(a.args[0]))
    return _folded(np.exp, a) or node("exp", a, sign=1)


def expm1(a: Expression) -> Expression:
    if a.op in ("log1p", "log_near_one"):
        return a.args[-1]
    if a.op == "log1mexp":
        return neg(exp(a.args[0]))
    return _folded(np.expm1, a) or node("expm1", a, sign=a.sign)


def log(a: Expression) -> Expression:
    """The logarithm, in a form that shows its sign if there is one."""
    if a.op == "exp":
        return a.args[0]
    if a.op == "add" and a.args[0] is ONE:
        return node("log1p", a.args[1], sign=a.args[1].sign)
    if a.op == "neg" and a.args[0].op == "expm1" and a.sign > 0:
        return node("log1mexp", a.args[0].args[0], sign=-1)  # log(1 - exp(y)), for y < 0
    if a.op in ("mul", "div") and a.args[0].sign > 0 and a.args[1].sign > 0:
        first, second = log(a.args[0]), log(a.args[1])
        if (total := literal_sum(first, second if a.op == "mul" else neg(second))).sign:
            return total
    return _folded(np.log, a) or node("log", a)


def log_given_excess(a: Expression, excess: Expression) -> Expression:
    """log(a), given a - 1 as well, which restores the digits that `a` has lost where it is near 1."""
    plain = log(a)
    return node("log_near_one", a, excess, sign=excess.sign) if plain.op == "log" and a.varies else plain


def where(condition: Expression, a: Expression, b: Expression) -> Expression:
    if condition.constant is not None or a is b:
        return a if condition.constant else b
    return node("where", condition, a, b, sign=a.sign if a.sign == b.sign else 0)


def less(a: Expression, b: Expression) -> Expression:
    if ZERO in (a, b) and (a.sign or b.sign):
        return number(a.sign < b.sign)
    if b.constant == math.inf or a.constant == math.inf:
        return number(a.constant != math.inf)
    return _folded(np.less, a, b) or node("less", a, b)


def equal(a: Expression, b: Expression) -> Expression:
    return _folded(np.equal, a, b) or node("equal", a, b)


def negation(condition: Expression) -> Expression:
    return _folded(np.logical_not, condition) or node("not", condition)


def special(op: str, *args: Expression) -> Expression:
    """A function by name, such as erf, sin, lgamma, lbeta, gamma_p(a, x), gamma_q(a, x) or beta_i(a, b, x, 1 - x)."""
    return node(op, *args, sign=1 if op in _TRANSCENDENTAL else args[0].sign if op in _SIGN_KEEPING else 0)


def derivative_of(op: str, z: Expression) -> Expression:
    """The derivative of a special function of one argument."""
    square = mul(z, z)
    if op in ("erf", "erfc"):
        return mul(number((2 if op == "erf" else -2) / math.sqrt(math.pi)), exp(neg(square)))
    if op in ("sin", "cos"):
        return special("cos", z) if op == "sin" else neg(special("sin", z))
    if op == "tan":
        return literal_sum(ONE, mul(special("tan", z), special("tan", z)))
    if op == "sinh":
        return mul(number(0.5), literal_sum(exp(z), exp(neg(z))))
    if op == "asinh":
        return exp(mul(number(-0.5), node("log1p", square, sign=1)))
    return div(ONE, literal_sum(ONE, square))


def terms(a: Expression) -> dict[Expression, Expression]:
    """A sum as its parts that vary, each with its coefficient. What does not vary is the coefficient of `ONE`."""
    if not a.varies:
        return {} if a is ZERO else {ONE: a}
    if a.op == "neg":
        return {part: neg(weight) for part, weight in terms(a.args[0]).items()}
    if a.op == "add":
        first, second = map(terms, a.args)
        return {part: literal_sum(first.get(part, ZERO), second.get(part, ZERO)) for part in first | second}
    if a.op == "div" and not a.args[1].varies:
        return {part: div(weight, a.args[1]) for part, weight in terms(a.args[0]).items()}
    if a.op == "mul" and not all(arg.varies for arg in a.args):
        factor, rest = sorted(a.args, key=lambda arg: arg.varies)
        return {part: mul(factor, weight) for part, weight in terms(rest).items()}
    return {a: ONE}


def summands(a: Expression) -> dict[Expression, float]:
    """A sum that does not vary, as multiples of its terms. A number is a multiple of `ONE`."""
    if a.constant is not None:
        return {ONE: a.constant} if a.constant else {}
    if a.op == "neg" or (a.op == "mul" and a.args[0].constant is not None):
        factor = -1 if a.op == "neg" else a.args[0].detail
        return {term: factor * multiple for term, multiple in summands(a.args[-1]).items()}
    if a.op == "add":
        first, second = map(summands, a.args)
        return {term: total for term in first | second if (total := first.get(term, 0) + second.get(term, 0))}
    return {a: 1.0}


def collected_sum(a: Expression, b: Expression) -> Expression:
    """a + b, which do not vary, without the terms that cancel: 1 - (1 - c) is c, however small that is."""
    total = literal_sum(a, b)
    if (left := summands(total)).keys() == summands(a).keys() | summands(b).keys():
        return total
    return functools.reduce(literal_sum, (mul(number(multiple), term) for term, multiple in left.items()), ZERO)


def shared_terms(a: Expression, b: Expression) -> list[Expression]:
    """The parts that vary and occur in both sums."""
    others = terms(b)
    return [part for part in terms(a) if part.varies and part in others]
