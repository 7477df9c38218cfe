"""The answers of a team: the estimators that share one search or posterior on a replication."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.backend.xla import stored
from jaxlife.core.arrays import Count, Scalar, Values, stack
from jaxlife.core.lazy import lazy
from jaxlife.core.status import Answer, Status, first_fault, status_where
from jaxlife.core.tree import gather_parts, map_alike
from jaxlife.data.sample import Sample, end_of_test
from jaxlife.distributions.base import Distribution
from jaxlife.inference.bayes.predictive import PREDICTION_METHODS
from jaxlife.inference.fitting.objectives import RESAMPLED
from jaxlife.numerics.random import Stream, stream_key
from jaxlife.simulation.bootstrap import Bootstrap
from jaxlife.simulation.estimates import Estimates
from jaxlife.simulation.estimators import Capabilities, Estimator
from jaxlife.simulation.metrics import DrawnTruth, FailedResamples, IntervalMetric, interval_method
from jaxlife.simulation.replication import Effort, Replication
from jaxlife.simulation.setup import Setup
from jaxlife.targets import FutureFailure, Target, value_of
from jaxlife.targets.future import draw_future

_RESAMPLE_STEPS = 100  # a resample starts at its truth, and a block of them waits for its slowest


def evaluate_team(
    setup: Setup,
    task: int,
    able: Capabilities,
    sample: Sample,
    key: Array,
    effort: Effort,
    team: list[Estimator],
    _: Any,
) -> tuple[Answer, Count]:
    """A row of the task's quantities for each estimator of a team, and the length of their longest search."""
    work = _Team(setup, task, able, setup.replication(task, sample, key, effort), key, team)
    columns = [work.point_estimates()] if work.size else []
    for index, metric in enumerate(setup.metrics):
        if isinstance(metric, IntervalMetric):
            columns += [work.of_intervals(index)] if work.size else []
        elif task == 0:
            columns.append(work.of_fit(metric))
    values = jnp.concatenate([column.value for column in columns], axis=1, dtype=setup.dtype)
    statuses = jnp.concatenate([column.status for column in columns], axis=1, dtype=np.int32)
    remarks = status_where(jnp.isnan(values), Status.UNDEFINED, status_where(work.leader.local, Status.LOCAL))
    answer = Answer(values, first_fault(statuses, remarks))
    return answer, functools.reduce(jnp.maximum, work.replication.steps, jnp.zeros((), np.int32))


