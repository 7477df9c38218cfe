"""A family's formulas at trial parameters, evaluated on the host for validation.

Each result has two rows: the values, and a perturbed copy. Where the two differ, rounding or overflow has spoilt the
value, which then counts neither for the family nor against it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxlife.backend.tracing import evaluating
from jaxlife.core.tree import build
from jaxlife.distributions.parameters import declarations, example_of
from jaxlife.distributions.traced_methods import (
    is_in_jax,
    literally,
    replay_of_end,
    replay_of_probability,
    replay_of_time,
)
from jaxlife.formula.expressions import Expression
from jaxlife.formula.host import PERTURBATION, HostEvaluator
from jaxlife.formula.replay import Replay

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Distribution, Family

QUANTILES = ("ppf", "isf")
# How far each trial's parameters may lie from 1, in logs. The moderate ones come first, and decide if they can.
_SPREADS = np.append(np.linspace(0.7, 1.5, 24), np.geomspace(1.5, 10, 72))
# The unconstrained coordinates of the times: dense near 1, out to the range of floats, and off any round number.
_COORDINATES = 3 * np.sinh(np.linspace(-6.1, 6.1, 101)) + 0.0137
_FINE_COORDINATES = 3 * np.sinh(np.linspace(-6.1, 6.1, 4001)) + 0.0137  # one member has to show a fault by itself
_FLOAT = np.dtype(np.float64)


def _parameter_values(low: float, high: float, serial: int) -> np.ndarray:
    """Of three digits, so that a message can give them exactly."""
    rng = np.random.default_rng(serial)
    signs = rng.permuted(np.tile([1.0, -1.0], (_SPREADS.size // 2, 1)), axis=1).ravel()
    u = signs * _SPREADS * rng.uniform(0.05, 1, _SPREADS.size)
    if math.isfinite(low) and math.isfinite(high):
        margins = (high - low) * _rounded(1 / (1 + np.exp(np.minimum(2 * np.abs(u), 7))))
        return np.where(u < 0, low + margins, high - margins)
    if math.isfinite(low) or math.isfinite(high):
        return low + _rounded(np.exp(u)) if math.isfinite(low) else high - _rounded(np.exp(u))
    return _rounded(np.sinh(u))


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.3g}") for value in values])


class Trials:
    """Members of a family with arbitrary parameters, or one with given ones. They are known by their indices.

    Attributes:
        low, high: the ends of each member's support.
        times: a rising row for each member. Those that round to an end of its support are NaN.
    """

    def __init__(self, family: Family, given: Mapping[str, float] | None = None) -> None:
        self.family, self._evaluate, self._replays = family, HostEvaluator(), dict[str, Replay]()
        if given is None:
            declared = enumerate(declarations(family).items())
            self.params = {name: _parameter_values(*ends, serial) for serial, (name, ends) in declared}
            self.members, u = np.arange(_SPREADS.size), _COORDINATES
        else:
            self.params = {name: np.array([value]) for name, value in given.items()}
            self.members, u = np.arange(1), _FINE_COORDINATES
        ends = (replay_of_end(family, end, _FLOAT) for end in (0, 1))
        self.low, self.high = (self._at(end, end.result, self.members, np.ones(1))[0] for end in ends)
        low, high = self.low[:, None], self.high[:, None]
        from_low = np.where(high < np.inf, low + (high - low) / (1 + np.exp(-u)), low + np.exp(u))
        times = np.where(low > -np.inf, from_low, np.where(high < np.inf, high - np.exp(-u), np.sinh(u)))
        self.times = np.where((low < times) & (times < high), times, np.nan)

    def member(self, index: int) -> Distribution:
        return build(self.family, **{name: float(f"{values[index]:.12g}") for name, values in self.params.items()})

    def is_in_jax(self, method: str) -> bool:
        with evaluating((self.family, "quantile")) if method in QUANTILES else contextlib.nullcontext():
            return method in self._replays or is_in_jax(self.family, method, example_of(self.family, _FLOAT), _FLOAT)

    def replay(self, method: str) -> Replay:
        if method not in self._replays:
            arguments = self.family, method, example_of(self.family, _FLOAT), _FLOAT
            if method in QUANTILES:
                with evaluating((self.family, "quantile")):
                    self._replays[method] = replay_of_probability(*arguments)
            else:
                self._replays[method] = replay_of_time(*arguments)
        return self._replays[method]

    def values(self, method: str, members: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The method of each of the members at its own x. The two arrays broadcast."""
        if self.is_in_jax(method):
            return self._at(self.replay(method), self.replay(method).result, members, x)
        call = np.vectorize(lambda index, at: self._in_numpy(method, index, at), otypes=[float])
        with jax.ensure_compile_time_eval():
            return np.stack([call(members, x), call(members, x * (1 + PERTURBATION))])

    def slopes(self, method: str, members: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The derivatives of `values` in x."""
        replay = self.replay(method)
        return self._at(replay, replay.derivative(replay.result), members, x)

    def _at(self, replay: Replay, a: Expression, members: np.ndarray, x: np.ndarray) -> np.ndarray:
        members, x = np.broadcast_arrays(members, x)
        both = np.stack([x.ravel(), x.ravel() * (1 + PERTURBATION)])
        variables = replay.variables(both, [values[members.ravel()] for values in self.params.values()])
        return self._evaluate(a, variables, x.size).reshape(2, *x.shape)

    def _in_numpy(self, method: str, index: int, x: float) -> float:
        try:
            value = complex(np.asarray(literally(getattr(self.family, method), self.member(index), x)).item())
        except (ArithmeticError, ValueError, RuntimeError):  # how `math` and SciPy's solvers say NaN
            return math.nan
        return math.nan if value.imag else value.real
