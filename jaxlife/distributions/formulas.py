"""Both tails and the density in log space, from whichever formulas a family wrote."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.distributions.calls import edges_of, is_positive_line, support_of
from jaxlife.distributions.density import from_density
from jaxlife.distributions.parameters import declarations, example_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import Scalar, Values
from jaxlife.numerics.logform import Quantity, replay
from jaxlife.numerics.rows import Points
from jaxlife.numerics.status import warn
from jaxlife.numerics.tracing import is_traceable
from jaxlife.numerics.tree import build
from jaxlife.numerics.xla import log

TailsOf = Callable[[Any, Points], Tail]

# The forms in which a tail can be written, the most accurate first, and what makes each a log probability.
UPPER: dict[str, Callable[[Values], Values]] = {"logsf": lambda v: v, "cumhazard": jnp.negative, "sf": jnp.log}
LOWER: dict[str, Callable[[Values], Values]] = {"logcdf": lambda v: v, "cdf": jnp.log}
DENSITIES = ("logpdf", "pdf", "hazard")
_ROUNDING = 1e-5  # a log probability above this is a mistake in the formula


def defining_formula(written: frozenset[str]) -> str | None:
    """The one among the methods that a class wrote from which the others are derived."""
    return next((name for name in ("logsf", "logcdf", "cumhazard", "sf", "cdf", *DENSITIES) if name in written), None)


def from_formulas(family: Any, written: frozenset[str], inherited: TailsOf | None, dist: Any, t: Points) -> Tail:
    """The survival function from the methods that `family` wrote. A missing density is its derivative."""
    best: Any = defining_formula(written)
    example = example_of(type(dist), t.x.dtype), np.ones((), t.x.dtype)
    if inherited and not best.startswith("log") and not is_traceable(getattr(family, best), *example):
        warn(f"{family.__name__}.{best} is not written in jax.numpy, so the inherited formula is used.", UserWarning)
        return inherited(dist, t)
    if best in DENSITIES:
        return from_density(family, best, dist, t)
    density = (lambda: family.logpdf(dist, t.x)) if "logpdf" in written else None
    tail = _written_tail(family, best, dist, t)
    if {"logsf", "logcdf"} <= written:
        lower = _written_tail(family, "logcdf", dist, t)

        def of_smaller_tail() -> Values:
            return jnp.where(tail.log_p < lower.log_p, tail.log_pdf, lower.log_pdf)

        return Tail.pair(lambda: tail.log_p, lambda: lower.log_p, density or of_smaller_tail)
    survival = tail.other if best in LOWER else tail
    return Tail.pair(lambda: survival.log_p, lambda: survival.other.log_p, density) if density else survival


def _written_tail(family: Any, method: str, dist: Any, t: Points) -> Tail:
    """One tail, from a formula that is replayed in log space."""
    declared, positive = declarations(type(dist)), edges_of(type(dist)).positive
    signs = [int(declaration.low >= 0) for declaration in declared.values()]
    in_log_space = []

    def formula(x: Scalar, *values: Scalar) -> Scalar:
        member = build(type(dist), **dict(zip(declared, values, strict=True)))
        return (UPPER | LOWER)[method](getattr(family, method)(member, x))

    def evaluate(x: Values, log_x: Values) -> tuple[Values, Values]:
        """log P, and log(-log P)."""
        time = Quantity.of(x, 1, log_x) if positive else Quantity.of(x)
        result = replay(formula, [time, *map(Quantity.of, dist.params.values(), signs)])
        in_log_space.append(result.sign < 0)
        if result.sign > 0 and result.complement is None:  # 1 - exp(-z) gets NaN below, as any other wrong value does
            raise ValueError(f"{type(dist).__name__}.{method} is positive; it must give the log of the probability.")
        if result.sign < 0:
            return jnp.broadcast_to(result.value, shape), jnp.broadcast_to(result.log, shape)
        value = result.value + jnp.where(result.value > _ROUNDING, np.nan, jnp.zeros(shape, x.dtype))
        return value, log(jnp.maximum(-value, 0))

    def log_derivative() -> Values:
        """Of log(-log P) if that is what the formula gave exactly, and otherwise of log P."""
        one = jnp.ones_like(t.x)  # a positive time is moved in its logarithm, where derivatives do not overflow
        of_log_p, of_log_cum = jax.jvp(evaluate, (t.x, t.log), (t.x if positive else one, one))[1]
        rising = 1 if method in LOWER else -1
        return log(-rising * of_log_cum if in_log_space[0] else rising * of_log_p) - (t.log if positive else 0)

    shape = jnp.broadcast_shapes(jnp.shape(t.x), *map(jnp.shape, dist.params.values()))
    log_p, log_cum = evaluate(t.x, t.log)
    density: Any = {"log_slope" if in_log_space[0] else "log_rate": log_derivative}
    return Tail(log_p=log_p, log_cum=log_cum, **density)


def within_support(family: Any, tails_of: TailsOf, dist: Any, t: Points) -> Tail:
    """A formula that holds inside the declared support, continued outside it."""
    support = support_of(dist, family)
    if is_positive_line(support):
        return tails_of(dist, t)
    before, after = t.x <= support.ends[0], t.x >= support.ends[1]
    inside = jnp.where(before | after, support.constrain(jnp.zeros_like(t.x)), t.x)
    return tails_of(dist, Points.of(inside, t.columns)).continued(before, after)
