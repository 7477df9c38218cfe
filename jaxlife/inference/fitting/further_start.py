"""The `start` that a caller gives to a fit."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import ValuesLike, is_concrete
from jaxlife.core.checks import as_numbers, check_choice, check_scalar
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import (
    declarations,
    fixed_in,
    flat_values,
    leaf_blocks,
    parameter_names,
    parameter_shapes,
)
from jaxlife.numerics.points import Coordinates


def start_vector(template: Distribution, start: Mapping[str, ValuesLike], dtype: np.dtype) -> Coordinates:
    """For each scalar parameter of the family, its validated starting value, or NaN if it has none."""
    family, known = type(template), fixed_in(template)
    names, declared = parameter_names(family), declarations(family)
    if not isinstance(start, Mapping):
        raise ValueError(
            f"start must map names to starting values, as {{{names[-1]!r}: 1.0}} or a fit's params do, got a "
            f"{type(start).__name__}."
        )
    formulas = {block.name: block for block in leaf_blocks(family) if block.labels}
    choices = dict.fromkeys((*parameter_shapes(family), *formulas, *names))
    values: dict[str, ValuesLike] = {}
    for name, value in start.items():
        check_choice(f"{family.__name__} parameter", name, choices)
        if name in formulas:
            array, block = as_numbers(name, value), formulas[name]
            if np.shape(array) != block.shape:
                raise ValueError(
                    f"{name} follows a formula with {len(block.names)} coefficients; start it with an array of that "
                    f"length, or name them, as in {{{block.names[0]!r}: 0.0}}."
                )
            values = dict(zip(block.names, block.split(array), strict=True)) | values
        else:
            values |= flat_values(family, {name: value})
    for name, value in values.items():
        if name not in known:
            check_scalar(f"the start of {name}", value, *declared[name])
        elif name in start and is_concrete(value, known[name]) and not np.allclose(value, known[name], 1e-6, 0):
            raise ValueError(f"{name} is fixed at {known[name]:g}, and cannot start at {value}; leave it out of one.")
    xp = np if is_concrete(values) else jnp
    return xp.stack([xp.asarray(values.get(name, np.nan), dtype) for name in names])
