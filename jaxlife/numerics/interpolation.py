"""Local polynomials through nodes: partial integrals and maxima, to the order of the quadrature itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.vectors import cumsum
from jaxlife.core.arrays import Mask, polynomial

_STENCIL = np.arange(-3, 5, dtype=np.int32)  # the eight nodes round the cell from 0 to 1
_CELL_WEIGHTS = np.linalg.solve(np.vander(_STENCIL.astype(float), increasing=True).T, 1 / np.arange(1, 9))


def _around(values: Array, index: Array, offsets: np.ndarray) -> Array:
    return jnp.take(values, index + offsets, mode="clip")


def lagrange(nodes: Array, values: Array, x: Array) -> Array:
    """The polynomial through the points, at one x."""
    same = np.eye(nodes.shape[0], dtype=bool)
    above = jnp.prod(jnp.where(same, 1, (x - nodes)[None, :]), axis=1)
    below = jnp.prod(jnp.where(same, 1, nodes[:, None] - nodes[None, :]), axis=1)
    return jnp.sum(values * above / below)


def interpolate(nodes: Array, values: Array, x: Array) -> Array:
    """A smooth curve through values at rising nodes, at one x. It is kept near the two values beside x."""
    cell = jnp.clip(jnp.sum(nodes <= x, dtype=np.int32) - 1, 0, nodes.shape[0] - 2)
    stencil = _STENCIL if nodes.shape[0] >= 8 else _STENCIL[3:5]
    first = jnp.clip(cell, -int(stencil[0]), nodes.shape[0] - 1 - int(stencil[-1]))
    beside = _around(values, cell, _STENCIL[3:5])
    curve = lagrange(_around(nodes, first, stencil), _around(values, first, stencil), x)
    return jnp.clip(curve, jnp.min(beside) - 1, jnp.max(beside) + 1)


def cell_masses(weights: Array) -> Array:
    """The mass between each two neighbours along the last axis, from trapezoid weights."""
    size = weights.shape[-1]
    padded = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(3, 3)])
    return functools.reduce(
        jnp.add, (float(weight) * padded[..., i : i + size - 1] for i, weight in enumerate(_CELL_WEIGHTS))
    )


def mass_below(values: Array, cells: Array, level: Array, monotone: bool) -> Array:
    """The mass of one line of cells on which a function, known at the nodes, is at most `level`.

    The two heaviest cells in which it crosses the level are split by interpolation, and any others in half.
    """
    below = values <= level
    crossing = below[:-1] != below[1:]
    whole = jnp.sum(jnp.where(below[:-1] & below[1:], cells, jnp.where(crossing, cells / 2, 0)))
    weight = lax.stop_gradient(jnp.where(crossing, jnp.abs(cells), -1))
    chosen = lax.argmax(weight, 0, np.int32)[None]
    if not monotone:
        rest = jnp.where(lax.iota(np.int32, weight.shape[0]) == chosen, -1, weight)
        chosen = jnp.append(chosen, lax.argmax(rest, 0, np.int32))
    first_time = np.array([True, False][: chosen.shape[0]])

    def correction(cell: Array, fresh: Mask) -> Array:
        real = _around(crossing, cell, _STENCIL[3]) & (fresh | (cell != chosen[0]))
        nodes, masses = _around(values, cell, _STENCIL), _around(cells, cell, _STENCIL[:-1])
        width = jnp.where(real, nodes[4] - nodes[3], 1)
        scaled, x = (nodes - nodes[3]) / width, jnp.where(real, (level - nodes[3]) / width, 0)
        steps = scaled[1:] - scaled[:-1]
        regular = real & jnp.all((steps > 0.02) & (steps < 50))
        running = jnp.append(jnp.zeros(1, cells.dtype), cumsum(masses))
        curved = lagrange(jnp.where(regular, scaled, _STENCIL.astype(cells.dtype)), running - running[3], x)
        part = jnp.where(regular, curved, x * masses[3])
        return jnp.where(real, jnp.sign(width) * (part - masses[3] / 2), 0)

    return whole + jnp.sum(jax.vmap(correction)(chosen, first_time))


def log_density_at(values: Array, log_weights: Array, level: Array) -> Array:
    """The log density of a function along one line of nodes, from its heaviest crossing of `level`.

    It interpolates logarithms, and so holds far out in a tail, where the masses of cells have no digits left.
    """
    below = values <= level
    weight = jnp.where(below[:-1] != below[1:], jnp.minimum(log_weights[:-1], log_weights[1:]), -np.inf)
    cell = lax.argmax(lax.stop_gradient(weight), 0, np.int32)
    real, offsets = weight[cell] > -np.inf, jnp.asarray(_STENCIL, values.dtype)
    nodes, logs = _around(values, cell, _STENCIL), _around(log_weights, cell, _STENCIL)
    width = jnp.where(real, nodes[4] - nodes[3], 1)
    scaled, x = (nodes - nodes[3]) / width, jnp.where(real, (level - nodes[3]) / width, 0)
    steps = scaled[1:] - scaled[:-1]
    regular = real & jnp.all((steps > 0.2) & (steps < 5)) & jnp.all(logs > -np.inf)
    logs = jnp.where(logs > -np.inf, logs, 0)
    place, slope = jax.jvp(
        lambda x: lagrange(jnp.where(regular, scaled, offsets), offsets, x), (x,), (jnp.ones_like(x),)
    )
    curved, straight = lagrange(offsets, logs, place), logs[3] + x * (logs[4] - logs[3])
    regular &= (jnp.abs(place - x) < 0.2) & (jnp.abs(slope - 1) < 0.5) & (jnp.abs(curved - straight) < 3)
    log_density = jnp.where(regular, curved + jnp.log(jnp.where(regular, slope, 1)), straight)
    return jnp.where(real, log_density - jnp.log(jnp.abs(width)), -np.inf)


@functools.cache
def _to_coefficients(half: int) -> np.ndarray:
    return np.linalg.inv(np.vander(np.arange(-half, half + 1.0), increasing=True))


def _local_polynomial(values: Array, index: Array, half: int) -> list[Array]:
    window = _around(values, index, np.arange(-half, half + 1, dtype=np.int32))
    coefficients = jnp.sum(_to_coefficients(half).astype(values.dtype) * (window - window[half])[None, :], axis=1)
    return [window[half], *(coefficients[i] for i in range(1, 2 * half + 1))]


def _derivative(coefficients: list[Array]) -> list[Array]:
    return [i * c for i, c in enumerate(coefficients)][1:]


def refine_maximum(nodes: Array, values: Array, index: Array) -> tuple[Array, Array]:
    """The place of the maximum near one node, by a polynomial of degree 6, and by one of degree 4 as a check."""

    def newton(slope: list[Array], x: Array) -> Array:
        return jnp.clip(x - polynomial(slope, x) / polynomial(_derivative(slope), x), -1, 1)

    fine, coarse = (_derivative(_local_polynomial(values, index, half)) for half in (3, 2))
    x = jnp.zeros((), values.dtype)
    for _ in range(4):
        x = newton(fine, x)
    place = _local_polynomial(nodes, index, 3)
    return polynomial(place, x), polynomial(place, newton(coarse, x))
