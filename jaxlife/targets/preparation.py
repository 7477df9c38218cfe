"""From what a caller gives as a target to what is compiled."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.backend.jit import bounded_jit
from jaxlife.backend.tracing import Snapshot, abstract, watch
from jaxlife.core.arrays import (
    CountLike,
    Values,
    cast,
    is_concrete,
    library_of,
)
from jaxlife.core.checks import check_choice
from jaxlife.core.interface import written_methods
from jaxlife.core.tree import replace
from jaxlife.distributions.conditions import family_within
from jaxlife.distributions.derived_methods import refresh_family
from jaxlife.distributions.distribution import Distribution, Family
from jaxlife.distributions.parameters import element_names, example_of, parameter_names, parameter_shapes
from jaxlife.targets.conditional import At, UnderColumns, under_columns
from jaxlife.targets.future_failure import FutureFailure, for_family, with_covariates
from jaxlife.targets.lifetime import AtEdge, MeanResidualLife, Reliability, certain_at_start, is_at_edge, is_pointwise
from jaxlife.targets.target import Element, Function, Parameter, Target, TargetLike, TracedFunction


def as_target(target: TargetLike, names: Iterable[str]) -> Target:
    """A `Target` from one, from one of the parameter `names`, or from a function."""
    if isinstance(target, str | Parameter):
        name = target if isinstance(target, str) else target.name
        check_choice("parameter", name, names)
        return Parameter(name)
    if isinstance(target, Target):
        return as_future(target) or target
    if isinstance(target, type) or not callable(target):
        raise ValueError(
            "a target must be a parameter's name, a function of a distribution, or an instance such as "
            f"jl.targets.Reliability(5.0), got {target!r}."
        )
    return Function(target)


def names_of_targets(family: Family) -> list[str]:
    """The names that are targets: those of the parameters, and of the elements of arrays."""
    return list(dict.fromkeys((*parameter_shapes(family), *parameter_names(family))))


def as_future(target: object) -> FutureFailure | None:
    """The future failure that a target is, with the covariates of an `At` round it."""
    if isinstance(target, At) and isinstance(target.target, FutureFailure):
        if any(map(np.ndim, jax.tree.leaves(target.covariates))):
            raise ValueError("a future failure is predicted under one set of conditions; give one value of each.")
        return with_covariates(target.target, target.covariates)
    return target if isinstance(target, FutureFailure) else None


def ready_to_compile(target: Target, family: Family, dtype: np.dtype) -> Target:
    """The target in one float type, and in a form under which no earlier meaning of its code has been compiled."""
    example = example_of(family, dtype)
    refresh_family(family, dtype)
    if isinstance(target, Element):
        return replace(target, target=ready_to_compile(target.target, family, dtype))
    if isinstance(target, FutureFailure):
        return cast(for_family(target, family), dtype)
    if isinstance(target, At):
        target = under_columns(target, family)
    if isinstance(target, UnderColumns):
        within = family_within(family)
        inner = ready_to_compile(as_target(target.target, names_of_targets(within)), within, dtype)
        return replace(cast(replace(target, target=None), dtype), target=inner)
    if isinstance(target, Function):
        return TracedFunction(*Snapshot.take(target.function, example))
    target = certain_at_start(cast(target, dtype))
    if is_at_edge(target, family) and not shape_of(target, family, dtype):
        return AtEdge(target)
    if not isinstance(target, Parameter):
        watch(written_methods(type(target), ["__call__", "log_of_target"]), target, example)
    return target


def shape_of(target: Target, family: Family, dtype: np.dtype) -> tuple[int, ...]:
    """The shape of the value of a target that is ready to compile."""
    if is_pointwise(target):
        return np.shape(*jax.tree.leaves(target))
    if isinstance(target, Parameter):
        return parameter_shapes(family).get(target.name, ())
    return jax.eval_shape(_value_of_any_shape, target, abstract(example_of(family, dtype))).shape


@bounded_jit
def _value_of_any_shape(target: Target, dist: Distribution) -> Values:
    return jnp.asarray(target(dist))


def element_of(target: Target, position: CountLike, size: int, family: Family) -> Target:
    """The target for one of the `size` numbers of another, counted along its rows."""
    if isinstance(target, UnderColumns) and not target.shape:
        return replace(target, target=element_of(target.target, position, size, family_within(family)))
    if isinstance(target, Parameter) and is_concrete(position):
        return Parameter(element_names(family, target.name)[int(position)])
    if type(target) is MeanResidualLife:  # each number is an integral, so the others are left out
        return jax.tree.map(lambda ages: library_of(ages, position).take(ages, position), target)
    if type(target) is Reliability and target.given is not None:
        xp = library_of(target.t, target.given, position)
        t, given = (xp.take(ages, position) for ages in xp.broadcast_arrays(target.t, target.given))
        return certain_at_start(replace(target, t=t, given=given))
    if not is_pointwise(target):
        return Element(target, position, size)
    one = jax.tree.map(lambda points: library_of(points, position).take(points, position), target)
    return AtEdge(one) if is_at_edge(one, family) else one
