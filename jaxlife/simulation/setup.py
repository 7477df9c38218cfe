"""A study in the form that is compiled, and the numbers that it makes in each replication."""

import functools
import inspect
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlife.backend.tracing import watch
from jaxlife.core.arrays import cast, float_dtype
from jaxlife.core.tree import Labelled, Node, gather_parts, kind_of, map_alike, nodes_in, replace, static
from jaxlife.data.sample import Sample, cast_sample, groups_of
from jaxlife.distributions.base import Distribution
from jaxlife.distributions.methods import refresh_family
from jaxlife.distributions.parameters import example_of, fixed_in, template_of
from jaxlife.inference.bayes.predictive import PREDICTION_METHODS
from jaxlife.inference.fitting.distances import Distance
from jaxlife.inference.fitting.objectives import RESAMPLED
from jaxlife.inference.intervals.ranges import with_range
from jaxlife.losses import Loss, refresh_loss
from jaxlife.models.columns import groups_for
from jaxlife.models.problem import LifetimeProblem, Problem, SchemeProblem
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.random import Stream, stream_key
from jaxlife.priors import Prior, refresh_prior, with_joints_traced
from jaxlife.schemes.base import Draw, Scheme, draw_test, refresh_scheme
from jaxlife.schemes.binomial import are_single_units
from jaxlife.simulation.estimators import Capabilities, Estimator, plain_fits
from jaxlife.simulation.metrics import DrawnTruth, FailedResamples, IntervalMetric, Metric, for_scheme, interval_method
from jaxlife.simulation.replication import Effort, Replication
from jaxlife.simulation.study import Study, capabilities_in, check_truths, other_model, task_of
from jaxlife.targets import FutureFailure, Target, ready_to_compile, value_of


class Quantity(NamedTuple):
    """A number that each estimator gives in each replication: an estimate, or the value of a metric."""

    target: int | None
    metric: int | None


class Series(NamedTuple):
    """A number that is averaged: the "error", its "squared", a "loss", a "metric" as it is, or a "prediction"."""

    quantity: int
    kind: str
    loss: int = 0


