"""The values of expressions in NumPy, which needs no compilation, each beside a perturbed copy that shows its error."""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxlife.core.arrays import is_concrete
from jaxlife.formula.expressions import CONDITIONS, REWRITTEN, Expression
from jaxlife.formula.probes import NUMPY_FUNCTIONS

PERTURBATION = 1e-13  # the relative error added to each operation: some hundreds of times that of rounding
_LARGEST = 1e250  # the perturbed copy saturates here, so a result that depends on an overflow differs in it
_BATCH = 1024  # one length for the arguments of every call, so that it compiles once
_EXACT = CONDITIONS | REWRITTEN | {"neg", "where"}


class TracedConstantError(Exception):
    """An expression reads a number that JAX is tracing, and so has no value yet."""


class HostEvaluator:
    """Evaluates expressions in float64, also while JAX is tracing. What a formula calls as written is compiled."""

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._programs: dict[Expression, Callable[..., jax.Array]] = {}

    def __call__(self, a: Expression, variables: Mapping[Expression, np.ndarray | Expression], size: int) -> np.ndarray:
        """Two rows of `size` numbers: the values, and the same with every operation perturbed.

        A variable is given as one such row, or as both, or as an expression of the others.
        """
        known: dict[Expression, np.ndarray] = {}
        noise = self._rng.uniform(-PERTURBATION, PERTURBATION, 2 * size)

        def value(a: Expression) -> np.ndarray:
            if a not in known:
                known[a] = compute(a)
            return known[a]

        def compute(a: Expression) -> np.ndarray:
            if a.constant is not None:
                return np.asarray(a.constant)
            if a.op == "variable":
                if a not in variables:
                    raise TracedConstantError
                given = variables[a]
                return value(given) if isinstance(given, Expression) else given
            arguments = [*map(value, a.args)]
            result = NUMPY_FUNCTIONS[a.op](*arguments) if a.op in NUMPY_FUNCTIONS else self._call(a, arguments, size)
            if a.op in _EXACT:
                return result
            start = self._rng.integers(size + 1)
            exact, copy = np.broadcast_to(result, (2, size))
            copy = np.clip(copy, -_LARGEST, _LARGEST)
            # A call may hide a difference of numbers near 1, and anything else an underflow.
            floor = 1.0 if a.op == "call" else 1 / _LARGEST
            return np.stack([exact, copy + noise[start : start + size] * (np.abs(copy) + floor)])

        with np.errstate(all="ignore"):
            return np.broadcast_to(value(a), (2, size))

    def _call(self, a: Expression, arguments: list[np.ndarray], size: int) -> np.ndarray:
        if a not in self._programs:
            traced = jax.jit(lambda *values: a.detail(*values)).trace(*[np.ones(_BATCH)] * len(arguments))
            if not is_concrete(traced.jaxpr.consts):
                raise TracedConstantError
            self._programs[a] = traced.lower().compile({"xla_backend_optimization_level": 0})
        count = -(-2 * size // _BATCH)
        batches = [np.resize(np.broadcast_to(one, (2, size)).astype(float), (count, _BATCH)) for one in arguments]
        results = [np.broadcast_to(self._programs[a](*(one[i] for one in batches)), _BATCH) for i in range(count)]
        return np.ravel(results)[: 2 * size].reshape(2, size).astype(float)
