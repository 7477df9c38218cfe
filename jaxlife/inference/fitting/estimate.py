"""The numbers of a fit, without its data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import Flag, Mask, Matrix, Scalar, library_of
from jaxlife.core.status import Code, Status, nan_unless_ok, status_where
from jaxlife.core.tree import Node, replace, static
from jaxlife.data.groups import Span
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.support_ends import edges_of
from jaxlife.inference.fitting.objectives import Objective
from jaxlife.models.problem import LifetimeProblem, Problem
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.linalg import diagonal, product, triangle
from jaxlife.numerics.points import as_array, elementwise


class InBasis(NamedTuple):
    """Estimates in mixed coordinates. The covariance of plain coefficients can be too near singular to work with."""

    space: ParameterSpace
    point: Float[Array, " size"]
    covariance: Matrix


class Estimate(Node):
    """The estimates that maximise an objective. All are NaN unless the status is OK."""

    dist: Distribution
    stderr: Float[Array, " size"]  # kept beside `cov`, whose squares may overflow
    cov: Matrix
    loglik: Scalar
    status: Code
    local: Flag | bool  # the objective is higher towards a boundary
    at_edge: Mask | None  # as in `Optimum`. Such a parameter has no standard error
    displacement: Float[Array, " size"]
    span: Span | None  # of the data, if a parameter moves an end of the support
    objective: Objective
    free: tuple[str, ...] = static()
    in_basis: InBasis | None = None

    @property
    def template(self) -> Distribution:
        return replace(self.dist, **dict.fromkeys(self.free))


def edge_status(at_edge: Mask | None) -> Code:
    """AT_EDGE if any coordinate is, as `Optimum.at_edge` tells."""
    return status_where(at_edge is not None and library_of(at_edge).any(at_edge), Status.AT_EDGE)


@quick_jit
def estimate(objective: Objective, problem: Problem) -> Estimate:
    """Fit one sample. The results are separate arrays, so that a derivative compiles only those that are used."""
    optimum = objective.maximise(problem, polish=True)
    space, point, status = optimum.criterion.space, optimum.result.point, optimum.result.status
    covariance, derivatives = objective.covariance(optimum), space.jacobian_diagonal(point)
    if optimum.at_edge is not None:
        derivatives = jnp.where(optimum.at_edge, jnp.nan, derivatives)
    in_basis = None
    if space.basis is not None:
        in_basis, mixing = InBasis(space, as_array(point), covariance), space.mixing(covariance.dtype)
        covariance = product(product(mixing, covariance), mixing.T)
    variances = diagonal(triangle(covariance) if isinstance(point, tuple) else covariance)
    span = problem.groups.span if isinstance(problem, LifetimeProblem) and edges_of(space.family).moving else None
    return Estimate(
        dist=space.member(elementwise(lambda values: nan_unless_ok(values, status), optimum.values)),
        stderr=nan_unless_ok(derivatives * jnp.sqrt(variances), status),
        cov=nan_unless_ok(covariance * derivatives[:, None] * derivatives[None, :], status),
        loglik=nan_unless_ok(objective.log_likelihood(problem, optimum), status),
        status=status,
        local=optimum.local,
        at_edge=optimum.at_edge,
        displacement=jnp.asarray(optimum.displacement),
        span=span,
        objective=objective,
        free=space.free,
        in_basis=in_basis,
    )
