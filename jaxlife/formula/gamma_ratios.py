"""Ratios of gamma functions as beta functions, which keep their digits beside a huge shape.

log Γ(a + b) - log Γ(a) has an error of about 1e-16 a log a, and a search towards a limiting family takes `a` to 1e15
and beyond. log Γ(b) - log B(a, b) is the same number, and has no such error.
"""

import functools
import itertools
from collections.abc import Callable

from jaxlife.formula import expressions as e
from jaxlife.formula.expressions import ONE, ZERO, Expression

Gammas = list[tuple[Expression, int]]  # the argument of each gamma function, and its power: 1 or -1
Operator = Callable[[Expression, Expression], Expression]


def add(a: Expression, b: Expression, plain_add: Operator) -> Expression:
    (first, of_first), (second, of_second) = _without_log_gammas(a), _without_log_gammas(b)
    total = _log_of_ratios(of_first + of_second)
    return plain_add(a, b) if total is None else plain_add(plain_add(first, second), total)


def mul(a: Expression, b: Expression) -> Expression:
    return _with_ratios(e.mul(a, b))


def div(a: Expression, b: Expression) -> Expression:
    return _with_ratios(e.div(a, b))


def _with_ratios(product: Expression) -> Expression:
    rest, gammas = _without_gammas(product)
    total = _log_of_ratios(gammas)
    return product if total is None else e.mul(e.exp(total), rest)


def _inverted(gammas: Gammas) -> Gammas:
    return [(argument, -power) for argument, power in gammas]


def _without_log_gammas(a: Expression) -> tuple[Expression, Gammas]:
    """The other terms of a sum, and its log gammas."""
    if a.op == "lgamma":
        return ZERO, [(a.args[0], 1)]
    if a.op == "neg":
        rest, gammas = _without_log_gammas(a.args[0])
        return e.neg(rest), _inverted(gammas)
    if a.op == "add":
        (first, of_first), (second, of_second) = map(_without_log_gammas, a.args)
        if of_first or of_second:
            return e.literal_sum(first, second), of_first + of_second
    return a, []


def _without_gammas(a: Expression) -> tuple[Expression, Gammas]:
    """The other factors of a product, and its gamma functions."""
    if a.op in ("exp", "neg"):
        rest, gammas = _without_log_gammas(a.args[0]) if a.op == "exp" else _without_gammas(a.args[0])
        if gammas:
            return e.exp(rest) if a.op == "exp" else e.neg(rest), gammas
    if a.op in ("mul", "div"):
        (first, of_first), (second, of_second) = map(_without_gammas, a.args)
        if of_first or of_second:
            if a.op == "mul":
                return e.mul(first, second), of_first + of_second
            return e.div(first, second), of_first + _inverted(of_second)
    return a, []


def _log_of_ratios(gammas: Gammas) -> Expression | None:
    """The log of their product, or None if no two of them make a ratio."""
    gammas, betas, count = list(gammas), [], len(gammas)
    while found := _ratio_among(gammas):
        (larger, power), smaller, excess = found
        gammas.remove((larger, power))
        gammas.remove((smaller, -power))
        if excess is not ZERO:
            gammas.append((excess, power))
            betas.append((e.special("lbeta", smaller, excess), -power))
    if len(gammas) == count:
        return None
    terms = betas + [(e.special("lgamma", argument), power) for argument, power in gammas]
    return functools.reduce(e.literal_sum, (term if power > 0 else e.neg(term) for term, power in terms), ZERO)


def _ratio_among(gammas: Gammas) -> tuple[tuple[Expression, int], Expression, Expression] | None:
    """A gamma function, the argument of an opposite one, and the excess of the first argument, which is simplest."""
    found = []
    for (larger, power), (smaller, opposite) in itertools.permutations(gammas, 2):
        first, second = _linear_form(larger), _linear_form(smaller)
        weights = {part: first.get(part, 0) - second.get(part, 0) for part in first | second}
        weights = {part: weight for part, weight in weights.items() if weight}
        # A multiple, as in Γ(2a) / Γ(a), grows as fast as its terms do, and so loses nothing.
        is_multiple = all(part in weights for part in second if part is not ONE)
        if power != opposite and not is_multiple and all(weight * part.sign > 0 for part, weight in weights.items()):
            terms = [e.mul(e.number(weight), part) for part, weight in weights.items()]
            found.append((len(terms), ((larger, power), smaller, functools.reduce(e.literal_sum, terms, ZERO))))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _linear_form(a: Expression, factor: float = 1.0) -> dict[Expression, float]:
    """A sum as its parts, each with its constant coefficient. A number is the coefficient of `ONE`."""
    if a.constant is not None:
        return {ONE: factor * a.constant}
    if a.op == "add":
        first, second = (_linear_form(arg, factor) for arg in a.args)
        return {part: first.get(part, 0) + second.get(part, 0) for part in first | second}
    if a.op == "neg":
        return _linear_form(a.args[0], -factor)
    if a.op == "mul" and (constant := a.args[0].constant):
        return _linear_form(a.args[1], factor * constant)
    if a.op == "div" and (constant := a.args[1].constant):
        return _linear_form(a.args[0], factor / constant)
    return {a: factor}