class _Team:
    """Estimators that share their work on one replication. Each answer has a row for each of them."""

    def __init__(
        self,
        setup: Setup,
        task: int,
        able: Capabilities,
        replication: Replication,
        key: Array,
        members: list[Estimator],
    ) -> None:
        self._setup, self._task, self._able, self._key = setup, task, able, key
        self.replication, self._members = replication, members
        self.leader = members[0].study_estimates(replication)  # the shared work, which `vmap` must not batch
        targets, of_truth = (
            [target for target, its_task in zip(every, setup.tasks, strict=True) if its_task == task]
            for every in (setup.targets, setup.targets_of_truth)
        )
        self._futures, self._targets = _futures_and_others(targets)
        self._true_futures, self._true_targets = _futures_and_others(of_truth)
        self._order = [np.argsort([isinstance(target, FutureFailure) for target in targets], kind="stable").tolist()]
        self.size, self._resampling = len(targets), bool(replication.effort.resamples)
        self._intervals = functools.cache(self._intervals_of)

    def _each(self, question: Callable[[Estimates], Answer]) -> Answer:
        if len(self._members) == 1:
            return stack([question(self.leader)])
        return map_alike(lambda estimator, _: question(estimator.study_estimates(self.replication)), self._members)

    def _shared(self, row: Answer) -> Answer:
        return Answer(*(jnp.broadcast_to(part, (len(self._members), row.value.size)) for part in row))

    def _in_order(self, of_targets: Callable[[], Answer], of_futures: Callable[[], Answer]) -> Answer:
        parts = [make() for make, wanted in ((of_targets, self._targets), (of_futures, self._futures)) if wanted]
        return gather_parts(parts, self._order)

    @lazy
    def _end(self) -> Scalar:
        return jnp.asarray(end_of_test(self.replication.sample))

    @lazy
    def _drawn_truths(self) -> Values:
        key = stream_key(self._key, Stream.FUTURE)
        return map_alike(lambda future, _: draw_future(future, key, self._setup.truth, self._end), self._true_futures)

    def point_estimates(self) -> Answer:
        if self._resampling:
            return nothing((len(self._members), self.size), self._setup.dtype)

        def of_one(found: Estimates) -> Answer:
            return self._in_order(
                lambda: found.estimates(self._targets), lambda: found.predictions(self._futures, self._end)
            )

        values, statuses = stored(self._each(of_one))
        return Answer(values, first_fault(statuses, status_where(~jnp.isfinite(values), Status.UNDEFINED)))

    def of_intervals(self, index: int) -> Answer:
        setup, metric = self._setup, self._setup.metrics[index]

        def measured(of_futures: bool) -> Answer:
            method = interval_method(metric, PREDICTION_METHODS if of_futures else self._able.interval_methods)
            if method is None or (method in RESAMPLED) != self._resampling:
                return nothing((len(self._futures if of_futures else self._targets),), setup.dtype)
            ends, statuses = self._intervals(setup.same_interval[index], method, of_futures)
            truth = setup.truth_of(self._task)
            truths = (
                self._drawn_truths if of_futures else map_alike(lambda t, _: value_of(t, truth), self._true_targets)
            )
            return Answer(metric(ends[:, 0], ends[:, 1], truths), statuses)

        return self._shared(self._in_order(lambda: measured(False), lambda: measured(True)))

    def _intervals_of(self, index: int, method: str, of_futures: bool) -> Answer:
        metric = self._setup.metrics[index]
        if of_futures:
            return self.leader.prediction_intervals(self._futures, self._end, metric.level, method)
        if method in RESAMPLED:
            return self._bootstrap.intervals(metric.level, method, metric.replications)
        return self.leader.intervals(self._targets, metric.level, method)

    @lazy
    def _bootstrap(self) -> Bootstrap:
        setup, effort = self._setup, Effort(_RESAMPLE_STEPS, 0, self.replication.effort.pad)
        metrics = [one for one in setup.metrics if isinstance(one, IntervalMetric)]
        metrics = [one for one in metrics if interval_method(one, self._able.interval_methods) in RESAMPLED]

        def refit(key: Array, dist: Distribution) -> Estimates:
            start = dist if type(dist) is setup.family else None
            resample = setup.replication(0, setup.draw(key, dist).sample, key, effort, start)
            return self._members[0].study_estimates(resample)

        count, studentise = max(one.replications for one in metrics), any(one.method == "bootstrap" for one in metrics)
        block = self.replication.effort.resamples
        return Bootstrap(self.leader, refit, self._key, setup.template, self._targets, count, studentise, block)

    def of_fit(self, metric: Any) -> Answer:
        """The metrics that are not of intervals."""
        if isinstance(metric, DrawnTruth):
            return self._shared(Answer(self._drawn_truths, jnp.zeros((), np.int32)))
        if isinstance(metric, FailedResamples) != self._resampling:
            return nothing((len(self._members), 1), self._setup.dtype)
        if self._resampling:
            return self._shared(self._bootstrap.failures())

        def of_one(estimates: Estimates) -> Answer:
            dist, status = estimates.fitted()
            return stack([Answer(metric(dist, self.replication.problem.groups), status)])  # type: ignore[attr-defined]

        return self._each(of_one)


def _futures_and_others(targets: list[Target]) -> tuple[list[FutureFailure], tuple[Target, ...]]:
    futures = [target for target in targets if isinstance(target, FutureFailure)]
    return futures, tuple(target for target in targets if not isinstance(target, FutureFailure))


def nothing(shape: tuple[int, ...], dtype: np.dtype) -> Answer:
    return Answer(jnp.zeros(shape, dtype), jnp.full(shape, Status.UNDEFINED.value, np.int32))
