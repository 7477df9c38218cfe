"""Known parameters on the ends of their open ranges, as in a nested model with `growth = 0`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import Mask, default_dtype
from jaxlife.core.tree import replace, until_retired
from jaxlife.distributions.conditions import example_columns, given, has_lifetimes
from jaxlife.distributions.outside_support import points_at
from jaxlife.distributions.parameters import declarations, flat_values
from jaxlife.distributions.traced_methods import trial_members

if TYPE_CHECKING:
    from jaxlife.distributions.distribution import Distribution, Family

_COORDINATES = (-1.1, 0.1, 0.9)  # of the trial times; on the positive line, their logs


def holds_at_ends(family: Family, known: Mapping[str, Any]) -> bool:
    """Whether some member with those of the values that lie on an end has a finite density and both tails."""
    declared = declarations(family)
    scalars = {name: np.asarray(x) for key, value in known.items() for name, x in _elements(family, key, value).items()}
    ends = {name: end for name, value in scalars.items() for end in declared[name] if np.any(value == end)}
    return not has_lifetimes(family) or _holds(family, tuple(ends.items()))


def _elements(family: Family, name: str, value: Any) -> dict[str, Any]:
    return {name: value} if name in declarations(family) else flat_values(family, {name: value})


@until_retired
def _holds(family: Family, ends: tuple[tuple[str, float], ...]) -> bool:
    dtype = default_dtype()

    def is_finite(member: Distribution, values: dict[str, Any], u: Any) -> Mask:
        dist = given(replace(member, **values), example_columns(family, dtype))
        tail = dist.log_tails(points_at(type(dist), dist, u))
        return jnp.isfinite(tail.log_pdf + tail.log_p + tail.other.log_p)

    on_grid = jax.vmap(jax.vmap(is_finite, (None, None, 0)), (0, None, None))
    values = {name: dtype.type(end) for name, end in ends}
    arguments = trial_members(family, dtype), values, np.array(_COORDINATES, dtype)
    # Compiled ahead of time, it gives an answer even inside a trace.
    return bool(np.any(jax.jit(on_grid).lower(*arguments).compile()(*arguments)))
