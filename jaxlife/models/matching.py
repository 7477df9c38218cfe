"""Starting values for a user's model: those under which every row has about the distribution of the pooled data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.simplify import simplified
from jaxlife.backend.tracing import sources
from jaxlife.core.arrays import Count, Scalar, epsilon, select, stack
from jaxlife.core.tree import build, replace
from jaxlife.data.groups import Groups
from jaxlife.distributions.conditions import CAUSE, family_within, given
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import declarations, fixed_in, flat_params, free_in
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, natural_unit, own_starts, starting_values
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import MAX_UNROLLED, factor, triangle
from jaxlife.numerics.points import as_array, as_point
from jaxlife.numerics.whitening import Basis, Whitening

_MOST_STEPS = 40
_CLOSE = 0.01  # a mean squared misfit, or a gain in it, that is small enough for a start


def matched_starts(template: Distribution, groups: Groups, pilot: Pilot) -> tuple[list[Start], Basis | None]:
    """Also the basis in which the real parameters move those distributions equally, and in different ways."""
    model, within, dtype = type(template), family_within(type(template)), groups.dtype
    kinds = [rows.columns or {} for rows in (groups.failures, groups.censored, groups.intervals) if rows is not None]
    columns = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), *({k: v for k, v in c.items() if k != CAUSE} for c in kinds)
    )
    rows = max((len(column) for column in jax.tree.leaves(columns)), default=1)
    space = ParameterSpace.of(template, dtype)
    origin = as_point(jnp.zeros(len(space.free), dtype))

    # What the model holds constant is known to the family within it.
    depends = sources(lambda point, columns: [*flat_params(given(space.at(point), columns)).values()], origin, columns)
    anywhere = flat_params(given(space.at(origin), columns))
    constant = {name: anywhere[name] for name, (used, _) in zip(anywhere, depends, strict=True) if not used}
    aims = starting_values(within, pilot, constant)
    links = {name: Bounds.between(*one) for name, one in declarations(within).items() if name not in constant}
    for name in [name for name, link in links.items() if link.low is None]:
        links[name] = replace(links[name], unit=natural_unit(build(within, **aims[0]), name, pilot))

    def misfits(space: ParameterSpace, aim: Start, point: Array) -> Array:
        values = flat_params(given(space.at(as_point(point)), columns))
        gaps = [link.unconstrain(values[name]) - link.near(aim[name]) for name, link in links.items()]
        return jnp.concatenate([jnp.broadcast_to(gap, rows) for gap in gaps])

    starts: list[Start] = []
    for own in own_starts(model, pilot, fixed_in(template)):
        if not free_in(rest := replace(template, **own)):
            starts.append(own)
            continue
        of_rest = ParameterSpace.of(rest, dtype)

        def match(aim: Start, of_rest: ParameterSpace = of_rest) -> Start:
            point = _least_squares(functools.partial(misfits, of_rest, aim), _origins(of_rest, dtype))
            return flat_params(of_rest.at(as_point(point)))

        found: Any = jax.vmap(match)(stack(aims)) if len(aims) > 1 else stack([match(aims[0])])
        starts += [{name: values[i] for name, values in found.items()} for i in range(len(aims))]

    if not (real := tuple(i for i, one in enumerate(space.bounds) if one.low is None and one.high is None)):
        return starts, None
    jacobian = jax.jacfwd(functools.partial(misfits, space, aims[0]))(as_array(space.point_of(starts[0])))
    whitening = Whitening.of([jnp.nan_to_num(jacobian[:, np.array(real, np.int32)]) * len(links) ** 0.5], False)
    return starts, Basis((whitening.basis,), (real,))


def _origins(space: ParameterSpace, dtype: np.dtype) -> np.ndarray:
    """Points to begin from, in order of preference. A formula may be undefined at zero, or overflow at one."""
    real = np.array([one.low is None and one.high is None for one in space.bounds])
    reals = [0 * real, *np.diag(real)[real], real, -1 * real]
    return np.array([one + small * ~real for small in (0, -7, -20) for one in reals], dtype)


class _State(NamedTuple):
    point: Array
    misfit: Scalar
    step: Array
    gain: Scalar
    steps: Count


def _least_squares(misfits: Callable[[Array], Array], origins: np.ndarray) -> Array:
    """Gauss-Newton steps, halved until they gain, from the first origin at which the misfits are finite."""
    misfits, size = simplified(misfits, origins[0]), origins.shape[1]

    def advance(state: _State) -> _State:
        point = state.point + state.step
        jacobian, gaps = jax.jacfwd(lambda u: (misfits(u),) * 2, has_aux=True)(point)
        gram = jnp.mean(jacobian[:, :, None] * jacobian[:, None, :], axis=0)
        descent = -jnp.mean(jacobian * gaps[:, None], axis=0)
        diagonal = jnp.diagonal(gram)
        gram += jnp.diag(jnp.where(diagonal > 0, epsilon(gram) ** 0.7 * diagonal, 1))
        step = as_array(factor(triangle(gram) if size <= MAX_UNROLLED else gram).solve(as_point(descent)))
        misfit = jnp.mean(gaps**2)
        better = (misfit < state.misfit) & jnp.all(jnp.isfinite(step))
        accepted = _State(point, misfit, step, jnp.sum(step * descent), state.steps + 1)
        return select(better, accepted, state._replace(step=state.step / 2, steps=state.steps + 1))

    defined = jax.vmap(lambda point: jnp.all(jnp.isfinite(misfits(point))))(origins)
    start = jnp.asarray(origins)[lax.argmax(defined.astype(origins.dtype), 0, np.int32)]
    endless = jnp.full((), np.inf, origins.dtype)
    first = _State(start, endless, jnp.zeros_like(start), endless, jnp.zeros((), np.int32))
    return lax.while_loop(lambda state: (state.gain > _CLOSE) & (state.steps < _MOST_STEPS), advance, first).point
