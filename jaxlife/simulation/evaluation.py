"""The path of one replication: a key, a sample, each estimator's answers, and their scores."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int32

from jaxlife.data.sample import Sample, groups_of
from jaxlife.distributions.base import Distribution
from jaxlife.models.problem import LifetimeProblem, SchemeProblem
from jaxlife.numerics.arrays import Count, cast, stack
from jaxlife.numerics.status import Answer, Status, first_fault, status_where
from jaxlife.numerics.tree import gather_parts, map_alike, replace
from jaxlife.numerics.xla import stored
from jaxlife.schemes.base import Draw
from jaxlife.simulation.estimates import Estimates
from jaxlife.simulation.metrics import IntervalMetric, interval_method
from jaxlife.simulation.replication import Effort, Replication, estimator_key
from jaxlife.simulation.setup import Setup
from jaxlife.targets import value_of


class Evaluation(NamedTuple):
    values: Float[Array, "quantities estimators"]
    statuses: Int32[Array, "quantities estimators"]
    steps: Count  # of the longest search


class Scores(NamedTuple):
    values: Float[Array, "series estimators ..."]
    exist: Bool[Array, "series estimators ..."]


def draw(setup: Setup, key: Array, truth: Distribution | None = None) -> Draw:
    sample, log_weight = setup.scheme.weighted_draw(key, setup.truth if truth is None else truth)
    return Draw(cast(sample, setup.dtype), log_weight)


def evaluate(setup: Setup, sample: Sample, key: Array, effort: Effort, pad: bool, chosen: Sequence[int]) -> Evaluation:
    """Apply the `chosen` estimators to the sample of the replication that has this key.

    `pad` lengthens the rows to suit a CPU. Each search, posterior and interval is traced once, and so is each group of
    targets, or of estimators, that differ only in their numbers.
    """
    groups = replace(groups_of(sample), without_outliers=setup.scheme.standard_plan() is not None)
    groups = groups.vectorised() if pad else groups
    parts, positions, steps = [], [], [jnp.zeros((), np.int32)]
    for task, capabilities in enumerate(setup.capabilities):
        if not (rows := [row for row, quantity in enumerate(setup.quantities) if setup.task(quantity) == task]):
            continue
        problem = (
            SchemeProblem.of(type(setup.truth_of(task)), sample) if task else LifetimeProblem(setup.template, groups)
        )
        teams: dict[Any, list[int]] = {}
        for index in chosen:
            teams.setdefault((able := capabilities[index]) and able.work, []).append(index)
        answers = []
        for work, team in teams.items():
            if work is None:
                answers.append(_nothing((len(team), len(rows)), setup.dtype))
                continue
            replication = Replication(setup.template, sample, estimator_key(key), problem, effort, setup.names)
            answers.append(_evaluate_team(setup, task, team, replication))
            steps += replication.steps
        by_estimator = gather_parts(answers, list(teams.values()))
        parts.append(Answer(by_estimator.value.T, by_estimator.status.T))
        positions.append(rows)
    return Evaluation(*gather_parts(parts, positions), functools.reduce(jnp.maximum, steps))


def _evaluate_team(setup: Setup, task: int, team: list[int], replication: Replication) -> Answer:
    """A row of the task's quantities for each of some estimators that share their work."""
    targets = tuple(target for target, its_task in zip(setup.targets, setup.tasks, strict=True) if its_task == task)
    estimators, able = [setup.estimators[index] for index in team], setup.capabilities[task][team[0]]
    leader = estimators[0].study_estimates(replication)  # the shared work, which `vmap` must not batch

    def each(question: Callable[[Estimates], Answer]) -> Answer:
        if len(team) == 1:
            return stack([question(leader)])
        return map_alike(lambda estimator, _: question(estimator.study_estimates(replication)), estimators)

    @functools.cache
    def intervals(metric: int, method: str) -> Answer:
        return leader.intervals(targets, setup.metrics[metric].level, method)

    def of_intervals(index: int) -> Answer:
        shape, metric = (len(team), len(targets)), setup.metrics[index]
        if (method := interval_method(metric, able and able.interval_methods)) is None:
            return _nothing(shape, setup.dtype)
        ends, statuses = intervals(setup.same_interval[index], method)
        truths = map_alike(lambda target, _: value_of(target, setup.truth_of(task)), targets)
        return Answer(*(jnp.broadcast_to(part, shape) for part in (metric(ends[:, 0], ends[:, 1], truths), statuses)))

    def of_fit(metric: Any, estimates: Estimates) -> Answer:
        dist, status = estimates.fitted()
        return stack([Answer(metric(dist, replication.problem.groups), status)])  # type: ignore[attr-defined]

    columns = []
    if targets:
        values, statuses = stored(each(lambda estimates: estimates.estimates(targets)))
        columns.append(Answer(values, first_fault(statuses, status_where(~jnp.isfinite(values), Status.UNDEFINED))))
    for index, metric in enumerate(setup.metrics):
        if isinstance(metric, IntervalMetric):
            columns += [of_intervals(index)] if targets else []
        elif task == 0:
            columns.append(each(functools.partial(of_fit, metric)))
    values = jnp.concatenate([column.value for column in columns], axis=1, dtype=setup.dtype)
    statuses = jnp.concatenate([column.status for column in columns], axis=1, dtype=np.int32)
    return Answer(values, first_fault(statuses, status_where(jnp.isnan(values), Status.UNDEFINED)))


def _nothing(shape: tuple[int, ...], dtype: np.dtype) -> Answer:
    return Answer(jnp.zeros(shape, dtype), jnp.full(shape, Status.UNDEFINED.value, np.int32))


def score(setup: Setup, values: Float[Array, "quantities estimators ..."], statuses: Array) -> Scores:
    """The series of each target, and then the metrics."""
    count, truths = len(setup.targets), setup.true_values()
    estimates, truths = values[:count], truths.reshape(count, *(1,) * (values.ndim - 1))
    errors = estimates - truths
    kinds = [jnp.stack([errors, errors**2])]
    if setup.losses:
        losses = map_alike(lambda loss, _: jnp.vectorize(loss.__call__)(estimates, truths), setup.losses)
        kinds.append(stored(losses.astype(values.dtype)))
    of_targets = jnp.swapaxes(jnp.concatenate(kinds), 0, 1).reshape(-1, *values.shape[1:])
    scores = jnp.concatenate([of_targets, values[count:]])
    ok = jnp.concatenate([jnp.repeat(statuses[:count], 2 + len(setup.losses), axis=0), statuses[count:]]) == 0
    return Scores(scores, ok & ~jnp.isnan(scores))
