"""Sums and logarithms that keep their digits at both ends of the range of x.

Towards an end, an expression is its limit, which depends on the parameters alone, plus a remainder. Each operation has
an exact rule for the remainder in which nothing large is subtracted, such as exp(a + d) - exp(a) = exp(a) expm1(d).
Where the limits in a sum cancel, as they do in 1 - F, the sum is replaced by its remainder. Where its leading terms
cancel too, it is replaced near that end by its Taylor series.
"""

import functools
import math
from typing import NamedTuple

from jaxlife.formula import expressions as e
from jaxlife.formula.expressions import ONE, ZERO, Expression
from jaxlife.formula.probes import Probes
from jaxlife.formula.taylor import expansion_of

LOWER_END, UPPER_END = 0, 1
_SHORT_STEP = 1e-3  # over which two Gauss nodes integrate a derivative as accurately as a difference gives it


class Split(NamedTuple):
    """An expression as `limit + remainder`. With no finite limit, it is all remainder."""

    limit: Expression
    remainder: Expression
    stable: bool = True  # the remainder holds no new difference, so it is accurate far from the end too


class Cancellation:
    """The arithmetic of one formula, which knows how x behaves at each end."""

    def __init__(self, probes: Probes) -> None:
        self.probes = probes
        self._splits: dict[tuple[Expression, int], Split] = {}

    def assume(self, a: Expression, end: int, split: Split) -> None:
        self._splits[a, end] = split

    def add(self, a: Expression, b: Expression, *, literal: bool = False) -> Expression:
        """a + b. With `literal`, 1 - a stays a difference unless it cancels."""
        total = e.literal_sum(a, b) if literal else e.add(a, b)
        if total.sign or not total.varies or (total.args[0] if total.op == "neg" else total).op != "add":
            return total
        for end in (LOWER_END, UPPER_END):
            first, second = self.split(a, end), self.split(b, end)
            if first.limit is not ZERO and self._constant_sum(first.limit, second.limit) is ZERO:
                _, remainder, stable = self._sum(first, second)
                if stable:
                    return remainder
                chosen = e.node("difference", total, remainder, a if b.extreme else b)
                if series := expansion_of(total, end, self.probes):
                    chosen = e.node("expansion", total if series.is_wide else chosen, series.holds, series.value)
                self.assume(chosen, end, Split(ZERO, chosen))
                return chosen
        for end in (LOWER_END, UPPER_END):
            both_vanish = all(term.varies and self.probes.vanishes(term, end) for term in (a, b))
            if both_vanish and (chosen := self._expanded(total, end)) is not total:
                self.assume(chosen, end, Split(ZERO, chosen))
                return chosen
        return self._regrouped(total) or total

    def _expanded(self, a: Expression, end: int) -> Expression:
        """What vanishes at an end, by its series there if its leading terms cancel."""
        series = expansion_of(a, end, self.probes)
        return e.node("expansion", a, series.holds, series.value) if series else a

    def _regrouped(self, total: Expression) -> Expression | None:
        """A sum by the parameters in its coefficients, if the groups then have one sign.

        For a tiny `a`, 1 - (1 - a) S has lost it, and (1 - S) + a S has not.
        """
        groups: dict[Expression, list[Expression]] = {}
        weights = {part: e.summands(weight) for part, weight in e.terms(total).items()}
        for part, summands in weights.items():
            for factor, multiple in summands.items():
                groups.setdefault(factor, []).append(e.mul(e.number(multiple), part))
        if all(len(summands) < 2 for summands in weights.values()) or not all(factor.sign for factor in groups):
            return None
        if max(map(len, groups.values())) != 2:
            return None
        terms = [e.mul(factor, self.add(*parts) if len(parts) > 1 else parts[0]) for factor, parts in groups.items()]
        signs = {term.sign or self.probes.sign(term) for term in terms}
        return functools.reduce(e.literal_sum, terms) if signs in ({1}, {-1}) else None

    def log(self, a: Expression) -> Expression:
        plain = e.log(a)
        if plain.op == "log" and a.varies:
            for end in (LOWER_END, UPPER_END):
                if self._is_one((split := self.split(a, end)).limit):
                    return e.log_given_excess(
                        a, split.remainder if split.stable else self._expanded(split.remainder, end)
                    )
        return plain

    def power(self, a: Expression, exponent: Expression) -> Expression:
        return e.exp(e.mul(exponent, self.log(a)))

    def sinusoid(self, op: str, angle: Expression) -> Expression:
        """The sine or the cosine, also beside a zero that floats miss, such as that of the cosine at a right angle."""
        plain = e.special(op, angle)
        for end in (LOWER_END, UPPER_END) if angle.varies else ():
            split = self._of_sin(plain, end)
            if split and split.limit is ZERO and split.stable and self.split(angle, end).limit is not ZERO:
                return split.remainder
        return plain

    def split(self, a: Expression, end: int) -> Split:
        if not a.varies:
            return Split(a, ZERO)
        if (a, end) not in self._splits:
            rule = getattr(self, f"_of_{a.op}", None)
            found = rule(a, end) if rule else None
            self._splits[a, end] = Split(ZERO, a) if found is None or found.limit is ZERO else found
        return self._splits[a, end]

    def _converging(self, a: Expression, end: int) -> Split | None:
        split = self.split(a, end)
        return split if split.remainder is ZERO or self.probes.vanishes(split.remainder, end) else None

    def _is_one(self, a: Expression) -> bool:
        return a is ONE or (a is not ZERO and self.probes.cancel(a, e.neg(ONE)))

    def _constant_sum(self, a: Expression, b: Expression) -> Expression:
        return ZERO if ZERO not in (a, b) and self.probes.cancel(a, b) else e.collected_sum(a, b)

    def _sum(self, a: Split, b: Split) -> Split:
        """With the like terms of the remainders collected."""
        parts = [a.remainder, b.remainder]
        if e.shared_terms(*parts) or not all(part.varies for part in parts if part is not ZERO):
            first, second = map(e.terms, parts)
            weights = {
                part: self._constant_sum(first.get(part, ZERO), second.get(part, ZERO)) for part in first | second
            }
            parts = [e.mul(weight, part) for part, weight in weights.items()]
        parts = [part for part in parts if part is not ZERO]
        total = functools.reduce(e.literal_sum, parts, ZERO)
        stable = a.stable and b.stable and (len(parts) < 2 or total.sign != 0)
        return Split(self._constant_sum(a.limit, b.limit), total, stable)

    def _of_neg(self, a: Expression, end: int) -> Split:
        return _times(e.neg(ONE), self.split(a.args[0], end))

    def _of_add(self, a: Expression, end: int) -> Split:
        return self._sum(*(self.split(arg, end) for arg in a.args))

    def _of_difference(self, a: Expression, end: int) -> Split:
        return self.split(a.args[0], end)

    _of_expansion = _of_difference

    def _of_mul(self, a: Expression, end: int) -> Split | None:
        # The factor that falls away from the end is kept whole, so that the other cannot make a term large.
        left, right = sorted(a.args, key=lambda arg: arg.extreme)
        first, second = self.split(left, end), self.split(right, end)
        if ZERO in (first.limit, second.limit):
            return None
        if not e.shared_terms(first.remainder, second.remainder):
            return self._sum(_times(first.limit, second), Split(ZERO, e.mul(first.remainder, right), first.stable))
        linear = self._sum(_times(first.limit, second), _times(second.limit, first._replace(limit=ZERO)))
        return self._sum(linear, Split(ZERO, e.mul(first.remainder, second.remainder)))

    def _of_div(self, a: Expression, end: int) -> Split | None:
        top, bottom = a.args
        above, below = self.split(top, end), self._converging(bottom, end)
        if below and below.limit is not ZERO:
            if above.limit is ZERO:
                return None
            ratio = e.div(above.limit, below.limit)
            excess = self._sum(above._replace(limit=ZERO), _times(e.neg(ratio), below._replace(limit=ZERO)))
            return Split(ratio, e.div(excess.remainder, bottom), excess.stable)
        sums = (top, bottom) if e.shared_terms(top, bottom) else (_without_expm1(top), _without_expm1(bottom))
        for part in e.shared_terms(*sums):  # both grow, or both vanish, like this one
            ratio = e.div(*(e.terms(total)[part] for total in sums))
            excess = self._sum(Split(ZERO, sums[0]), Split(ZERO, e.mul(e.neg(ratio), sums[1])))
            if self.probes.vanishes(remainder := e.div(excess.remainder, bottom), end):
                return Split(ratio, remainder, excess.stable)
        return None

    def _of_exp(self, a: Expression, end: int) -> Split | None:
        inner = self._converging(a.args[0], end)
        return inner and _times(e.exp(inner.limit), Split(ONE, e.expm1(inner.remainder), inner.stable))

    def _of_expm1(self, a: Expression, end: int) -> Split:
        inner = self._converging(a.args[0], end)
        if inner is None:
            return Split(e.neg(ONE), e.exp(a.args[0]))
        return Split(e.expm1(inner.limit), e.mul(e.exp(inner.limit), e.expm1(inner.remainder)), inner.stable)

    def _of_logarithm(self, argument: Expression, end: int) -> Split | None:
        inner = self._converging(argument, end)
        if inner is None or inner.limit is ZERO or self._is_one(inner.limit):
            return None
        ratio, excess = e.div(argument, inner.limit), e.div(inner.remainder, inner.limit)
        return Split(e.log(inner.limit), e.node("log_near_one", ratio, excess, sign=excess.sign))

    def _of_log(self, a: Expression, end: int) -> Split | None:
        return self._of_logarithm(a.args[0], end)

    _of_log_near_one = _of_log

    def _of_log1p(self, a: Expression, end: int) -> Split | None:
        return self._of_logarithm(e.literal_sum(ONE, a.args[0]), end)

    def _of_log1mexp(self, a: Expression, end: int) -> Split | None:
        return self._of_logarithm(e.exp(a), end)

    def _of_where(self, a: Expression, end: int) -> Split | None:
        condition, *branches = a.args
        if not condition.varies:  # the cases of a paper, such as alpha = 1: each may be undefined where the other holds
            first, second = (self.split(branch, end) for branch in branches)
            if ZERO in (first.limit, second.limit):
                return None
            limits = (ONE if self._is_one(split.limit) else split.limit for split in (first, second))
            remainder = e.where(condition, first.remainder, second.remainder)
            return Split(e.where(condition, *limits), remainder, first.stable and second.stable)
        holds = self.probes.holds(condition, end)
        if holds is None or (limit := self.split(branches[not holds], end).limit) is ZERO:
            return None
        return Split(limit, e.where(condition, *(self.add(branch, e.neg(limit)) for branch in branches)))

    def _short_of(self, limit: float, shortfall: Expression, end: int) -> Split | None:
        return Split(e.number(limit), e.neg(shortfall)) if self.probes.vanishes(shortfall, end) else None

    def _of_gamma_p(self, a: Expression, end: int) -> Split | None:
        return self._short_of(1, e.special("gamma_q", *a.args), end)

    def _of_gamma_q(self, a: Expression, end: int) -> Split | None:
        return self._short_of(1, e.special("gamma_p", *a.args), end)

    def _of_beta_i(self, a: Expression, end: int) -> Split | None:
        p, q, x, y = a.args
        return self._short_of(1, e.special("beta_i", q, p, y, x), end)

    def _of_erfc(self, a: Expression, end: int) -> Split | None:
        (z,) = a.args
        return (
            self._short_of(2, e.special("erfc", e.neg(z)), end)
            or self._short_of(1, e.special("erf", z), end)
            or self._by_derivative(a, end)
        )

    def _of_erf(self, a: Expression, end: int) -> Split | None:
        (z,) = a.args
        return (
            self._short_of(1, e.special("erfc", z), end)
            or self._short_of(-1, e.neg(e.special("erfc", e.neg(z))), end)
            or self._by_derivative(a, end)
        )

    def _of_atan(self, a: Expression, end: int) -> Split | None:
        (z,) = a.args
        rest = e.special("atan", e.div(ONE, z))
        positive = self.probes.holds(e.less(ZERO, z), end)
        if positive is None or not self.probes.vanishes(rest, end):
            return self._by_derivative(a, end)
        limit = e.number(math.pi / 2 if positive else -math.pi / 2)
        same_side = e.less(ZERO, z if positive else e.neg(z))
        return Split(limit, e.where(same_side, e.neg(rest), e.literal_sum(a, e.neg(limit))))

    def _of_sin(self, a: Expression, end: int) -> Split | None:
        """f(c + d) - f(c) = f'(c) sin(d) - 2 f(c) sin(d / 2)², for the sine and the cosine."""
        if (inner := self._converging(a.args[0], end)) is None:
            return None
        value, slope = e.special(a.op, inner.limit), e.derivative_of(a.op, inner.limit)
        value, slope = (ZERO if self._is_one(e.literal_sum(ONE, v)) else v for v in (value, slope))
        half = e.special("sin", e.mul(e.number(0.5), inner.remainder))
        first, second = e.mul(slope, e.special("sin", inner.remainder)), e.mul(e.number(-2), e.mul(half, half))
        return Split(value, e.literal_sum(first, e.mul(value, second)), inner.stable)

    _of_cos = _of_sin

    def _by_derivative(self, a: Expression, end: int) -> Split | None:
        inner = self._converging(a.args[0], end)
        if inner is None or inner.limit is ZERO:
            return None
        limit, step = e.special(a.op, inner.limit), inner.remainder
        nodes = (e.literal_sum(inner.limit, e.mul(e.number(0.5 + side / math.sqrt(12)), step)) for side in (-1, 1))
        mean_slope = e.mul(e.number(0.5), e.literal_sum(*(e.derivative_of(a.op, z) for z in nodes)))
        short = e.less(e.mul(step, step), e.number(_SHORT_STEP**2))
        return Split(limit, e.where(short, e.mul(step, mean_slope), e.literal_sum(a, e.neg(limit))), inner.stable)

    _of_tan = _of_sinh = _of_asinh = _by_derivative


def _times(factor: Expression, split: Split) -> Split:
    return Split(e.mul(factor, split.limit), e.mul(factor, split.remainder), split.stable)


def _without_expm1(a: Expression) -> Expression:
    parts = (
        e.mul(weight, e.literal_sum(e.neg(ONE), e.exp(part.args[0])) if part.op == "expm1" else part)
        for part, weight in e.terms(a).items()
    )
    return functools.reduce(e.literal_sum, parts, ZERO)
