"""The members of a family over which a prediction averages."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlife.core.arrays import Matrix, Scalar, stack
from jaxlife.core.status import Answer, Status
from jaxlife.core.tree import Node
from jaxlife.distributions.conditions import family_within, given, is_model
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.support_ends import edges_of, support_of
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.linalg import Vector, cholesky
from jaxlife.numerics.quadrature import Grid
from jaxlife.numerics.rows import Columns

OfMember = Callable[[Distribution], Scalar]


class Members(Node, abc.ABC):
    """Weighted distributions, under one set of covariates."""

    @abc.abstractmethod
    def log_mean(self, function: OfMember) -> Answer:
        """The log of the average of exp(function), which is a pytree."""

    @abc.abstractmethod
    def typical(self) -> Distribution:
        """A stack of distributions: the central one, and then one standard deviation either way along each axis."""

    @abc.abstractmethod
    def ends(self) -> Bounds:
        """The range of the lifetimes, as far as all members share it."""


class OneMember(Members):
    dist: Distribution

    def log_mean(self, function: OfMember) -> Answer:
        return Answer(function(self.dist), jnp.zeros((), np.int32))

    def typical(self) -> Distribution:
        return stack([self.dist])

    def ends(self) -> Bounds:
        return support_of(self.dist)


class OnGrid(Members):
    space: ParameterSpace
    grid: Grid
    covariance: Matrix
    columns: Columns

    def log_mean(self, function: OfMember) -> Answer:
        values = self.grid.evaluate(Partial(_at_point, function, self.space, self.columns), member_cost(self.space))
        known = values < np.inf
        some = jnp.any(known & (values + self.grid.log_weight > -np.inf))
        total, status = self.grid.log_mean_exp(jnp.where(some, jnp.where(known, values, -np.inf), 0), Status.INACCURATE)
        return Answer(jnp.where(some, total, -np.inf), status)

    def typical(self) -> Distribution:
        moves = cholesky(self.covariance).T
        points = jnp.stack(self.grid.centre)[None, :] + jnp.concatenate([0 * moves[:1], moves, -moves])
        return jax.vmap(lambda point: given(self.space.at(tuple(point)), self.columns))(points)

    def ends(self) -> Bounds:
        return shared_ends(self.space, self.space.at(self.grid.centre), self.columns)


def _at_point(function: OfMember, space: ParameterSpace, columns: Columns, point: Vector) -> Scalar:
    return function(given(space.at(point), columns))


def member_cost(space: ParameterSpace) -> int:
    """Roughly how many numbers the density of a future failure works on, for one member."""
    return 4 * space.family.formula_traits.cost


def shared_ends(space: ParameterSpace, member: Distribution, columns: Columns) -> Bounds:
    """The support of one member, if no free parameter moves it, and otherwise the whole line."""
    moving = edges_of(family_within(space.family)).moving
    fixed = not moving if is_model(space.family) else moving.isdisjoint(space.free)
    return support_of(given(member, columns)) if fixed else Bounds()
