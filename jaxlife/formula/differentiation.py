"""The derivative of an expression in x, as another expression, so that it too can be evaluated in log space."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlife.formula import expressions as e
from jaxlife.formula.cancellation import Cancellation
from jaxlife.formula.expressions import ONE, ZERO, Expression

Factors = list[tuple[Expression, int]]  # each with the power 1 or -1


class _Partial(NamedTuple):
    """The derivative of an elementwise function in one of its arguments."""

    function: Callable[..., Array]
    position: int

    def __call__(self, *values: Array) -> Array:
        before, (moving, *after) = values[: self.position], values[self.position :]
        return jax.jvp(lambda v: self.function(*before, v, *after), (moving,), (jnp.ones_like(moving),))[1]


class Derivatives:
    """Derivatives, given those of the variables."""

    def __init__(self, arithmetic: Cancellation, known: dict[Expression, Expression]) -> None:
        self._arithmetic, self._known = arithmetic, dict(known)

    def __call__(self, a: Expression) -> Expression:
        if not a.varies:
            return ZERO
        if a not in self._known:
            self._known[a] = self._derive(a)
        return self._known[a]

    def _derive(self, a: Expression) -> Expression:
        z, log = a.args[0], self._arithmetic.log
        match a.op:
            case "neg":
                return e.neg(self(z))
            case "add":
                return self._sum(*map(self, a.args))
            case op if op in e.REWRITTEN:
                return self(z)
            case "mul":
                return self._sum(e.mul(self(z), a.args[1]), e.mul(z, self(a.args[1])))
            case "div":
                return self._of_quotient(*a.args)
            case "exp" | "expm1":
                return e.mul(e.exp(z), self(z))
            case "log" | "log_near_one":
                return self._of_log(z)
            case "log1p":
                return e.div(self(z), e.literal_sum(ONE, z))
            case "log1mexp":
                return e.div(e.mul(e.exp(z), self(z)), e.expm1(z))
            case "where":
                return e.where(z, self(a.args[1]), self(a.args[2]))
            case op if op in e.CONDITIONS:
                return ZERO
            case "gamma_p" | "gamma_q":
                shape, x = a.args
                kernel = e.exp(_total(e.mul(shape, log(x)), e.neg(x), e.neg(e.special("lgamma", shape))))
                derivative = e.mul(kernel, self._of_log(x))
                return derivative if a.op == "gamma_p" else e.neg(derivative)
            case "beta_i":
                p, q, x, y = a.args
                kernel = e.exp(_total(e.mul(p, log(x)), e.mul(q, log(y)), e.neg(e.special("lbeta", p, q))))
                return e.div(e.mul(kernel, self(x)), e.mul(x, y))
            case "sin":
                return e.mul(self._arithmetic.sinusoid("cos", z), self(z))
            case "call":
                inner = enumerate(map(self, a.args))
                partial = functools.partial(e.node, "call", *a.args)
                return _total(*(e.mul(partial(detail=_Partial(a.detail, i)), d) for i, d in inner if d is not ZERO))
        return e.mul(e.derivative_of(a.op, z), self(z))

    def _of_log(self, a: Expression) -> Expression:
        if a.op == "exp":
            return self(a.args[0])
        if a.op in ("mul", "div") and not all(factor.varies for factor in a.args):
            first, second = map(self._of_log, a.args)
            return e.literal_sum(first, second if a.op == "mul" else e.neg(second))
        return e.div(self(a), a)

    def _of_quotient(self, top: Expression, bottom: Expression) -> Expression:
        if not e.shared_terms(top, bottom):
            return e.div(self._sum(self(top), e.neg(e.div(e.mul(top, self(bottom)), bottom))), bottom)
        # As in G / (G + H): the terms in G G' would cancel, and are left out.
        above, below, total = e.terms(top), e.terms(bottom), ZERO
        for g, h in itertools.combinations(above | below, 2):
            products = (e.mul(above.get(u, ZERO), below.get(v, ZERO)) for u, v in ((g, h), (h, g)))
            weight = e.literal_sum(next(products), e.neg(next(products)))
            total = self._sum(total, e.mul(weight, self._sum(e.mul(self(g), h), e.neg(e.mul(g, self(h))))))
        return e.div(e.div(total, bottom), bottom)

    def _sum(self, a: Expression, b: Expression) -> Expression:
        """With the common factors taken out, since they are what underflows."""
        if ZERO in (a, b):
            return e.literal_sum(a, b)
        first, second, common = _factors(a), _factors(b), []
        for factor in list(first):
            if factor in second and factor[0].constant is None:
                first.remove(factor)
                second.remove(factor)
                common.append(factor)
        if common:
            a, b = _product(first), _product(second)
        return e.mul(_product(common), self._arithmetic.add(a, b, literal=True))


def _total(*terms: Expression) -> Expression:
    return functools.reduce(e.literal_sum, terms, ZERO)


def _factors(a: Expression, power: int = 1) -> Factors:
    if a.op == "neg":
        return [(e.neg(ONE), 1), *_factors(a.args[0], power)]
    if a.op in ("mul", "div"):
        return _factors(a.args[0], power) + _factors(a.args[1], power if a.op == "mul" else -power)
    return [(a, power)]


def _product(factors: Factors) -> Expression:
    """Those that do not vary come first, so that they are multiplied once for all x."""
    product = ONE
    for factor, power in sorted(factors, key=lambda pair: (pair[0].varies, -pair[1])):
        product = e.mul(product, factor) if power > 0 else e.div(product, factor)
    return product
