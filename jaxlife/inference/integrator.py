"""Answers to questions about one posterior on one rule. Each comes with a status."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxlife.decision.losses import Loss
from jaxlife.decision.priors import Prior
from jaxlife.decision.targets import Parameter, Target
from jaxlife.distributions.base import Distribution
from jaxlife.inference import quantiles
from jaxlife.inference.grids import Landscape, lay_grid
from jaxlife.inference.likelihood import likelihood
from jaxlife.inference.marginal import marginal_mode, marginal_pdf, marginalise
from jaxlife.inference.model import Model, build_model, climb
from jaxlife.inference.rules import GaussLaguerre, Resolution, Rule
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.logspace import is_single, log1p
from jaxlife.numerics.newton import MAX_STEPS, Peak, gradient
from jaxlife.numerics.quadrature import Grid
from jaxlife.numerics.smallmatrix import Vector, factor
from jaxlife.numerics.status import Status, first_fault, flag
from jaxlife.numerics.tree import Real
from jaxlife.sampling.groups import Groups

Answer = tuple[Array, Array]  # a value and its status


def survey(
    model: Model, starts: list[Vector], named_rule: bool, limit: Real = MAX_STEPS
) -> tuple[Landscape, Array, Array]:
    """Find where to put the nodes. Also gives a status, and the number of Newton steps."""
    if named_rule:
        none = jnp.zeros((), np.int32)
        return Landscape(model, starts[0], jnp.eye(len(model.free), dtype=starts[0][0].dtype)), none, none
    # The nodes need only be near the mode, so the search stops early.
    peak: Peak = climb(lax.stop_gradient(model), starts, limit, tolerance=0.05)
    escaped = (peak.status == Status.NO_MAXIMUM.value) | (peak.status == Status.UNBOUNDED.value)
    status = flag(escaped, Status.IMPROPER, peak.status)
    return Landscape(model, peak.point, factor(peak.curvature).inverse()), status, peak.steps


def survey_sample(
    family: type[Distribution],
    groups: Groups,
    fixed: Mapping[str, Real],
    priors: Mapping[str, Prior],
    named_rule: bool,
    limit: Real = MAX_STEPS,
) -> tuple[Landscape, Array, Array]:
    """`survey`, for the posterior of a family."""
    return survey(*build_model(family, groups, fixed, likelihood, priors), named_rule, limit)


class Integrator:
    """A posterior under one rule. It lays each grid once, however many estimates then use it."""

    def __init__(self, landscape: Landscape, status: Array, rule: Rule, grids: dict[Any, Any] | None = None) -> None:
        self.landscape, self.model, self.surveyed, self.rule = landscape, landscape.model, status, rule
        self.grids = {} if grids is None else grids
        self._memory: dict[Any, Any] = {}

    def _once(self, kind: str, target: Target, make: Callable[[], Any]) -> Any:
        key = kind, target.name if isinstance(target, Parameter) else id(target)
        if key not in self._memory:
            self._memory[key] = target, make()  # holding the target keeps its id from being reused
        return self._memory[key][1]

    def _rule(self, smooth: bool) -> Rule:
        rule = self.rule
        return (
            rule._replace(nodes=rule.smooth_nodes)
            if smooth and isinstance(rule, Resolution) and rule.smooth_nodes
            else rule
        )

    def grid(self, first: int = 0, smooth: bool = False) -> tuple[Grid, Array, Array]:
        """A grid that gives the marginal of the coordinate `first`, the log evidence, and a status."""
        rule = self._rule(smooth)
        key = rule, first if isinstance(rule, Resolution) and rule.nested else 0
        if key not in self.grids:
            self.grids[key] = lay_grid(self.landscape, *key)
        grid, log_evidence, status = self.grids[key]
        return grid, log_evidence, first_fault(self.surveyed, status)

    def marginal(self, name: str) -> tuple[Grid, Bounds, Array]:
        def make() -> tuple[Grid, Bounds, Array]:
            index = self.model.free.index(name)
            grid, _, status = self.grid(index, smooth=True)
            marginal, summed = marginalise(grid, index)
            return marginal, self.model.bounds[index], first_fault(status, summed)

        return self._once("marginal", Parameter(name), make)

    def spread(self, target: Target) -> tuple[quantiles.Spread, Array]:
        return self._once("spread", target, lambda: self._spread(target))

    def _spread(self, target: Target) -> tuple[quantiles.Spread, Array]:
        if isinstance(target, Parameter) and target.name in self.model.free:
            grid, bounds, status = self.marginal(target.name)
            spread, defined = quantiles.spread_of(grid, grid.coordinates[0], Partial(Bounds.constrain, bounds), True)
            return spread, first_fault(status, defined)
        link = Partial(_link_at, self.model, target)
        if len(self.model.free) == 1 or isinstance(self.rule, GaussLaguerre):
            grid, _, status = self.grid(smooth=True)
        else:
            grid, _, laid = lay_grid(self.landscape, self._rule(True), 0, _slope(link, self.landscape.mode))
            status = first_fault(self.surveyed, laid)
        unlink = Partial(_unlink, target, self.model.template)
        spread, defined = quantiles.spread_of(
            grid, _evaluate(grid, link, target._cost(self.model.template)), unlink, False
        )
        return spread, first_fault(status, defined)

    def at_nodes(self, target: Target, logs: bool) -> "_AtNodes":
        """The target, or its log, at the nodes."""

        def make() -> _AtNodes:
            grid, _, status = self.grid()
            function = Partial(_log_at if logs else _value_at, self.model, target)
            found = _at_nodes(grid, function, target._cost(self.model.template))
            return found._replace(status=first_fault(status, found.status))

        return self._once("logs" if logs else "values", target, make)

    def estimate(self, target: Target, loss: Loss) -> Answer:
        belief = _Belief(self, target)
        value = loss._bayes_rule(belief)
        return value, first_fault(*belief.statuses, flag(~jnp.isfinite(value), Status.UNDEFINED))

    def quantile(self, target: Target, q: Real) -> Answer:
        spread, status = self.spread(target)
        value, found = quantiles.quantile(spread, jnp.asarray(q, spread.middle.dtype))
        return value, first_fault(status, found)

    def interval(self, target: Target, level: Real, method: str) -> Answer:
        spread, status = self.spread(target)
        level = jnp.asarray(level, spread.middle.dtype)
        if method == "hpd":
            ends, found = quantiles.shortest_interval(spread, level)
            return ends, first_fault(status, found)
        ends, codes = jax.vmap(quantiles.quantile, (None, 0))(spread, jnp.stack([1 - level, 1 + level]) / 2)
        return ends, first_fault(status, *codes)

    def mode(self, name: str) -> Answer:
        marginal, bounds, status = self.marginal(name)
        value, found = self._once("mode", Parameter(name), lambda: marginal_mode(marginal, bounds))
        return value, first_fault(status, found)

    def pdf(self, name: str, x: Array) -> Answer:
        marginal, bounds, status = self.marginal(name)
        return marginal_pdf(marginal, bounds, x), status


def _value_at(model: Model, target: Target, u: Vector) -> Array:
    return target._value(model.at(u))


def _log_at(model: Model, target: Target, u: Vector) -> Array:
    return target._log(model.at(u))


def _link_at(model: Model, target: Target, u: Vector) -> Array:
    return target._link(model.at(u))


def _unlink(target: Target, dist: Any, linked: Array) -> Array:
    return target._unlink(linked, dist)


@quick_jit
def _slope(link: Any, mode: Vector) -> Array:
    return jnp.stack(gradient(lax.stop_gradient(link), mode))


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
    return jnp.where(small, log1p(jnp.where(small, excess, 0)), plain), status


class _Belief:
    """The `Belief` that a loss is given. It gathers the status of each integral that the loss asks for."""

    def __init__(self, integrator: Integrator, target: Target) -> None:
        self._integrator, self._target = integrator, target
        self.statuses: list[Array] = []

    def _read(self, logs: bool) -> Array:
        self._nodes = self._integrator.at_nodes(self._target, logs)
        self.statuses.append(self._nodes.status)
        return self._nodes.values

    def _record(self, answer: Answer) -> Array:
        self.statuses.append(answer[1])
        return answer[0]

    @property
    def values(self) -> Array:
        return self._read(logs=False)

    @property
    def log_values(self) -> Array:
        return self._read(logs=True)

    def mean(self, values: Array) -> Array:
        if self._target._may_be_infinite:
            self.statuses.append(flag(self._nodes.infinite, Status.NO_MOMENT))
        return self._record(_mean(self._nodes.grid, values))

    def log_mean_exp(self, values: Array) -> Array:
        return self._record(_log_mean_exp(self._nodes.grid, values))

    def cumulant(self, t: Real) -> Array:
        values = self.values
        return self._record(_cumulant(self._nodes.grid, values, t))

    def quantile(self, q: Real) -> Array:
        return self._record(self._integrator.quantile(self._target, q))

    def minimise(self, loss: Loss) -> Array:
        spread, status = self._integrator.spread(self._target)
        self.statuses.append(status)
        return self._record(quantiles.least_expected_loss(spread, loss))
