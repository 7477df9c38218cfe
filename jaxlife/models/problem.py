"""An estimation problem: a model, the parameters of it that are known, and the data."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxlife.data.groups import Groups
from jaxlife.data.sample import Sample, groups_of
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import edges_of
from jaxlife.distributions.methods import refresh_family
from jaxlife.distributions.parameters import declarations, example_of, fixed_in, free_in, template_of
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import guesses_for, natural_unit, starting_values, useful_scaling
from jaxlife.distributions.time_unit import Scaling
from jaxlife.models.conditional import ConditionalModel
from jaxlife.models.likelihood import LogLikelihood, log_likelihood
from jaxlife.models.space import ParameterSpace, limits_from_data
from jaxlife.models.support import check_within_support
from jaxlife.numerics.arrays import Scalar, Values, ValuesLike, cast
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.interface import written_methods
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.multistart import Starts
from jaxlife.numerics.rows import Points
from jaxlife.numerics.shear import Shear
from jaxlife.numerics.tracing import watch
from jaxlife.numerics.tree import Node, build, leaf_names
from jaxlife.schemes.base import SchemeParameters


class Problem(Node):
    """All that an objective or a posterior needs. `template` has None for each free parameter."""

    template: Any

    def log_likelihood(self) -> LogLikelihood:
        raise NotImplementedError

    def search_space(self, supports: Mapping[str, Bounds] | None = None) -> tuple[ParameterSpace, Starts]:
        """The coordinates in which to search, within the `supports` of priors, and where to start."""
        raise NotImplementedError


class LifetimeProblem(Problem):
    """The parameters of a family, or of a conditional model, given lifetimes."""

    groups: Groups
    sample: Sample | None = None  # as it was given, for an objective that reads it

    @classmethod
    def of(cls, family: Any, sample: Sample, fixed: Mapping[str, ValuesLike]) -> "LifetimeProblem":
        """The problem of a caller's sample, in the float type of its times."""
        groups = groups_of(sample)
        refresh_family(family, groups.dtype)
        if methods := written_methods(family, ["at"]) if issubclass(family, ConditionalModel) else None:
            watch(methods, example_of(family, groups.dtype), groups.failures.as_points().at, call=_conditional_logsf)
        template = template_of(family, cast(dict(fixed), groups.dtype))
        check_within_support(template, groups)
        return cls(template, groups)

    def log_likelihood(self) -> LogLikelihood:
        return log_likelihood(self.template, self.groups)

    def search_space(self, supports: Mapping[str, Bounds] | None = None) -> tuple[ParameterSpace, Starts]:
        family, free = type(self.template), free_in(self.template)
        data, fixed = lax.stop_gradient((self.groups, fixed_in(self.template)))
        pilot = data.pilot()
        starts = starting_values(family, pilot, fixed)

        limits = limits_from_data(family, self.groups.span) if edges_of(family).moving else {}
        units = _units(build(family, **starts[0]), free, pilot, lax.stop_gradient(limits))
        for name, support in (supports or {}).items():
            limits[name] = limits[name].intersect(support) if name in limits else support
        space = ParameterSpace.of(self.template, data.dtype, units, limits)

        point_of, restarts = lax.stop_gradient(space).point_of, family.formula_traits.restarts
        reserve = shear = None
        if restarts:
            guesses = guesses_for(family, pilot, fixed)
            ranked, restarts = guesses.ranking(), min(restarts, guesses.count)
            reserve = lambda rank: point_of(ranked(rank))  # noqa: E731
            if scaling := useful_scaling(family, fixed):
                shear = _without_time_unit(scaling, lax.stop_gradient(space), jnp.log(data.span.latest))
        return space, Starts(list(map(point_of, starts)), reserve, restarts, shear)


def _without_time_unit(scaling: Scaling, space: ParameterSpace, log_time: Scalar) -> Shear | None:
    """In `rate * x**shape`, the log rate lies on a curved ridge near -shape · log x. This takes that term out."""
    names, unitless = leaf_names(space.family), ~(scaling.powers.any(axis=1) | scaling.shifts.any(axis=1))
    rows = [
        scaling.powers[names.index(name), 1:] * (bounds.from_zero and bounds.high is None)
        for name, bounds in zip(space.free, space.bounds, strict=True)
    ]
    if not np.any(rows) or np.any(np.array(rows)[:, ~unitless]):
        return None

    def offsets(space: ParameterSpace, log_time: Scalar, point: Vector) -> Vector:
        values = space.at(point).params.values()
        return tuple(log_time * sum(c * x for c, x in zip(row.tolist(), values, strict=True) if c) for row in rows)

    return Shear(Partial(offsets, space, log_time))


def _conditional_logsf(at: Any, model: ConditionalModel, t: Points) -> Values:
    return at(model, **t.columns or {}).logsf(t.x)


def has_free_threshold(template: Any) -> bool:
    """Whether the lower end of the support is a free parameter. The likelihood then often has a pole."""
    return any(name == edges_of(type(template)).lower for name in free_in(template))


def _units(start: Any, free: tuple[str, ...], pilot: Pilot, limits: Mapping[str, Bounds]) -> dict[str, Scalar]:
    """How large a change is a large one, for each free parameter that may be any real number."""
    units = {}
    for name, (low, high, _) in declarations(type(start)).items():
        if name not in free or low > -jnp.inf:
            continue
        if name in limits and limits[name].high is not None:
            room = limits[name].high - start.params[name]
            units[name] = jnp.where(room > 0, room, pilot.first_failure)
        elif high == jnp.inf and isinstance(start, Distribution):
            units[name] = natural_unit(start, name, pilot)
    return units


class SchemeProblem(Problem):
    """A scheme's own parameters, given what a sample says of them."""

    statistics: Any

    @classmethod
    def of(cls, family: type[SchemeParameters], sample: Sample) -> "SchemeProblem":
        return cls(template_of(family, {}), family.statistics(sample))

    def log_likelihood(self) -> LogLikelihood:
        return Partial(_of_statistics, self.statistics)

    def search_space(self, supports: Mapping[str, Bounds] | None = None) -> tuple[ParameterSpace, Starts]:
        space = ParameterSpace.of(self.template, jax.tree.leaves(self.statistics)[0].dtype, limits=supports)
        start = space.point_of(space.family.initial_values(self.statistics))
        return space, Starts([lax.stop_gradient(start)])


def _of_statistics(statistics: Any, parameters: SchemeParameters) -> Scalar:
    return parameters.log_likelihood(statistics)
