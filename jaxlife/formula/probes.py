"""What an expression does at the ends of its range, found by evaluating it in NumPy at arbitrary parameters.

An analytic function of the parameters that is zero at dozens of random points is zero everywhere. Everything else
that is learnt here only chooses among forms that are equal, so a mistake costs accuracy and nothing more.
"""

import copy
import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlife.formula.expressions import Expression, number

ORDINARY, _ALL = 8, 56  # the first trials have parameters near 1, and the others range over many decades
DISTANCES = np.array([1e20, 1e40])[:, None]  # from an infinite end; their reciprocals, from a finite one


def _near_one(a: np.ndarray, excess: np.ndarray) -> np.ndarray:
    return np.where(np.abs(a - 1) < 0.3, np.log1p(excess), np.log(a))


def _log1mexp(y: np.ndarray) -> np.ndarray:
    return np.where(y < -1, np.log1p(-np.exp(y)), np.log(-np.expm1(y)))


def _from_scipy(name: str) -> Callable[..., np.ndarray]:
    """SciPy takes long to import, and few formulas need it."""
    return lambda *arguments: getattr(importlib.import_module("scipy.special"), name)(*arguments)


NUMPY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh")},
    "neg": np.negative,
    "mul": np.multiply,
    "div": np.divide,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "erf": _from_scipy("erf"),
    "erfc": _from_scipy("erfc"),
    "lgamma": _from_scipy("gammaln"),
    "lbeta": _from_scipy("betaln"),
    "gamma_p": _from_scipy("gammainc"),
    "gamma_q": _from_scipy("gammaincc"),
    "beta_i": lambda a, b, x, _: _from_scipy("betainc")(a, b, np.clip(x, 0, 1)),
    "log1mexp": _log1mexp,
    "log_near_one": _near_one,
    "less": lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, a < b),
    "equal": lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, a == b),
    "not": lambda condition: 1 - condition,
    "where": lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition, a, b)),
    "expansion": lambda direct, holds, series: np.where(holds == 1, series, direct),
    "polynomial": lambda z, *coefficients: functools.reduce(lambda total, one: total * z + one, coefficients[::-1]),
    "difference": lambda direct, near_end, term: np.where(np.abs(direct) < np.abs(term) / 8, near_end, direct),
}


@functools.cache
def trial_values(low: float, high: float, serial: int) -> np.ndarray:
    """Values in the open range of a parameter, unrelated to those for any other `serial`."""
    rng = np.random.default_rng(serial)
    size = np.exp(np.append(rng.uniform(-0.5, 0.6, ORDINARY), rng.uniform(-11, 7, _ALL - ORDINARY)))
    if math.isfinite(low) and math.isfinite(high):
        spread = np.where(np.arange(_ALL) < ORDINARY, size**3, size)
        return low + (high - low) * spread / (1 + spread)
    if math.isfinite(low) or math.isfinite(high):
        return low + size if math.isfinite(low) else high - size
    return size * np.concatenate([rng.permutation([1, -1]) for _ in range(_ALL // 2)])


class Probes:
    """The values of expressions, indexed by the end, the distance from it and the trial. NaN is unknown."""

    def __init__(self, epsilon: float) -> None:
        self._rounding = max(1e-12, 8 * epsilon)  # of the numbers in a formula
        self._assumed: dict[Expression, np.ndarray] = {}
        self._known: dict[Expression, np.ndarray] = {}
        self._conditions: dict[Expression, frozenset[Expression]] = {}

    def assume(self, a: Expression, values: np.ndarray) -> None:
        self._known[a] = self._assumed[a] = values

    def __call__(self, a: Expression) -> np.ndarray:
        if a not in self._known:
            if a.op in NUMPY_FUNCTIONS:
                arguments = [*map(self, a.args)]
                with np.errstate(all="ignore"):
                    self._known[a] = NUMPY_FUNCTIONS[a.op](*arguments)
            else:
                self._known[a] = np.asarray(np.nan if a.constant is None else a.constant)
        return self._known[a]

    def towards(self, a: Expression, end: int) -> np.ndarray:
        """The values near an end and nearer still, in every trial."""
        return np.broadcast_to(self(a), (2, 2, _ALL))[end]

    def vanishes(self, a: Expression, end: int) -> bool:
        """Whether it tends to zero at that end, for ordinary parameters."""
        near, nearer = np.abs(self.towards(a, end)[:, :ORDINARY])
        return _holds((nearer < 1e-12) | (nearer < 0.9 * near), ~np.isnan(nearer))

    def holds(self, condition: Expression, end: int) -> bool | None:
        """Whether a condition holds at that end, if that is the same for all ordinary parameters."""
        nearer = self.towards(condition, end)[1, :ORDINARY]
        return next((bool(truth) for truth in (0, 1) if np.all(nearer == truth)), None)

    def sign(self, a: Expression) -> int:
        """The sign that it has near both ends for ordinary parameters, where it has not underflowed; or else 0."""
        signs = np.sign(np.broadcast_to(self(a), (2, 2, _ALL))[..., :ORDINARY])
        return int(np.any(signs > 0)) - int(np.any(signs < 0))

    def keeps_falling(self, a: Expression, end: int) -> bool:
        """Whether a log probability shows no sign of a finite limit at that end, for any parameters."""
        near, nearer = self.towards(a, end)
        return _holds((nearer == -np.inf) | (nearer < near * (1 + 1e-9)), ~np.isnan(near) & ~np.isnan(nearer))

    def cancel(self, a: Expression, b: Expression) -> bool:
        """Whether a + b, which does not vary, is zero for all parameters, also in cases that no trial meets."""
        rare = [one for one in self._conditions_in(a) | self._conditions_in(b) if np.ptp(1.0 * self(one)) == 0]
        return self._cancel_in_trials(a, b) and all(self._negating(one)._cancel_in_trials(a, b) for one in rare)

    def folded(self, a: Expression) -> Expression:
        """What does not vary, as a number if it is the same for all parameters."""
        if a.constant is not None:
            return a
        first = np.ravel(self(a))[0]
        return number(first) if self.cancel(a, number(-first)) else a

    def _conditions_in(self, a: Expression) -> frozenset[Expression]:
        if a not in self._conditions:
            self._conditions[a] = frozenset(a.args[:1] if a.op == "where" else ()).union(
                *map(self._conditions_in, a.args)
            )
        return self._conditions[a]

    def _negating(self, condition: Expression) -> "Probes":
        other = copy.copy(self)
        other._known = self._assumed | {condition: 1 - self(condition)}
        return other

    def _cancel_in_trials(self, a: Expression, b: Expression) -> bool:
        first, second = (np.broadcast_to(self(term), _ALL) for term in (a, b))
        # Extreme parameters lose digits. They are there to unmask a term such as exp(-100 rate).
        tolerance = np.where(np.arange(_ALL) < ORDINARY, self._rounding, max(1e-6, self._rounding))
        with np.errstate(all="ignore"):
            total = np.abs(first + second)
        return _holds(total <= tolerance * np.abs(first), np.isfinite(total))


def _holds(truths: np.ndarray, known: np.ndarray) -> bool:
    """Whether something is true wherever it is known, and is known in some ordinary trials."""
    return bool(np.count_nonzero(known[:ORDINARY]) >= 2 and np.all(truths[known]))
