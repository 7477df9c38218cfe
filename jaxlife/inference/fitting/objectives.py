"""What a fit maximises."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.backend.simplify import simplified
from jaxlife.core.arrays import CountLike, Flag, Matrix, Scalar, ValuesLike, epsilon, is_single, select
from jaxlife.core.status import Code, Status, first_fault, status_where
from jaxlife.core.tree import Node, replace
from jaxlife.data.sample import Sample
from jaxlife.distributions.conditions import covariate_names
from jaxlife.formula.rounding import with_perturbed_twin
from jaxlife.inference.fitting.edge import Pins, best_on_edge, edge_sides
from jaxlife.inference.fitting.spacings import log_spacings
from jaxlife.models.columns import reads_causes
from jaxlife.models.problem import LifetimeProblem, has_free_threshold
from jaxlife.models.search import along_product
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.derivatives import in_blocks, known_curvature, value_grad_hessian, with_implicit_derivatives
from jaxlife.numerics.linalg import Symmetric, Vector, apply, factor
from jaxlife.numerics.multistart import Starts, is_one_search, multistart
from jaxlife.numerics.newton import MAX_STEPS, NewtonResult
from jaxlife.numerics.shear import Shear

RESAMPLED = ("percentile", "bootstrap")  # the intervals that fit further samples
_FALSE_CURVATURE = 1e6  # for each failure. A true one is near 1, or in a Weibull's scale the square of its shape
_SPOILT = 0.2  # this power of eps, 7e-4 in float64, is an error in a log-likelihood that begins to move its maximum


class Criterion(Node):
    """An objective as a function of unconstrained coordinates."""

    space: ParameterSpace
    function: Any  # of a distribution
    pins: Pins | None = None  # if the maximum may lie at an end of the support

    def __call__(self, point: Vector) -> Scalar:
        value = self.function(self.space.at(point))
        return value if self.pins is None else value - self.pins.energy(point)


class Optimum(NamedTuple):
    """A criterion at the end of its search. The numbers mean something only if the status is OK."""

    criterion: Criterion
    result: NewtonResult
    local: Flag | bool = False  # the criterion is higher towards a boundary
    drift: Any = None  # the move from the first start, which shows where a search without a maximum was going
    shear: Shear | None = None  # to coordinates that do not depend on the unit of time

    @property
    def dist(self) -> Any:
        pins, point = self.criterion.pins, self.result.point
        return self.criterion.space.at(point if pins is None else pins.on_edge(point))

    @property
    def at_edge(self) -> Any:
        """For each coordinate, whether it is an end of the support that lies at the data. None if none can be."""
        return self.criterion.pins and self.criterion.pins.held

    def value_and_curvature(self) -> tuple[Scalar, Symmetric]:
        """Both with their derivatives."""
        return known_curvature(self.criterion, self.result.point, self.result.value, self.result.curvature)


class Objective(Node):
    """A function of the data and a distribution, with what follows from its maximum."""

    name: ClassVar[str]
    title: ClassVar[str]
    interval_methods: ClassVar[tuple[str, ...]] = ("wald", "normal", *RESAMPLED)  # a study's; the first is its default
    has_profile: ClassVar[bool] = True  # whether twice its fall from the maximum is about χ²
    needs_ranks: ClassVar[bool] = False  # whether it needs a row for each failure, however many are tied
    needs_sample: ClassVar[bool] = False  # whether it reads the sample itself, and not its groups
    reads_columns: ClassVar[bool] = False  # whether it allows for covariates and causes
    reaches_edge: ClassVar[bool] = False  # whether it can be highest where an end of the support meets the data
    reads_tails_only: ClassVar[bool] = False  # whether it is a sum of logs from the family's `log_tails`

    @property
    def label(self) -> str:
        """What messages call its fit."""
        return self.name.upper()

    def problem(self, family: Any, sample: Sample, fixed: Mapping[str, ValuesLike]) -> LifetimeProblem:
        """A caller's sample, in the form that `function` reads."""
        self.check_reads(family, reads_causes(family, sample))
        return LifetimeProblem.of(family, sample, fixed)

    def check_reads(self, family: Any, with_causes: bool) -> None:
        """Require an objective that has a meaning for the model's covariates, and for causes."""
        if covariate_names(family) and not self.reads_columns:
            raise ValueError(
                f"{self.title} orders the failures of one distribution, and under {family.__name__} each row has its "
                "own; use maximum likelihood or a posterior."
            )
        if with_causes and not self.reads_columns:
            raise ValueError(
                f"{self.title} has no term for the causes of the failures, and would ignore them; use maximum "
                "likelihood or a posterior."
            )

    def function(self, problem: LifetimeProblem) -> Callable[[Any], Scalar]:
        """The objective, as a pytree that is called on a distribution."""
        raise NotImplementedError

    def covariance(self, optimum: Optimum) -> Matrix:
        """Of the estimates, in the unconstrained coordinates."""
        return factor(optimum.value_and_curvature()[1]).inverse()

    def log_likelihood(self, problem: LifetimeProblem, optimum: Optimum) -> Scalar:
        """At the estimates."""
        return problem.log_likelihood()(optimum.dist)

    def has_pole(self, template: Any) -> bool:
        """Whether the objective may be unbounded as a threshold nears the first failure."""
        return False

    def maximise(
        self, problem: LifetimeProblem, max_steps: CountLike = MAX_STEPS, polish: bool = False, start: Any = None
    ) -> Optimum:
        """The one search behind every fit: of one sample or of a batch, concrete or traced.

        A distribution to `start` from saves steps. It is used only where one search is all that would be made.
        """
        space, starts = problem.search_space()
        if start is not None and is_one_search(starts):
            starts = Starts(
                [space.point_of(start.params)], shear=starts.shear, is_spike=starts.is_spike, in_order=starts.in_order
            )
        elif start is not None:  # under a lower limit the later rounds are put off, and a resample has no later pass
            max_steps = MAX_STEPS
        shear = starts.shear
        starts = along_product(space, starts) if self.reads_tails_only else starts
        criterion, no_failures = Criterion(space, self.function(problem)), problem.groups.n_failed == 0
        limit = jnp.where(no_failures, np.int32(0), max_steps)
        result, local, _ = multistart(criterion, starts, limit, explore=True, polish=polish)
        if self.reaches_edge and edge_sides(space):
            edge, pins, better = best_on_edge(criterion, space, starts.first[0], result, limit, polish)
            criterion = replace(criterion, pins=pins._replace(held=pins.held & better))
            steps, local = jnp.maximum(result.steps, edge.steps), local & ~better
            result = select(better, edge, result)._replace(steps=steps)
        drift = jnp.stack(result.point) - jnp.stack(starts.first[0])
        if space.basis is not None:
            mixing = space.mixing(drift.dtype)
            drift = apply(mixing, drift) / jnp.sqrt(jnp.sum(mixing**2, axis=1))
        point = with_implicit_derivatives(criterion, result.point)
        beyond_floats = status_where(~space.is_representable(result.point), Status.BEYOND_FLOATS)
        status = first_fault(result.status, beyond_floats)
        if not space.family.formula_traits.smooth:
            noise = _is_noise(criterion, result, problem.groups.n_failed)
            status = first_fault(status, status_where(noise, Status.NO_MAXIMUM))
            status = _unless_cancelled(status, criterion, result)
        if not problem.holds_everywhere:
            valid = problem.is_valid(Optimum(criterion, result).dist)
            status = first_fault(status, status_where(~valid, Status.NOT_A_DISTRIBUTION))
        status = status_where(no_failures, Status.NO_FAILURES, status)
        return Optimum(criterion, result._replace(point=point, status=status), local & (status == 0), drift, shear)

    def resume(self, problem: LifetimeProblem, dist: Any) -> Optimum:
        """The optimum at estimates that are known already, rebuilt without a search."""
        space, starts = problem.search_space()
        criterion, point = Criterion(space, self.function(problem)), space.point_of(dist.params)
        function, blocks = in_blocks(criterion, point)
        # Simplified, as in a search: the second derivative of log(exp(u)) would overflow far sooner than exp(u).
        value, _, curvature = value_grad_hessian(simplified(function, blocks), blocks)
        status = status_where(~jnp.isfinite(value), Status.UNDEFINED)
        result = NewtonResult(point, value, curvature, status, jnp.zeros((), np.int32))
        return Optimum(criterion, result, shear=starts.shear)


