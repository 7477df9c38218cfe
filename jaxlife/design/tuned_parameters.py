"""The numbers that are tuned, as one vector without bounds, and the truths that they are tuned over."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlife.core.arrays import Column, ValuesLike, cast, is_concrete
from jaxlife.core.checks import as_numbers, check_choice, check_range
from jaxlife.core.tree import replace
from jaxlife.numerics.bounds import Bounds


class TunedParameters(NamedTuple):
    """Named numbers or arrays, each with its starting value and its range."""

    start: dict[str, ValuesLike]
    ranges: dict[str, Bounds]

    @classmethod
    def of(cls, start: object, bounds: object) -> "TunedParameters":
        """Check the arguments of `tune`."""
        if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
            raise ValueError(f"start must be a dict of numbers by name, such as {{'shape': 2.0}}, got {start!r}.")
        if "objective" in start:
            raise ValueError("'objective' names a column of the history, so it cannot name a number; rename it.")
        if not is_concrete(dict(start)):
            raise ValueError("jl.design.tune cannot be traced; under jit, vmap or grad, use jl.risk.")
        if not isinstance(bounds, Mapping | None):
            raise ValueError(f"bounds must be a dict of ranges by name, such as {{'p': (0, 1)}}, got {bounds!r}.")
        for name in bounds or ():
            check_choice("name in bounds", name, start)
        values, ranges = {}, {}
        for name, given in start.items():
            low, high = _ends(name, (bounds or {}).get(name, (0, None)))
            try:
                check_range(f"start[{name!r}]", given, low, high)
            except ValueError as error:
                raise ValueError(f"{error} Start inside its range, or change that with bounds=.") from None
            value = as_numbers(name, given)
            values[name] = value if value.ndim else value.item()
            # With no lower end, a step is measured by the start: its distance from the upper end, or its size.
            unit = high - value if math.isfinite(high) else np.where(value == 0, 1, np.abs(value))
            ranges[name] = replace(Bounds.between(low, high), unit=unit)
        return cls(values, ranges)

    def origin(self, dtype: np.dtype) -> np.ndarray:
        """The coordinates of the start."""
        parts = [self.ranges[name].unconstrain(np.asarray(value)) for name, value in self.start.items()]
        return np.concatenate([np.ravel(part) for part in parts]).astype(dtype)

    def at(self, point: Array) -> dict[str, Array]:
        """The values at these coordinates."""
        return {name: cast(self.ranges[name], point.dtype).constrain(u) for name, u in self._split(point).items()}

    def check_gradients(self, risks: np.ndarray, gradients: np.ndarray) -> None:
        """Require a start from which a descent can move, given the risk and its gradient under each truth."""
        if not (finite := np.isfinite(risks + gradients.sum(axis=1))).all():
            where = f" under truths[{np.argmin(finite)}]" if risks.size > 1 else ""
            raise ValueError(
                f"the risk or its gradient is not finite at the start{where}; jl.simulate on that study says why. "
                "Start elsewhere, or raise replications if the estimator often fails."
            )
        for name, gradient in self._split(np.abs(gradients).sum(axis=0)).items():
            if not gradient.any():
                raise ValueError(
                    f"the risk does not depend on {name!r} at the start; use it in the estimator that is being "
                    "tuned or in the scheme, start where it matters, or leave it out."
                )

    def _split(self, vector: Column) -> dict[str, Column]:
        parts, offset = {}, 0
        for name, value in self.start.items():
            parts[name] = vector[offset : offset + np.size(value)].reshape(np.shape(value))
            offset += np.size(value)
        return parts


def _ends(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(f"bounds[{name!r}] must be a pair (low, high) with low < high, such as (0, 1), got {pair!r}.")
    return low, high


def checked_truths(truths: object, tuned: Iterable[str], worst_case: bool) -> list[dict[str, ValuesLike]]:
    """The keyword arguments that make each truth. Without `truths` there is one, which takes none."""
    if truths is None:
        if worst_case:
            raise ValueError("worst_case=True needs cases to choose from; give truths=[{'rate': 1.0}, {'rate': 2.0}].")
        return [{}]
    cases = list(truths) if isinstance(truths, Iterable) else []
    if not cases or not all(isinstance(case, Mapping) for case in cases):
        raise ValueError(
            "truths must be a list of dicts, each with keyword arguments of make_study, such as "
            "[{'rate': rate} for rate in (1.0, 2.0)]."
        )
    if both := [name for name in tuned if name in cases[0]]:
        raise ValueError(f"{both[0]!r} is in both start and truths; a number is either tuned or given, so rename one.")
    for index, case in enumerate(cases):
        if case.keys() != cases[0].keys():
            raise ValueError(f"truths[{index}] has {list(case)} but truths[0] has {list(cases[0])}; give all the same.")
        for name, value in case.items():
            check_range(f"truths[{index}][{name!r}]", value)
    return [{name: as_numbers(name, value)[()] for name, value in case.items()} for case in cases]