class Setup(Node):
    """A study without its labels, which would only get in the way of sharing a compilation."""

    truth: Distribution
    scheme: Scheme
    estimators: tuple[Estimator, ...]
    targets: tuple[Target, ...]
    losses: tuple[Loss, ...]
    metrics: tuple[Any, ...]
    fixed: tuple[str, ...] = static()
    tasks: tuple[int, ...] = static()  # for each target, whether it is of the lifetimes (0) or of the scheme (1)
    # For each task and estimator. Their `work` is the number of the first estimator that does the same.
    capabilities: tuple[tuple[Capabilities | None, ...], ...] = static()
    same_interval: tuple[int, ...] = static()  # for each metric, the first one that is made from the same interval
    fitted: Any = None  # a member without values of what the estimators fit, if that is not the truth's family
    true_targets: tuple[Target, ...] | None = None  # and then, the targets in the form that the truth reads

    @classmethod
    def of(cls, study: Study, dtype: Any, with_metrics: bool = True) -> "Setup":
        study = study if with_metrics else replace(study, metrics=Labelled())
        setup = cls.unchecked(study, dtype).ready_to_compile()
        check_truths(study, setup.truth, setup.targets_of_truth)
        measured = itertools.product(range(len(study.metrics)), range(len(study.estimators)))
        if any(setup.interval_method(metric, estimator) == "wald" for metric, estimator in measured):
            member = setup.truth if setup.fitted is None else _typical_member(setup.template, dtype)
            ranged = (
                t if isinstance(t, FutureFailure) else with_range(t, setup.template, member) for t in setup.targets
            )
            setup = replace(setup, targets=tuple(ranged))
        return setup

    @classmethod
    def unchecked(cls, study: Study, dtype: Any) -> "Setup":
        """Enough to read a study's results. It evaluates nothing, and so needs no device."""
        metrics = tuple(for_scheme(metric, study.scheme) for metric in study.metrics.values())
        try:
            parts = [tuple(part.values()) for part in (study.estimators, study.targets, study.losses)]
            truth, scheme, estimators, targets, losses = cast((study.truth, study.scheme, *parts), dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"a field of this study's objects is not a number ({error}); annotate such a field as str, int, "
                "bool or Callable, which makes it part of the structure."
            ) from None
        model = other_model(study)
        setup = cls(
            truth=truth,
            scheme=scheme,
            estimators=estimators,
            targets=targets,
            losses=losses,
            metrics=cast(metrics, dtype),
            fixed=study.fixed,
            tasks=tuple(task_of(study, target) for target in targets),
            capabilities=tuple(map(_numbered, capabilities_in(study))),
            same_interval=tuple(next(i for i, m in enumerate(metrics) if _same_interval(m, one)) for one in metrics),
            fitted=None if model is None else template_of(model, {}),
            true_targets=None if model is None else targets,
        )
        return setup._with_own_metrics()

    def _with_own_metrics(self) -> "Setup":
        """They come after the user's."""
        resamples = any(self.resampled(estimator) for estimator in range(len(self.estimators)))
        own: list[Metric] = [DrawnTruth()] * bool(self.futures) + [FailedResamples()] * resamples  # type: ignore[operator]
        return replace(self, metrics=(*self.metrics, *own))

    def ready_to_compile(self) -> "Setup":
        """Make sure that no compiled program holds an earlier meaning of any part's code."""
        refresh_scheme(self.scheme, self.truth)
        for part in {kind_of(part): part for part in nodes_in((self.estimators, self.losses, self.targets))}.values():
            if isinstance(part, Prior):
                refresh_prior(part, self.dtype)
            if isinstance(part, Loss):
                refresh_loss(part, self.dtype)
            if isinstance(part, Distance):
                self._check_distance(part)
        estimators = with_joints_traced(self.estimators, self.dtype)
        for estimator in estimators:
            key = jax.eval_shape(jax.random.key, 0)
            watch(plain_fits(estimator), estimator, self.template, self.truth, self.scheme, key, call=_fit_one_draw)
        refresh_family(self.family, self.dtype)
        targets = tuple(ready_to_compile(target, self.family, self.dtype) for target in self.targets)
        of_truth = self.true_targets and tuple(
            ready_to_compile(t, type(self.truth), self.dtype) for t in self.true_targets
        )
        return replace(self, estimators=estimators, targets=targets, true_targets=of_truth)

    def _check_distance(self, distance: Distance) -> None:
        def draw() -> tuple[Sample, Any]:
            sample = self.scheme.weighted_draw(jax.random.key(0), self.truth).sample
            return sample, groups_of(sample)

        (sample, groups), plan = jax.eval_shape(draw), self.scheme.standard_plan()
        distance.check(groups, censored=groups.censored is not None and not (plan is not None and plan.is_complete))
        distance.refresh(example_of(self.family, self.dtype), sample)

    def draw(self, key: Array, truth: Distribution | None = None) -> Draw:
        sample, log_weight = draw_test(self.scheme, key, self.truth if truth is None else truth)
        return Draw(cast_sample(sample, self.dtype), log_weight)

    def replication(self, task: int, sample: Sample, key: Array, effort: Effort, start: Any = None) -> Replication:
        problem: Problem
        if task:
            problem = SchemeProblem.of(type(self.truth_of(task)), sample)
        else:
            own_quantiles = self.fitted is None and self.scheme.standard_plan() is not None
            groups = replace(groups_for(self.family, sample), without_outliers=own_quantiles)
            if (rows := groups.censored) and are_single_units(self.scheme, rows):  # known counts shorten a likelihood
                groups = replace(groups, censored=rows._replace(counts=np.ones(rows.counts.shape, groups.dtype)))
            problem = LifetimeProblem(self.template, groups.vectorised() if effort.pad else groups)
        return Replication(
            self.template, sample, stream_key(key, Stream.ESTIMATORS), problem, effort, self.names, start
        )

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.truth)[0].dtype

    @property
    def family(self) -> Any:
        """What the estimators fit."""
        return type(self.fitted or self.truth)

    @property
    def targets_of_truth(self) -> tuple[Target, ...]:
        return self.true_targets or self.targets

    @property
    def template(self) -> Distribution:
        return template_of(self.family, {name: self.truth.params[name] for name in self.fixed})

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters that are fitted and of the scheme."""
        return tuple(name for part in (self.template, self.scheme.own_parameters()) if part for name in part.params)

    @property
    def quantities(self) -> list[Quantity]:
        targets = range(len(self.targets))
        found = [Quantity(target, None) for target in targets]
        for index, metric in enumerate(self.metrics):
            of_each = self.futures if isinstance(metric, DrawnTruth) else [None]
            found += [Quantity(t, index) for t in (targets if isinstance(metric, IntervalMetric) else of_each)]
        return found

    @property
    def futures(self) -> list[int]:
        """The targets that are future failures."""
        return [index for index, target in enumerate(self.targets) if isinstance(target, FutureFailure)]

    @property
    def series(self) -> list[Series]:
        found = []
        for index, quantity in enumerate(self.quantities):
            if quantity.metric is None:
                found += [Series(index, "error"), Series(index, "squared")]
                found += [Series(index, "loss", loss) for loss in range(len(self.losses))]
            else:
                found.append(
                    Series(index, "prediction" if isinstance(self.metrics[quantity.metric], DrawnTruth) else "metric")
                )
        return found

    def task(self, quantity: Quantity) -> int:
        return 0 if quantity.target is None else self.tasks[quantity.target]

    def applies(self, quantity: Quantity, estimator: int) -> bool:
        """Whether an estimator has this quantity at all."""
        able = self.capabilities[self.task(quantity)][estimator]
        metric = None if quantity.metric is None else self.metrics[quantity.metric]
        if isinstance(metric, FailedResamples):
            return bool(self.resampled(estimator))
        if able is None or not isinstance(metric, IntervalMetric):
            return able is not None
        methods = PREDICTION_METHODS if quantity.target in self.futures else able.interval_methods
        return interval_method(metric, methods) is not None

    def resampled(self, estimator: int) -> list[IntervalMetric]:
        """The metrics for which an estimator is bootstrapped."""
        if self.tasks.count(0) == len(self.futures):
            return []
        return [one for index, one in enumerate(self.metrics) if self.interval_method(index, estimator) in RESAMPLED]

    def is_resampled(self, quantity: Quantity) -> bool:
        """Whether it comes from the pass of the bootstrap."""
        metric = None if quantity.metric is None else self.metrics[quantity.metric]
        return isinstance(metric, FailedResamples) or getattr(metric, "method", None) in RESAMPLED

    def interval_method(self, metric: int, estimator: int) -> str | None:
        """The kind of interval that a metric measures for targets of the lifetimes, if any."""
        able, chosen = self.capabilities[0][estimator], self.metrics[metric]
        return interval_method(chosen, able.interval_methods) if able and isinstance(chosen, IntervalMetric) else None

    def truth_of(self, task: int) -> Any:
        return self.scheme.own_parameters() if task else self.truth

    def true_values(self) -> Float[Array, " targets"]:
        """Zero for a future failure, whose truth is in each replication's record."""
        parts, positions = [], []
        for task in set(self.tasks):
            positions.append([index for index, its_task in enumerate(self.tasks) if its_task == task])
            truth, targets = self.truth_of(task), [self.targets_of_truth[index] for index in positions[-1]]
            parts.append(map_alike(functools.partial(_true_value, truth), targets))
        return gather_parts(parts, positions)

    def grids(self) -> list[tuple[int, ...]]:
        """For each quadrature in the study, its number of nodes at each level."""
        return [able.grid_nodes for task in self.capabilities for able in task if able and able.grid_nodes]

    def draws(self) -> int:
        """The most draws that any sampled posterior keeps."""
        return max((able.draws for able in self.capabilities[0] if able), default=0)

    def is_refinable(self, estimator: int) -> bool:
        """Whether an estimator uses the default quadrature, which has finer levels."""
        return any((able := task[estimator]) and len(able.grid_nodes) > 1 for task in self.capabilities)


def _typical_member(template: Any, dtype: Any) -> Any:
    space = ParameterSpace.of(template, dtype)
    return space.at((cast(0, dtype),) * len(space.free))


def _true_value(truth: Any, target: Target, _: Any) -> Array:
    return jnp.zeros((), float_dtype(truth)) if isinstance(target, FutureFailure) else value_of(target, truth)


def _numbered(capabilities: Sequence[Capabilities | None]) -> tuple[Capabilities | None, ...]:
    works = [object() if able is None or able.work is None else able.work for able in capabilities]
    return tuple(able and able._replace(work=works.index(work)) for able, work in zip(capabilities, works, strict=True))


def _same_interval(first: Metric, second: Metric) -> bool:
    if isinstance(first, IntervalMetric) and isinstance(second, IntervalMetric):
        return (first.method, first.replications) == (second.method, second.replications) and bool(
            first.level == second.level
        )
    return first is second


def _fit_one_draw(
    fit: Any, estimator: Estimator, template: Any, truth: Distribution, scheme: Scheme, key: Array
) -> Any:
    arguments = type(template), draw_test(scheme, key, truth).sample, fixed_in(template), key
    return fit(estimator, *arguments[: len(inspect.signature(fit).parameters) - 1])
