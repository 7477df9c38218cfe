"""The coefficient table of a fit."""

import math

import jax
import numpy as np

from jaxlife.core.arrays import ScalarLike, cast
from jaxlife.distributions.parameters import declarations, flat_params
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.inference.intervals.traceable import parameter_intervals

COLUMNS = ("estimate", "stderr", "lower", "upper", "z", "p_value")


def coefficient_rows(found: Estimate, level: ScalarLike) -> dict[str, tuple[float, ...]]:
    """By parameter. Only one that may take either sign is tested against 0, and a fixed one has only its value."""
    rows = {name: (float(value), *[math.nan] * 5) for name, value in flat_params(found.dist).items()}
    if found.status:
        return rows
    ends, statuses = jax.device_get(parameter_intervals(found, cast(level, found.cov.dtype)))
    declared, ends = declarations(type(found.dist)), np.where(statuses[:, None] == 0, ends, np.nan)
    for name, stderr, (lower, upper) in zip(found.free, found.stderr.tolist(), ends.tolist(), strict=True):
        value = rows[name][0]
        z = value / stderr if declared[name].low < 0 < declared[name].high else math.nan
        rows[name] = value, stderr, lower, upper, z, math.erfc(abs(z) / math.sqrt(2))
    return rows
