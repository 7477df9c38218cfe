"""Taylor series of sums whose leading terms cancel, as those of 1 - (1 + z) exp(-z) do at z = 0."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlife.formula import expressions as e
from jaxlife.formula.expressions import ONE, ZERO, Expression
from jaxlife.formula.probes import Probes

_HIGHEST_ORDER = 8  # of a leading term
# Coefficients that are numbers cost a multiplication each. Those that hold parameters are differentiated too.
_NUMERIC_TERMS, _SYMBOLIC_TERMS = 14, 4
_TRUNCATION = 1e-15  # the share of a numeric series that its last terms may have
_SYMBOLIC_RANGE = 1e-3  # the ratio of successive terms up to which a short series holds
_GROWTH_MARGIN = 3  # a dropped term may exceed that ratio so many times, which costs two of the series' twelve digits
_SAFE_DIFFERENCE = 1e-3  # a sum that is this large, beside terms near 1, has lost only three digits
_SPECIAL = ("sin", "cos", "tan", "atan", "sinh", "asinh", "erf", "erfc")
_FUNCTIONS = ("exp", "expm1", "log1p", "log_near_one", *_SPECIAL)


class _NotAnalyticError(Exception):
    """An expression is not known to be a power series in the chosen variable."""


class Expansion(NamedTuple):
    """A sum as z ** order times a polynomial in z, where z vanishes at an end of the range of x."""

    holds: Expression  # the condition that z is small enough
    value: Expression  # the truncated series
    is_wide: bool  # whether, wherever the series does not hold, the sum is accurate as it was written


def _truncated(z: Expression, order: int, coefficients: list[Expression], probes: Probes) -> Expansion:
    """The series whose coefficients, from the leading one on, are these."""
    if all(one.constant is not None for one in coefficients):
        sizes = np.abs([one.detail for one in coefficients])
        last = range(sizes.size - 3, sizes.size)
        radius = min([0.5, *((_TRUNCATION * sizes[0] / sizes[k]) ** (1 / k) for k in last if sizes[k])])
        holds, is_wide = _is_below(z, radius), bool(sizes[0] * radius**order > _SAFE_DIFFERENCE)
    else:
        holds, is_wide = _terms_fall_fast(z, coefficients, probes), False
        coefficients = coefficients[:_SYMBOLIC_TERMS]
    polynomial = e.node("polynomial", e.where(holds, z, ZERO), *coefficients)
    return Expansion(holds, e.mul(_power(z, order), polynomial), is_wide)


def _terms_fall_fast(z: Expression, coefficients: list[Expression], probes: Probes) -> Expression:
    """The condition that the first _SYMBOLIC_TERMS terms of a series are enough.

    It bounds each kept term, and each dropped one that the earlier terms do not bound already: a late term may bring
    a parameter of its own, as (x / scale) ** 6 does.
    """
    relative, bounded_growth = [e.div(z, e.number(_SYMBOLIC_RANGE))], np.ones(())
    for k, coefficient in enumerate(coefficients[1:], 1):
        ratio = e.div(coefficient, coefficients[0])
        growth = np.abs(probes(ratio)) ** (1 / k)
        if k < _SYMBOLIC_TERMS or np.any(growth > _GROWTH_MARGIN * bounded_growth):
            bound = _SYMBOLIC_RANGE ** min(k, _SYMBOLIC_TERMS)
            relative.append(e.div(e.mul(ratio, _power(z, k)), e.number(bound)))
            bounded_growth = np.fmax(bounded_growth, growth)
    return e.less(functools.reduce(e.literal_sum, (e.mul(one, one) for one in relative)), ONE)


def _is_below(z: Expression, radius: float) -> Expression:
    return e.less(z, e.number(radius)) if z.sign > 0 else e.less(e.mul(z, z), e.number(radius**2))


def _power(z: Expression, exponent: int) -> Expression:
    return functools.reduce(e.mul, [z] * exponent)


def expansion_of(a: Expression, end: int, probes: Probes) -> Expansion | None:
    """The series of an expression that vanishes at an end, if terms beyond its limits cancel there."""
    for z in _candidates(a, end, probes):
        series = _Series(z, probes)
        try:
            order = series.order(a)
            if order and not series.cancelled.isdisjoint(range(1, order)):
                return _truncated(z, order, [series(a, order + k) for k in range(_NUMERIC_TERMS)], probes)
            return None
        except _NotAnalyticError:
            continue
    return None


def _candidates(a: Expression, end: int, probes: Probes) -> Iterator[Expression]:
    """Variables to expand in: the arguments of functions that vanish at the end, outermost first, and then summands."""
    parts = list(_varying_parts(a, set()))
    arguments = [part.args[-1] for part in parts if part.op in _FUNCTIONS]
    summands = [term for part in parts if part.op == "add" for term in part.args if term.varies]
    for z in dict.fromkeys(e.neg(z) if z.sign < 0 else z for z in (*arguments, *summands)):
        if len(e.terms(z)) == 1 and probes.vanishes(z, end):
            yield z


def _varying_parts(a: Expression, seen: set[Expression]) -> Iterator[Expression]:
    if a.varies and a not in seen:
        seen.add(a)
        yield a
        for argument in a.args[:1] if a.op in e.REWRITTEN else a.args:
            yield from _varying_parts(argument, seen)


class _Series:
    """Taylor coefficients in z, each found when it is first asked for.

    Attributes:
        cancelled: the orders at which some terms have cancelled.
    """

    def __init__(self, z: Expression, probes: Probes) -> None:
        ((self._variable, self._scale),) = e.terms(z).items()
        self._probes, self._known = probes, dict[tuple[Expression, int], Expression]()
        self.cancelled: set[int] = set()

    def __call__(self, a: Expression, k: int) -> Expression:
        if not a.varies:
            return ZERO if k else a
        if (a, k) not in self._known:
            self._known[a, k] = self._probes.folded(self._coefficient(a, k))
        return self._known[a, k]

    def order(self, a: Expression) -> int | None:
        """That of the leading term."""
        return next((k for k in range(_HIGHEST_ORDER + 1) if self(a, k) is not ZERO), None)

    def _coefficient(self, a: Expression, k: int) -> Expression:
        if a is self._variable:
            return e.div(ONE, self._scale) if k == 1 else ZERO
        match a.op, a.args:
            case "neg", (u,):
                return e.neg(self(u, k))
            case "add", _:
                return self._sum([self(u, k) for u in a.args], k)
            case "mul", (u, v) if self._may_have_pole(u) or self._may_have_pole(v):
                (top, bottom), other = (u.args, v) if self._may_have_pole(u) else (v.args, u)
                return self(e.div(e.mul(top, other), bottom), k)
            case "mul", (u, v):
                return self._sum([e.mul(self(u, j), self(v, k - j)) for j in range(k + 1)], k)
            case "div", (u, v):
                order = self.order(v)
                if order is None or any(self(u, j) is not ZERO for j in range(order)):
                    raise _NotAnalyticError
                known = [e.neg(e.mul(self(a, j), self(v, order + k - j))) for j in range(k)]
                return e.div(self._sum([self(u, order + k), *known], k), self(v, order))
            case op, (written, *_) if op in e.REWRITTEN:
                return self(written, k)
            case "exp", (u,) if product := _whole_power(u):
                return self(product, k)
        function, derivative = self._function_and_derivative(a)
        u = a.args[0]
        if k == 0:
            return function(self(u, 0))
        # f(u)' = f'(u) u'
        terms = [e.mul(e.number(j / k), e.mul(self(u, j), self(derivative, k - j))) for j in range(1, k + 1)]
        return self._sum(terms, k)

    def _may_have_pole(self, a: Expression) -> bool:
        return a.op == "div" and a.args[1].varies and a is not self._variable

    def _function_and_derivative(self, a: Expression) -> tuple[Callable[[Expression], Expression], Expression]:
        match a.op, a.args:
            case "exp", (u,):
                return e.exp, a
            case "expm1", (u,):
                return e.expm1, e.exp(u)
            case "log" | "log_near_one", (u, *_) if self(u, 0) is not ZERO:
                return e.log, e.div(ONE, u)
            case "log1p", (u,) if self(whole := e.literal_sum(ONE, u), 0) is not ZERO:
                return lambda v: e.log(e.literal_sum(ONE, v)), e.div(ONE, whole)
            case op, (u,) if op in _SPECIAL:
                return functools.partial(e.special, op), e.derivative_of(op, u)
        raise _NotAnalyticError

    def _sum(self, terms: list[Expression], k: int) -> Expression:
        *others, last = [term for term in terms if term is not ZERO] or [ZERO]
        total = functools.reduce(e.literal_sum, others, ZERO)
        if others and self._probes.cancel(total, last):
            self.cancelled.add(k)
            return ZERO
        return e.literal_sum(total, last)


def _whole_power(exponent: Expression) -> Expression | None:
    """exp(n u) as a product, which is analytic where exp(u) vanishes too."""
    if exponent.op != "mul" or exponent.args[0].constant not in range(2, _HIGHEST_ORDER + 1):
        return None
    return _power(e.exp(exponent.args[1]), int(exponent.args[0].detail))