def _unless_cancelled(status: Code, criterion: Criterion, result: NewtonResult) -> Code:
    """The status of a search, or CANCELLATION if rounding errors in the formula move the objective where it ended.

    Most formulas cancel towards a boundary, so an objective that levelled off there keeps its status. A rise without
    bound may itself be made of rounding errors, and needs its leading digits to be believed.
    """
    frozen, point = lax.stop_gradient((criterion, result.point))
    # Simplified, as in the search, it holds where only the log of a parameter is a float.
    plain, twin = with_perturbed_twin(lambda: simplified(frozen, point)(point))
    if twin is plain:  # nothing in the formula can cancel
        return status
    allowed = jnp.where(status == Status.UNBOUNDED.value, 1, epsilon(twin) ** _SPOILT).astype(twin.dtype)
    close = jnp.abs(twin - result.value) < allowed * jnp.maximum(1, jnp.abs(twin) / 100)
    spoilt = (jnp.isfinite(twin) | jnp.isfinite(result.value)) & ~close
    doubtful = np.array([Status.OK, Status.NOT_CONVERGED, Status.UNDEFINED, Status.UNBOUNDED], np.int32)
    return status_where(spoilt & jnp.any(status == doubtful), Status.CANCELLATION, status)


def _is_noise(criterion: Criterion, result: NewtonResult, failures: ValuesLike) -> Flag:
    """Whether a search ended beside a 0/0 of the formula, such as log(1 + c x) / c at c = 0, on a false curvature.

    That grows as eps / c². A search gets so near only if the objective rises towards the point and ends there. In
    float32 a true curvature can be as large, so the objective is also tried at the point itself.
    """
    eps, point = epsilon(result.value), jnp.stack(result.point)
    rows = result.curvature
    curvatures = jnp.stack([row[-1] for row in rows]) if isinstance(rows, tuple) else jnp.diagonal(rows)
    near = jnp.abs(point) < eps**0.55
    noise = jnp.any(near & (curvatures > _FALSE_CURVATURE * failures))
    if not is_single(point):
        return noise
    doubtful = near & (curvatures > eps**-0.4 * failures)
    at_zero = lax.stop_gradient(criterion)(tuple(jnp.unstack(jnp.where(doubtful, 0, lax.stop_gradient(point)))))
    return noise | (jnp.any(doubtful) & ~jnp.isfinite(at_zero))


class Likelihood(Objective):
    name = "mle"
    title = "maximum likelihood"
    interval_methods = ("wald", "profile", "normal", *RESAMPLED)
    reads_columns = True
    reaches_edge = True

    def function(self, problem: LifetimeProblem) -> Callable[[Any], Scalar]:
        return problem.log_likelihood()

    def log_likelihood(self, problem: LifetimeProblem, optimum: Optimum) -> Scalar:
        return optimum.value_and_curvature()[0]

    def has_pole(self, template: Any) -> bool:
        return has_free_threshold(template)


class ProductOfSpacings(Objective):
    name = "mps"
    title = "maximum product of spacings"
    reads_tails_only = True

    def function(self, problem: LifetimeProblem) -> Callable[[Any], Scalar]:
        return log_spacings(problem.groups)
