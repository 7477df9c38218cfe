"""Answers to questions about one posterior on one rule. Each comes with a status."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxlife.backend.xla import quick_jit, stored
from jaxlife.core.arrays import (
    Count,
    CountLike,
    Flag,
    Scalar,
    ScalarLike,
    Values,
    cast,
    is_concrete,
    is_single,
    stack,
)
from jaxlife.core.status import Answer, Code, Status, first_fault, status_where
from jaxlife.core.tree import gather_parts, map_alike, replace
from jaxlife.inference.bayes import quantiles
from jaxlife.inference.bayes.grids import Axes, LaidGrid, lay_grid, needs_axes
from jaxlife.inference.bayes.hpd import shortest_interval
from jaxlife.inference.bayes.laplace import LaplaceApproximation
from jaxlife.inference.bayes.marginal import marginal_mode, marginal_pdf, marginalise
from jaxlife.inference.bayes.rules import ATTEMPTS, Attempt, Layout, Rule
from jaxlife.inference.bayes.series import cdf_by_series, straightened
from jaxlife.inference.linked import ChosenTarget, LinkedTarget, among_parameters
from jaxlife.losses import Loss, summaries_needed
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.linalg import Vector
from jaxlife.numerics.logspace import SERIES_RANGE, log1p, small_expm1
from jaxlife.numerics.quadrature import Grid
from jaxlife.targets import Target, one_number, parameter_name, value_of

T = TypeVar("T")
Targets = tuple[Target, ...]
_OF_CDF = {"quantile", "minimise"}  # the summaries that need the distribution function of a target


class Integrator:
    """A posterior under one rule. Each question is about several targets, and traces its work once for them all.

    Each grid is laid once, however many estimates then use it.
    """

    def __init__(
        self,
        laplace: LaplaceApproximation,
        status: Code,
        rule: Rule,
        grids: dict | None = None,
        attempt: Attempt | None = None,
    ) -> None:
        if attempt is not None:
            laplace = replace(laplace, covariance=laplace.covariance * attempt.stretch**2)
        self._series_width = (attempt or ATTEMPTS[0]).series_width
        self.laplace, self.space, self.mode_status, self.rule = laplace, laplace.log_posterior.space, status, rule
        self.grids: dict[tuple[Rule, int], LaidGrid] = {} if grids is None else grids  # by rule and outermost axis
        self._memory: dict[Any, Any] = {}

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._memory:
            self._memory[key] = make()
        return self._memory[key]

    def _of_targets(self, kind: str, targets: Targets, make: Callable[[], Any]) -> Any:
        return self._once((kind, *map(id, targets)), lambda: (make(), targets))[0]  # held, so that no id is reused

    def _checked(self, laid: LaidGrid) -> LaidGrid:
        return laid._replace(status=first_fault(self.mode_status, laid.status))

    def grid(self, rule: Rule | None = None, first: CountLike = 0) -> LaidGrid:
        """The grid of a rule, by default of that for moments. A nested one gives the marginal of `first`."""
        rule = rule or self.rule
        nested = needs_axes(self.laplace, rule)
        key = (rule, int(first) * nested) if is_concrete(first) else None
        if (laid := self.grids.get(key)) is None:  # type: ignore[arg-type]
            laid = lay_grid(
                self.laplace, rule, Axes.with_outermost(self.laplace, cast(first, np.int32)) if nested else None
            )
        if key is not None:
            self.grids[key] = laid
        return self._checked(laid)

    @property
    def _rule_for_quantiles(self) -> Rule:
        return getattr(self.rule, "for_quantiles", None) or self.rule

    def _own_grid(self, targets: Targets, index: CountLike) -> LaidGrid:
        """The nested grid for the quantiles of one among some free parameters, or among other targets."""
        if parameter_name(targets[0]) in self.space.free:
            axes = np.array([self.space.axis(parameter_name(target)) for target in targets], np.int32)
            return self.grid(self._rule_for_quantiles, (axes if is_concrete(index) else jnp.asarray(axes))[index])
        aligned = Axes.along_target(self.laplace, ChosenTarget(self.space, targets, index))
        return self._checked(lay_grid(self.laplace, self._rule_for_quantiles, aligned))

    def _indices(self, targets: Targets) -> Array:
        """Which of the targets are asked about."""
        return jnp.arange(len(targets), dtype=np.int32)

    def _asked(self, each: T) -> T:
        """The entries for those targets."""
        return each

    def _cdfs(self, targets: Targets) -> list[tuple[list[int], quantiles.TargetCDF, Code]]:
        """The distribution functions of the targets, in batches of one kind, each with the positions of its targets."""

        def batch(positions: list[int], make: Callable[[Targets], Any]) -> Any:
            return positions, *make(tuple(targets[i] for i in positions))

        def make() -> Any:
            everything, rule = list(range(len(targets))), self._rule_for_quantiles
            if len(self.space.free) == 1 or getattr(rule, "layout", None) is Layout.SHEARED:
                return [batch(everything, self._on_shared_grid)]
            parameters = [i for i in everything if parameter_name(targets[i]) in self.space.free]
            others = [i for i in everything if i not in parameters]
            of_others = self._on_own_grids if needs_axes(self.laplace, rule) else self._on_shared_grid
            return [batch(*kind) for kind in ((parameters, self._on_marginals), (others, of_others)) if kind[0]]

        return self._of_targets("cdfs", targets, make)

    def _on_shared_grid(self, targets: Targets) -> tuple[quantiles.TargetCDF, Code]:
        grid, _, status = self.grid(self._rule_for_quantiles)
        monotone = len(self.space.free) == 1 and all(parameter_name(target) in self.space.free for target in targets)

        def one(values: Array, index: Count) -> tuple[quantiles.TargetCDF, Code]:
            return self._cdf(grid, values, ChosenTarget(self.space, targets, index), status, monotone)

        values = map_alike(lambda target, _: self._at_nodes(grid, LinkedTarget(self.space, target), target), targets)
        return jax.vmap(one)(self._asked(values), self._indices(targets))

    def _on_marginals(self, targets: Targets) -> tuple[quantiles.TargetCDF, Code]:
        axes = np.array([self.space.axis(parameter_name(target)) for target in targets], np.int32)

        def nested(index: Count) -> tuple[Grid, Code]:
            return _marginal(self._own_grid(targets, index), jnp.asarray(axes)[index], 0)

        if needs_axes(self.laplace, self._rule_for_quantiles):
            marginals, statuses = lax.map(nested, self._indices(targets))
        else:
            marginals, statuses = self._asked(stack([self._marginal(axis) for axis in axes]))

        def one(marginal: Grid, status: Code, index: Count) -> tuple[quantiles.TargetCDF, Code]:
            return self._cdf(marginal, marginal.coordinates[0], ChosenTarget(self.space, targets, index), status, True)

        return jax.vmap(one)(marginals, statuses, self._indices(targets))

    def _on_own_grids(self, targets: Targets) -> tuple[quantiles.TargetCDF, Code]:
        def one(index: Count) -> tuple[quantiles.TargetCDF, Code]:
            chosen = ChosenTarget(self.space, targets, index)
            grid, _, status = self._own_grid(targets, index)
            return self._cdf(grid, self._at_nodes(grid, chosen, *targets), chosen, status, False)

        return lax.map(one, self._indices(targets))

    def _cdf(self, grid: Grid, values: Array, chosen: ChosenTarget, status: Code, monotone: bool) -> tuple[Any, Code]:
        unlink = Partial(ChosenTarget.inverse, chosen)
        if getattr(self._rule_for_quantiles, "layout", None) is not Layout.SHEARED:
            cdf, defined = quantiles.cdf_by_cells(grid, values, unlink, monotone)
        elif all(LinkedTarget(self.space, target).covers_line for target in chosen.targets):
            cdf, defined = cdf_by_series(grid, values, unlink, self._series_width)
        else:
            values, bend_back = straightened(grid, values, chosen.covers_line)
            cdf, defined = cdf_by_series(grid, values, Partial(_composed, unlink, bend_back), self._series_width)
        return cdf, first_fault(status, defined)

    def _at_nodes(self, grid: Grid, function: Any, *targets: Target) -> Array:
        values = grid.evaluate(function, sum(target.evaluation_cost(self.space.family) for target in targets))
        return stored(values) if values.ndim > 1 else values

    def _summands(self, targets: Targets, logs: bool) -> "_Summands":
        """The targets, or their logs, at the nodes."""
        grid, _, status = self.grid()

        def values(target: Target, _: Any) -> Array:
            return self._at_nodes(grid, Partial(_log_at if logs else _value_at, self.space, target), target)

        def make() -> _Summands:
            return jax.vmap(_summands, (None, None, 0))(grid, status, self._asked(map_alike(values, targets)))

        return self._of_targets("logs" if logs else "values", targets, make)

    def _from_cdfs(self, question: Callable[..., Answer], targets: Targets, *more: Any) -> Answer:
        """`question(cdf, status, *others)` for each target, with its own entry of each of `more`."""
        batches, parts = self._cdfs(targets), []
        for positions, cdfs, statuses in batches:
            own = more if len(batches) == 1 else jax.tree.map(operator.itemgetter(np.array(positions, np.int32)), more)
            parts.append(jax.vmap(question)(cdfs, statuses, *own))
        return gather_parts(parts, [positions for positions, *_ in batches])

    def estimates(self, targets: Targets, loss: Loss, mle: Answer | None = None) -> Answer:
        """The Bayes estimate of each target. `mle` is the fitted distribution, if the loss needs it."""
        needed = summaries_needed(loss, self.laplace.covariance.dtype)
        values = self._summands(targets, logs=False) if needed & {"values", "cumulant"} else None
        logs = self._summands(targets, logs=True) if "log_values" in needed else None

        def estimate(cdf: Any, status: Any, values: Any, logs: Any, always_finite: Flag, at_mle: Any) -> Answer:
            posterior = _CheckedPosterior(values, logs, cdf, status, always_finite, at_mle)
            posterior.statuses += [] if mle is None else [mle.status]
            value = loss.posterior_rule(posterior)
            return Answer(value, first_fault(*posterior.statuses, status_where(~jnp.isfinite(value), Status.UNDEFINED)))

        at_mle = mle and map_alike(lambda target, _: value_of(target, mle.value), targets)
        each = values, logs, *self._asked((jnp.asarray([target.always_finite for target in targets]), at_mle))
        if needed & _OF_CDF:
            return self._from_cdfs(estimate, targets, *each)
        return jax.vmap(functools.partial(estimate, None, None))(*each)

    def quantiles_at(self, targets: Targets, levels: Float[Array, " levels"]) -> Answer:
        """For each target, the quantile at each level, and one status."""

        def each_level(cdf: quantiles.TargetCDF, status: Code) -> Answer:
            values, codes = lax.map(functools.partial(quantiles.quantile, cdf), levels)
            return Answer(values, first_fault(status, jnp.max(codes)))

        return self._from_cdfs(each_level, targets)

    def intervals(self, targets: Targets, level: Scalar, method: str) -> Answer:
        """The two ends for each target: with "equal" tails, or the shortest interval, "hpd"."""

        def interval(cdf: quantiles.TargetCDF, status: Code) -> Answer:
            ends, found = (shortest_interval if method == "hpd" else quantiles.equal_tailed_interval)(cdf, level)
            return Answer(ends, first_fault(status, found))

        return self._from_cdfs(interval, targets)

    def _marginal(self, index: int) -> tuple[Grid, Code]:
        rule = getattr(self.rule, "for_modes", None) or self._rule_for_quantiles
        return _marginal(self.grid(rule, index), np.int32(index), 0 if needs_axes(self.laplace, rule) else int(index))

    def mode(self, name: str) -> Answer:
        def make() -> Answer:
            marginal, status = self._marginal(self.space.free.index(name))
            value, found = marginal_mode(marginal, self.space.bounds_of(name))
            return Answer(value, first_fault(status, found))

        return self._once(("mode", name), make)

    def pdf(self, name: str, x: Values) -> Answer:
        marginal, status = self._marginal(self.space.free.index(name))
        return Answer(marginal_pdf(marginal, self.space.bounds_of(name), x), status)


def _composed(outer: Callable[[Array], Array], inner: Callable[[Array], Array], x: Array) -> Array:
    return outer(inner(x))


def _marginal(laid: LaidGrid, index: CountLike, axis: int) -> tuple[Grid, Code]:
    marginal, summed = marginalise(laid.grid, index, axis)
    return marginal, first_fault(laid.status, summed)


def ask_about_one(integrator: Integrator, question: str, target: Target, *arguments: Any) -> Answer:
    """One of the questions, for one target and outside a study, where compilation is most of the wait.

    The grids are laid first, by one program that serves every target. A second answers, for any of the parameters.
    """
    laplace, rule = integrator.laplace, integrator.rule
    targets, index = among_parameters(target, integrator.space.free)
    needed = summaries_needed(arguments[0], laplace.covariance.dtype) if question == "estimates" else _OF_CDF
    shared = own = None
    if needed & _OF_CDF and needs_axes(laplace, rule):
        own = integrator._own_grid(targets, index)
    if needed - _OF_CDF or own is None:
        shared = integrator.grid()
    options, numbers = ([a for a in arguments if isinstance(a, str) == text] for text in (True, False))
    return _ask_about_one(question, rule, tuple(options), laplace, shared, own, targets, index, numbers)


@functools.partial(quick_jit, static_argnums=(0, 1, 2))
def _ask_about_one(
    question: str, rule: Rule, options: tuple[str, ...], laplace: LaplaceApproximation, *others: Any
) -> Answer:
    shared, own, targets, index, numbers = others
    answers = getattr(_OnGivenGrids(laplace, rule, shared, own, index), question)(targets, *numbers, *options)
    return Answer(answers.value[0], answers.status[0])


class _OnGivenGrids(Integrator):
    """It answers for only one of the targets, whose grids have been laid already."""

    def __init__(self, laplace: LaplaceApproximation, rule: Rule, shared: Any, own: Any, index: Count) -> None:
        super().__init__(laplace, np.int32(0), rule, {(rule, 0): shared})  # type: ignore[arg-type]
        self._own, self._index = own, index

    def _own_grid(self, targets: Targets, index: CountLike) -> LaidGrid:
        return self._own

    def _indices(self, targets: Targets) -> Array:
        return self._index[None]

    def _asked(self, each: T) -> T:
        return jax.tree.map(lambda array: array[self._index][None], each)


def _value_at(space: ParameterSpace, target: Target, u: Vector) -> Scalar:
    return value_of(target, space.at(u))


def _log_at(space: ParameterSpace, target: Target, u: Vector) -> Scalar:
    return one_number(target, target.log_of_target(space.at(u)))


class _Summands(NamedTuple):
    values: Array  # 0 where they are not finite
    grid: Grid  # without those nodes
    weights: Array  # of that grid, from one `exp` for all targets
    status: Code
    infinite: Flag  # whether the values are +inf on a set that has weight


def _summands(grid: Grid, status: Code, values: Array) -> _Summands:
    known = jnp.isfinite(values)
    infinite = jnp.any((values == np.inf) & (grid.log_weight > (-50 if is_single(values) else -600)))
    restricted, hidden = Grid((), grid.log_weight, (), (), grid.checks).where(known)
    weights = jnp.where(known, jnp.exp(grid.log_weight), 0)
    return _Summands(jnp.where(known, values, 0), restricted, weights, first_fault(status, hidden), infinite)


def _mean(nodes: _Summands, values: Array) -> Answer:
    return nodes.grid.total(nodes.weights * values, Status.NO_MOMENT, signed=True)


def _log_mean_exp(grid: Grid, values: Array) -> Answer:
    return grid.log_mean_exp(values, Status.NO_MOMENT)


def _cumulant(nodes: _Summands, t: ScalarLike) -> Answer:
    values, grid, weights = nodes.values, nodes.grid, nodes.weights
    huge = 1 / jnp.finfo(values.dtype).tiny
    exponents = jnp.clip(t * values, -huge, huge)
    plain, status = _log_mean_exp(grid, exponents)
    # The log of a sum near 1 has lost the digits that dividing by a small t brings forward; expm1 keeps them.
    small = jnp.abs(plain) < 0.1
    near_zero, (top, terms) = jnp.abs(exponents) < SERIES_RANGE, grid.scaled_terms(exponents)
    terms *= jnp.exp(jnp.where(small, top, 0))
    excess = jnp.sum(jnp.where(near_zero, weights * small_expm1(jnp.where(near_zero, exponents, 0)), terms - weights))
    return Answer(jnp.where(small, log1p(jnp.where(small, excess, 0)), plain), status)


class _CheckedPosterior:
    """The `TargetPosterior` that a loss is given. It gathers the status of each integral that the loss asks for."""

    def __init__(self, values: Any, logs: Any, cdf: Any, cdf_status: Code, always_finite: Flag, mle: Any) -> None:
        self._values, self._logs, self._always_finite, self.mle = values, logs, always_finite, mle
        self._cdf, self._cdf_status = cdf, cdf_status
        self.statuses: list[Code] = []

    def _read(self, logs: bool) -> Array:
        self._nodes = self._logs if logs else self._values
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
        self.statuses.append(status_where(self._nodes.infinite & ~self._always_finite, Status.NO_MOMENT))
        return self._record(_mean(self._nodes, values))

    def log_mean_exp(self, values: Array) -> Array:
        return self._record(_log_mean_exp(self._nodes.grid, values))

    def cumulant(self, t: ScalarLike) -> Array:
        self._read(logs=False)
        return self._record(_cumulant(self._nodes, t))

    def quantile(self, q: ScalarLike) -> Array:
        self.statuses.append(self._cdf_status)
        return self._record(quantiles.quantile(self._cdf, jnp.asarray(q, self._cdf.middle.dtype)))

    def minimise(self, loss: Loss) -> Array:
        self.statuses.append(self._cdf_status)
        return self._record(quantiles.least_expected_loss(self._cdf, loss))
