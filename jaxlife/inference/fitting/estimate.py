"""The numbers of a fit, without its data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlife.backend.simplify import simplified
from jaxlife.backend.xla import quick_jit, stored
from jaxlife.core.arrays import Flag, Matrix, Scalar
from jaxlife.core.status import Code, Status, nan_unless_ok, status_where
from jaxlife.core.tree import Node, replace, static
from jaxlife.data.groups import Span
from jaxlife.distributions.ends import edges_of
from jaxlife.distributions.parameters import free_in
from jaxlife.inference.fitting.objectives import Objective
from jaxlife.models.problem import LifetimeProblem
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.linalg import MAX_UNROLLED
from jaxlife.numerics.whitening import product


class InBasis(NamedTuple):
    """Estimates in mixed coordinates. The covariance of plain coefficients can be too near singular to work with."""

    space: ParameterSpace
    point: Float[Array, " size"]
    covariance: Matrix


class Estimate(Node):
    """The estimates that maximise an objective. All are NaN unless the status is OK."""

    dist: Any
    stderr: Float[Array, " size"]  # kept beside `cov`, whose squares may overflow
    cov: Matrix
    loglik: Scalar
    status: Code
    local: Flag | bool  # the objective is higher towards a boundary
    at_edge: Any  # as in `Optimum`. Such a parameter has no standard error
    drift: Float[Array, " size"]
    span: Span | None  # of the data, if a parameter moves an end of the support
    objective: Objective
    free: tuple[str, ...] = static()
    in_basis: InBasis | None = None

    @property
    def template(self) -> Any:
        return replace(self.dist, **dict.fromkeys(self.free))


def edge_status(at_edge: Any) -> Code:
    """AT_EDGE if any coordinate is, as `Optimum.at_edge` tells."""
    return status_where(at_edge is not None and at_edge.any(), Status.AT_EDGE)


@quick_jit
def estimate(objective: Objective, problem: LifetimeProblem) -> Estimate:
    """Fit one sample. The results are separate arrays, so that a derivative compiles only those that are used."""
    many = len(free_in(problem.template)) > MAX_UNROLLED
    return (simplified(_estimate, objective, problem) if many else _estimate)(objective, problem)


def _estimate(objective: Objective, problem: LifetimeProblem) -> Estimate:
    optimum = objective.maximise(problem, polish=True)
    space, status = optimum.criterion.space, optimum.result.status
    covariance, slopes = objective.covariance(optimum), space.slopes(optimum.result.point)
    if optimum.at_edge is not None:
        slopes = jnp.where(optimum.at_edge, jnp.nan, slopes)
    in_basis, estimates = None, {name: optimum.dist.params[name] for name in space.free}
    if space.basis is not None:
        in_basis, mixing = InBasis(space, jnp.stack(optimum.result.point), covariance), space.mixing(covariance.dtype)
        covariance = product(product(mixing, covariance), mixing.T)
    if len(estimates) > MAX_UNROLLED:
        values = stored(nan_unless_ok(jnp.stack([*estimates.values()]), status))
        estimates = dict(zip(estimates, jnp.unstack(values), strict=True))
        variances = jnp.diagonal(covariance)
    else:
        estimates = {name: nan_unless_ok(value, status) for name, value in estimates.items()}
        variances = jnp.stack([row[i] for i, row in enumerate(covariance)])
    return Estimate(
        dist=replace(space.template, **estimates),
        stderr=nan_unless_ok(slopes * jnp.sqrt(variances), status),
        cov=nan_unless_ok(covariance * slopes[:, None] * slopes[None, :], status),
        loglik=nan_unless_ok(objective.log_likelihood(problem, optimum), status),
        status=status,
        local=optimum.local,
        at_edge=optimum.at_edge,
        drift=optimum.drift,
        span=problem.groups.span if edges_of(space.family).moving else None,
        objective=objective,
        free=space.free,
        in_basis=in_basis,
    )
