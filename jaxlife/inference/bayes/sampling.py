"""Draws from a posterior, by BlackJAX's No-U-Turn sampler in coordinates that are round at the mode."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxlife.backend.simplify import simplified
from jaxlife.core.arrays import Count, CountLike, Matrix, Scalar
from jaxlife.core.status import Code, Status, first_fault, status_where
from jaxlife.core.tree import Node
from jaxlife.distributions.combinators.mixture import order_by_medians, reordered
from jaxlife.distributions.distribution import Distribution
from jaxlife.inference.bayes import invalid_mass
from jaxlife.inference.bayes.integration_rules import NUTS
from jaxlife.inference.bayes.laplace import LogPosterior, Search, find_mode
from jaxlife.models.problem import Problem
from jaxlife.numerics.derivatives import without_derivatives
from jaxlife.numerics.linalg import Vector, apply, factor
from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.priors import Prior

_MOST_RHAT, _LEAST_ESS, _MOST_DIVERGENT = 1.05, 100, 1e-3  # the last is a share of the draws
_ACCEPTANCE = 0.9
_DISPERSION = 2.0  # of the chains' starts, in standard deviations
_DENSE_UP_TO = 10  # parameters. A warm-up is too short to learn a larger matrix, and the mode's then serves
NO_GRADIENT = (
    "a sampled posterior has no derivatives, since its draws are accepted or rejected in jumps; use at most four free "
    "parameters, or rule=jl.rules.Lindley() or TierneyKadane()."
)


class Diagnostics(NamedTuple):
    """Of each free parameter, but for the last."""

    rhat: Float[Array, " size"]  # rank-normalised and split (Vehtari and others, 2021)
    ess: Float[Array, " size"]  # of the bulk
    divergences: Count


class Chains(Node):
    log_posterior: LogPosterior
    draws: Float[Array, "chains draws size"]  # of the free parameters
    diagnostics: Diagnostics
    status: Code


def run_chains(
    problem: Problem, priors: Mapping[str, Prior], rule: NUTS, key: Array, max_steps: CountLike = MAX_STEPS
) -> tuple[Chains, Count]:
    """Also the length of the search for the mode."""
    import blackjax

    problem, priors = without_derivatives((problem, dict(priors)), NO_GRADIENT)
    laplace, status, steps = find_mode(problem, priors, Search.FOR_CHAINS, max_steps)
    density, mode = laplace.log_posterior, jnp.stack(laplace.mode)
    sets, root, size = problem.exchangeable_parts(), _square_root(laplace.covariance), mode.size

    def at(position: Array) -> Vector:
        return tuple(jnp.unstack(mode + apply(root, position)))

    def whitened(position: Array) -> Scalar:
        value = _symmetrised(density, sets, at(position)) if sets else density(at(position))
        # Without a mode there is nothing to sample, and a plain normal is over soonest.
        return jnp.where(status == 0, jnp.where(jnp.isnan(value), -np.inf, value), -jnp.sum(position**2) / 2)

    log_density = _with_forward_gradient(whitened, 0 * mode)

    def chain(key: Array, centre: Array) -> tuple[Array, Array]:
        of_start, of_warmup, of_draws = jax.random.split(key, 3)
        moves = np.array([[_DISPERSION], [0.5], [0]], mode.dtype) * jax.random.normal(of_start, (1, size), mode.dtype)
        log_densities = jax.vmap(log_density)(centre[None] + moves)
        start = (
            centre + moves[lax.argmax((log_densities > log_densities[-1] - 20 * size).astype(mode.dtype), 0, np.int32)]
        )
        warmup = blackjax.window_adaptation(
            blackjax.nuts,
            log_density,
            is_mass_matrix_diagonal=size > _DENSE_UP_TO,
            initial_step_size=0.5,
            target_acceptance_rate=_ACCEPTANCE,
            adaptation_info_fn=lambda *_: None,
        )
        (state, tuned), _ = warmup.run(of_warmup, start, rule.warmup)
        step = blackjax.nuts(log_density, **tuned).step

        def advance(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            state, info = step(key, state)
            return state, (state.position, info.is_divergent)

        return lax.scan(advance, state, jax.random.split(of_draws, rule.draws))[1]

    # If the search found a second mode with mass, the last chain starts there, and R-hat tells whether they meet.
    centres = jnp.zeros((rule.chains, size), mode.dtype)
    if laplace.other is not None:
        centres = centres.at[-1].set(
            jnp.nan_to_num(solve_triangular(root, jnp.stack(laplace.other.point) - mode, lower=True))
        )
    # BlackJAX mixes counts with floats, and takes the widest float for some of its own numbers.
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.enable_x64(mode.dtype == np.float64),
    ):
        positions, divergent = jax.vmap(chain)(jax.random.split(key, rule.chains), centres)
        values = jax.vmap(jax.vmap(lambda z: density.space.flatten(_in_order(density.space.at(at(z)), sets))))(
            positions
        )
        rhat, ess = (jnp.reshape(f(values), size) for f in (blackjax.diagnostics.rhat, blackjax.diagnostics.ess_bulk))
    found = Diagnostics(rhat, ess, jnp.sum(divergent, dtype=np.int32))
    mixed = jnp.all((rhat <= _MOST_RHAT) & (ess >= _LEAST_ESS)) & (
        found.divergences <= int(_MOST_DIVERGENT * divergent.size)
    )
    invalid = invalid_mass.among_draws(density, jax.vmap(at)(positions.reshape(-1, size)))
    return Chains(density, values, found, first_fault(status, invalid, status_where(~mixed, Status.NOT_MIXED))), steps


def _square_root(covariance: Matrix) -> Matrix:
    """The lower triangular R with R Rᵀ = covariance, or the identity if there is none."""
    factors: Any = factor(covariance)
    root = solve_triangular(factors.inverse_lower, jnp.diag(jnp.sqrt(factors.divisors[0])), lower=True)
    return jnp.where(jnp.all(jnp.isfinite(root)), root, jnp.eye(len(root), dtype=root.dtype))


def _with_forward_gradient(function: Callable[[Array], Scalar], example: Array) -> Callable[[Array], Scalar]:
    """BlackJAX differentiates in reverse, which would turn a zero weight on an overflowed term into NaN."""

    def both(position: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda z: (plain(z),) * 2, has_aux=True)(position)

    plain = simplified(function, example)
    return functools.partial(_evaluated, simplified(both, example, last_derivative=True))


@jax.custom_jvp
def _evaluated(both: Callable[[Array], tuple[Array, Scalar]], position: Array) -> Scalar:
    return both(position)[1]


@_evaluated.defjvp
def _evaluated_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    gradient, value = primals[0](primals[1])
    return value, jnp.sum(jnp.nan_to_num(gradient) * tangents[1])


def _in_order(dist: Any, sets: list[list[int]]) -> Distribution:
    return reordered(dist, sets, order_by_medians(dist, sets)) if sets else dist


def _symmetrised(density: LogPosterior, sets: list[list[int]], point: Vector) -> Scalar:
    """A mixture's parts may change places, and each prior is then that of the part which has its place in the order."""
    space = density.space
    dist = _in_order(space.at(point), sets)
    jacobian = sum(bounds.log_jacobian(u) for bounds, u in zip(space.bounds, point, strict=True))
    value = density.log_likelihood(space.at(point)) + density.log_prior(dist) + jacobian
    return jnp.where(density.within_priors(dist), value, -np.inf)
