"""Targets under given conditions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxlife.core.arrays import Values, default_dtype, library_of
from jaxlife.core.checks import check_choice
from jaxlife.core.tree import assign, replace, static
from jaxlife.data.covariates import as_covariates, describe
from jaxlife.distributions.conditions import Covariates, columns_of, family_within, given
from jaxlife.distributions.distribution import Distribution, Family
from jaxlife.distributions.parameters import declarations, parameter_shapes
from jaxlife.numerics.bounds import Bounds
from jaxlife.targets.lifetime import AtEdge, is_pointwise
from jaxlife.targets.target import Function, Link, Parameter, Target, TargetLike, parameter_name


class At(Target):
    """A target of the distribution that a model gives under these covariates.

    The target may be a name, which is then that of one of the distribution's parameters, or a function of the
    distribution. Covariates that are arrays give an answer for each of their values. Those that the model does not
    use are ignored, so one target serves models of several sizes.

    >>> sample = jl.Sample([70.0, 90.0, 5.0, 15.0], covariates={"volts": [100, 100, 200, 200]})
    >>> fit = jl.mle(jl.regression(jl.Exponential, rate="log(volts)"), sample)
    >>> round(float(fit.estimate(jl.targets.At(jl.targets.MeanLife(), volts=50))), 6)
    640.0
    """

    target: Target
    covariates: Covariates

    def __init__(self, target: TargetLike, /, **covariates: Any) -> None:
        if isinstance(target, type | At) or not (isinstance(target, str) or callable(target)):
            raise ValueError(
                "At takes one target and all its conditions, as in At(jl.targets.Quantile(0.1), celsius=130), got "
                f"{target!r}."
            )
        if not isinstance(target, Target):
            target = Parameter(target) if isinstance(target, str) else Function(target)
        assign(self, target=target, covariates=as_covariates(covariates, default_dtype()))
        shape_of_covariates(self)

    def __call__(self, dist: Distribution) -> Values:
        return under_columns(self, type(dist))(dist)

    def name_in_messages(self) -> str:
        return f"{self.target.name_in_messages()} at {describe(self.covariates)}"

    def __repr__(self) -> str:
        return f"At({self.target!r}, {describe(self.covariates)})"


def shape_of_covariates(at: At) -> tuple[int, ...]:
    covariates = at.covariates
    try:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(covariates)))
    except ValueError:
        raise ValueError(
            f"the covariates {list(covariates)} differ in length; give each the same, or one value."
        ) from None


class _Remark(str):
    """Text for messages, which does not tell two programs apart."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remark)

    def __hash__(self) -> int:
        return 0


class UnderColumns(Target):
    """`At`, with its covariates in the form that one model reads: a row for each element of `shape`, if it has one."""

    target: Target
    columns: dict[str, Any]
    shape: tuple[int, ...] = static()
    name: _Remark = static()

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.target.smooth

    @property
    def always_finite(self) -> bool:  # type: ignore[override]
        return self.target.always_finite

    def _each(self, function: Callable[[Distribution], Values], model: Distribution) -> Values:
        def one(columns: dict[str, Any], _: object = None) -> Values:
            return jnp.asarray(function(given(model, columns)))

        if not self.shape:
            return one(self.columns)
        values = jax.vmap(one)(self.columns, jnp.zeros(math.prod(self.shape), bool))
        return values.reshape(*self.shape, *values.shape[1:])

    def __call__(self, dist: Distribution) -> Values:
        return self._each(self.target, dist)

    def log_of_target(self, dist: Distribution) -> Values:
        return self._each(self.target.log_of_target, dist)

    def link_scale(self, family: Family) -> Link | None:
        within, link = family_within(family), None
        if (name := parameter_name(self.target)) in declarations(within):
            bounds = Bounds.between(*declarations(within)[name])
            link = Link(lambda dist: bounds.unconstrain(self.target(dist)), bounds.constrain)
        inner = link or self.target.link_scale(within)
        return inner and Link(lambda model: self._each(inner.of, model), inner.inverse)

    def name_in_messages(self) -> str:
        return str.__str__(self.name)

    def __repr__(self) -> str:
        return self.name_in_messages()

    def evaluation_cost(self, family: Family) -> int:
        return math.prod(self.shape) * self.target.evaluation_cost(family_within(family))


def under_columns(at: At, family: Family) -> UnderColumns:
    if name := parameter_name(at.target):
        within = family_within(family)
        check_choice(f"{within.__name__} parameter", name, parameter_shapes(within) | declarations(within))
    covariates = at.covariates
    if shape := shape_of_covariates(at):
        covariates = jax.tree.map(lambda column: library_of(column).broadcast_to(column, shape).ravel(), covariates)
    return UnderColumns(at.target, columns_of(family, covariates), shape, _Remark(at.name_in_messages()))


def valid_anywhere(target: Target) -> Target:
    """The target in a form that holds at the ends of the support too, even if its time is traced."""
    if isinstance(target, At | UnderColumns):
        return replace(target, target=valid_anywhere(target.target))
    return AtEdge(target) if is_pointwise(target) else target
