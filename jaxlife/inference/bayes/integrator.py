"""Answers to questions about one posterior on one rule. Each comes with a status."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.inference.bayes import quantiles
from jaxlife.inference.bayes.grids import LaidGrid, lay_grid
from jaxlife.inference.bayes.laplace import LaplaceApproximation
from jaxlife.inference.bayes.marginal import marginal_mode, marginal_pdf, marginalise
from jaxlife.inference.bayes.rules import GaussLaguerre, Resolution, Rule
from jaxlife.inference.intervals.wald import LinkedTarget
from jaxlife.losses import Loss
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.arrays import Scalar, ScalarLike, Values, is_single
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.derivatives import gradient
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.logspace import log1p
from jaxlife.numerics.quadrature import Grid
from jaxlife.numerics.status import Answer, Code, Status, first_fault, status_where
from jaxlife.numerics.xla import quick_jit
from jaxlife.targets import Parameter, Target, one_number, parameter_name, value_of


class Integrator:
    """A posterior under one rule. It lays each grid once, however many estimates then use it."""

    def __init__(self, laplace: LaplaceApproximation, status: Code, rule: Rule, grids: dict | None = None) -> None:
        self.laplace, self.space, self.mode_status, self.rule = laplace, laplace.log_posterior.space, status, rule
        self.grids = {} if grids is None else grids
        self._memory: dict[Any, Any] = {}

    def _once(self, kind: str, target: Target, make: Callable[[], Any]) -> Any:
        key = kind, parameter_name(target) or id(target)
        if key not in self._memory:
            self._memory[key] = target, make()  # holding the target keeps its id from being reused
        return self._memory[key][1]

    def _rule(self, smooth: bool) -> Rule:
        if smooth and isinstance(self.rule, Resolution) and self.rule.smooth_nodes:
            return self.rule._replace(nodes=self.rule.smooth_nodes)
        return self.rule

    def grid(self, first: int = 0, smooth: bool = False) -> LaidGrid:
        """A grid that gives the marginal of the coordinate `first`."""
        rule = self._rule(smooth)
        key = rule, first if isinstance(rule, Resolution) and rule.nested else 0
        if key not in self.grids:
            self.grids[key] = lay_grid(self.laplace, *key)
        return self.grids[key]._replace(status=first_fault(self.mode_status, self.grids[key].status))

    def marginal(self, name: str) -> tuple[Grid, Code]:
        def make() -> tuple[Grid, Code]:
            index = self.space.free.index(name)
            grid, _, status = self.grid(index, smooth=True)
            marginal, summed = marginalise(grid, index)
            return marginal, first_fault(status, summed)

        return self._once("marginal", Parameter(name), make)

    def cdf(self, target: Target) -> tuple[quantiles.TargetCDF, Code]:
        """The posterior distribution function of a target."""
        return self._once("cdf", target, lambda: self._cdf(target))

    def _cdf(self, target: Target) -> tuple[quantiles.TargetCDF, Code]:
        linked = LinkedTarget(self.space, target)
        if linked.axis is not None:
            grid, status = self.marginal(target.name_in_messages())
            values, inverse = grid.coordinates[0], Partial(Bounds.constrain, self.space.bounds[linked.axis])
        else:
            if len(self.space.free) == 1 or isinstance(self.rule, GaussLaguerre):
                grid, _, status = self.grid(smooth=True)
            else:
                grid, _, laid = lay_grid(self.laplace, self._rule(True), 0, _slope(linked, self.laplace.mode))
                status = first_fault(self.mode_status, laid)
            values = _evaluate(grid, linked, target.evaluation_cost(self.space.family))
            inverse = Partial(LinkedTarget.inverse, linked)
        cdf, defined = quantiles.target_cdf(grid, values, inverse, linked.axis is not None)
        return cdf, first_fault(status, defined)

    def at_nodes(self, target: Target, logs: bool) -> "_AtNodes":
        """The target, or its log, at the nodes."""

        def make() -> _AtNodes:
            grid, _, status = self.grid()
            function = Partial(_log_at if logs else _value_at, self.space, target)
            found = _at_nodes(grid, function, target.evaluation_cost(self.space.family))
            return found._replace(status=first_fault(status, found.status))

        return self._once("logs" if logs else "values", target, make)

    def estimate(self, target: Target, loss: Loss) -> Answer:
        posterior = _CheckedPosterior(self, target)
        value = loss.posterior_rule(posterior)
        return Answer(value, first_fault(*posterior.statuses, status_where(~jnp.isfinite(value), Status.UNDEFINED)))

    def quantile(self, target: Target, q: ScalarLike) -> Answer:
        cdf, status = self.cdf(target)
        value, found = quantiles.quantile(cdf, jnp.asarray(q, cdf.middle.dtype))
        return Answer(value, first_fault(status, found))

    def interval(self, target: Target, level: ScalarLike, method: str) -> Answer:
        cdf, status = self.cdf(target)
        level = jnp.asarray(level, cdf.middle.dtype)
        if method == "hpd":
            ends, found = quantiles.shortest_interval(cdf, level)
            return Answer(ends, first_fault(status, found))
        ends, codes = jax.vmap(quantiles.quantile, (None, 0))(cdf, jnp.stack([1 - level, 1 + level]) / 2)
        return Answer(ends, first_fault(status, *codes))

    def mode(self, name: str) -> Answer:
        marginal, status = self.marginal(name)
        value, found = self._once("mode", Parameter(name), lambda: marginal_mode(marginal, self.space.bounds_of(name)))
        return Answer(value, first_fault(status, found))

    def pdf(self, name: str, x: Values) -> Answer:
        marginal, status = self.marginal(name)
        return Answer(marginal_pdf(marginal, self.space.bounds_of(name), x), status)


def _value_at(space: ParameterSpace, target: Target, u: Vector) -> Scalar:
    return value_of(target, space.at(u))


def _log_at(space: ParameterSpace, target: Target, u: Vector) -> Scalar:
    return one_number(target, target.log_of_target(space.at(u)))


@quick_jit
def _slope(link: Any, mode: Vector) -> Array:
    return gradient(lax.stop_gradient(link), mode)


_evaluate = quick_jit(Grid.evaluate, static_argnums=2)


class _AtNodes(NamedTuple):
    values: Array  # 0 where they are not finite
    grid: Grid  # without those nodes
    status: Array
    infinite: Array  # whether the values are +inf on a set that has weight


@functools.partial(quick_jit, static_argnums=2)
def _at_nodes(grid: Grid, function: Any, cost: int) -> _AtNodes:
    values = grid.evaluate(function, cost)
    known = jnp.isfinite(values)
    infinite = jnp.any((values == np.inf) & (grid.log_weight > (-50 if is_single(values) else -600)))
    return _AtNodes(jnp.where(known, values, 0), *grid.where(known), infinite)


@quick_jit
def _mean(grid: Grid, values: Array) -> Answer:
    return grid.total(jnp.exp(grid.log_weight) * values, Status.NO_MOMENT, signed=True)


@quick_jit
def _log_mean_exp(grid: Grid, values: Array) -> Answer:
    return grid.log_mean_exp(values, Status.NO_MOMENT)


@quick_jit
def _cumulant(grid: Grid, values: Array, t: Array) -> Answer:
    huge = 1 / jnp.finfo(values.dtype).tiny
    exponents = jnp.clip(t * values, -huge, huge)
    plain, status = _log_mean_exp(grid, exponents)
    # The log of a sum near 1 has lost the digits that dividing by a small t brings forward; expm1 keeps them.
    small, gentle = jnp.abs(plain) < 0.1, exponents < 30
    steep = jnp.exp(jnp.where(gentle | ~small, -np.inf, grid.log_weight + exponents))
    excess = jnp.sum(jnp.where(gentle, jnp.exp(grid.log_weight) * jnp.expm1(jnp.where(gentle, exponents, 0)), steep))
    return Answer(jnp.where(small, log1p(jnp.where(small, excess, 0)), plain), status)


class _CheckedPosterior:
    """The `TargetPosterior` that a loss is given. It gathers the status of each integral that the loss asks for."""

    def __init__(self, integrator: Integrator, target: Target) -> None:
        self._integrator, self._target = integrator, target
        self.statuses: list[Array] = []

    def _read(self, logs: bool) -> Array:
        self._nodes = self._integrator.at_nodes(self._target, logs)
        self.statuses.append(self._nodes.status)
        return self._nodes.values

    def _record(self, answer: Answer) -> Array:
        self.statuses.append(answer.status)
        return answer.value

    @property
    def values(self) -> Array:
        return self._read(logs=False)

    @property
    def log_values(self) -> Array:
        return self._read(logs=True)

    def mean(self, values: Array) -> Array:
        if not self._target.always_finite:
            self.statuses.append(status_where(self._nodes.infinite, Status.NO_MOMENT))
        return self._record(_mean(self._nodes.grid, values))

    def log_mean_exp(self, values: Array) -> Array:
        return self._record(_log_mean_exp(self._nodes.grid, values))

    def cumulant(self, t: ScalarLike) -> Array:
        values = self.values
        return self._record(_cumulant(self._nodes.grid, values, t))

    def quantile(self, q: ScalarLike) -> Array:
        return self._record(self._integrator.quantile(self._target, q))

    def minimise(self, loss: Loss) -> Array:
        cdf, status = self._integrator.cdf(self._target)
        self.statuses.append(status)
        return self._record(quantiles.least_expected_loss(cdf, loss))
