"""A study in the form that is compiled, and the numbers that it makes in each replication."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.parameters import fixed_in, template_of
from jaxlife.inference.intervals.ranges import with_range
from jaxlife.losses import Loss, refresh_loss
from jaxlife.numerics.arrays import cast
from jaxlife.numerics.tracing import watch
from jaxlife.numerics.tree import Labelled, Node, gather_parts, kind_of, map_alike, nodes_in, replace, static
from jaxlife.priors import Prior, refresh_prior
from jaxlife.schemes.base import Scheme, refresh_scheme
from jaxlife.simulation.estimators import Capabilities, Estimator, plain_fits
from jaxlife.simulation.metrics import IntervalMetric, Metric, for_scheme, interval_method
from jaxlife.simulation.study import Study, capabilities_in, check_truths, task_of
from jaxlife.targets import Target, ready_to_compile, value_of


class Quantity(NamedTuple):
    """A number that each estimator gives in each replication: an estimate, or the value of a metric."""

    target: int | None
    metric: int | None


class Series(NamedTuple):
    """A number that is averaged: the "error", the "squared" error, a "loss", or a "metric" as it is."""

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

    @classmethod
    def of(cls, study: Study, dtype: Any, with_metrics: bool = True) -> "Setup":
        study = study if with_metrics else replace(study, metrics=Labelled())
        metrics = tuple(for_scheme(metric, study.scheme) for metric in study.metrics.values())
        try:
            parts = [tuple(part.values()) for part in (study.estimators, study.targets, study.losses)]
            truth, scheme, estimators, targets, losses = cast((study.truth, study.scheme, *parts), dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"a field of this study's objects is not a number ({error}); annotate such a field as str, int, "
                "bool or Callable, which makes it part of the structure."
            ) from None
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
        )
        setup = setup.ready_to_compile()
        check_truths(study, setup.truth, setup.targets)
        if any(setup.interval_method(m, e) == "wald" for m in range(len(metrics)) for e in range(len(estimators))):
            setup = replace(setup, targets=tuple(with_range(t, setup.template, truth) for t in setup.targets))
        return setup

    def ready_to_compile(self) -> "Setup":
        """Make sure that no compiled program holds an earlier meaning of any part's code."""
        refresh_scheme(self.scheme, self.truth)
        for part in {kind_of(part): part for part in nodes_in((self.estimators, self.losses))}.values():
            if isinstance(part, Prior):
                refresh_prior(part, self.dtype)
            if isinstance(part, Loss):
                refresh_loss(part, self.dtype)
        for estimator in self.estimators:
            key = jax.eval_shape(jax.random.key, 0)
            watch(plain_fits(estimator), estimator, self.template, self.truth, self.scheme, key, call=_fit_one_draw)
        return replace(self, targets=tuple(ready_to_compile(t, type(self.truth), self.dtype) for t in self.targets))

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.truth)[0].dtype

    @property
    def template(self) -> Distribution:
        return template_of(type(self.truth), {name: self.truth.params[name] for name in self.fixed})

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters of the truth and of the scheme."""
        return tuple(name for part in (self.truth, self.scheme.own_parameters()) if part for name in part.params)

    @property
    def quantities(self) -> list[Quantity]:
        targets = range(len(self.targets))
        found = [Quantity(target, None) for target in targets]
        for index, metric in enumerate(self.metrics):
            found += [Quantity(t, index) for t in (targets if isinstance(metric, IntervalMetric) else [None])]
        return found

    @property
    def series(self) -> list[Series]:
        found = []
        for index, quantity in enumerate(self.quantities):
            if quantity.metric is None:
                found += [Series(index, "error"), Series(index, "squared")]
                found += [Series(index, "loss", loss) for loss in range(len(self.losses))]
            else:
                found.append(Series(index, "metric"))
        return found

    def task(self, quantity: Quantity) -> int:
        return 0 if quantity.target is None else self.tasks[quantity.target]

    def applies(self, quantity: Quantity, estimator: int) -> bool:
        """Whether an estimator has this quantity at all."""
        able = self.capabilities[self.task(quantity)][estimator]
        if able is None or quantity.target is None or quantity.metric is None:
            return able is not None
        return interval_method(self.metrics[quantity.metric], able.interval_methods) is not None

    def interval_method(self, metric: int, estimator: int) -> str | None:
        """The kind of interval that a metric measures for targets of the lifetimes, if any."""
        able, chosen = self.capabilities[0][estimator], self.metrics[metric]
        return interval_method(chosen, able.interval_methods) if able and isinstance(chosen, IntervalMetric) else None

    def truth_of(self, task: int) -> Any:
        return self.scheme.own_parameters() if task else self.truth

    def true_values(self) -> Float[Array, " targets"]:
        parts, positions = [], []
        for task in set(self.tasks):
            positions.append([index for index, its_task in enumerate(self.tasks) if its_task == task])
            truth, targets = self.truth_of(task), [self.targets[index] for index in positions[-1]]
            parts.append(map_alike(lambda target, _: value_of(target, truth), targets))  # noqa: B023
        return gather_parts(parts, positions)

    def grids(self) -> list[tuple[int, ...]]:
        """For each quadrature in the study, its number of nodes at each level."""
        return [able.grid_nodes for task in self.capabilities for able in task if able and able.grid_nodes]

    def is_refinable(self, estimator: int) -> bool:
        """Whether an estimator uses the default quadrature, which has finer levels."""
        return any((able := task[estimator]) and len(able.grid_nodes) > 1 for task in self.capabilities)


def _numbered(capabilities: Sequence[Capabilities | None]) -> tuple[Capabilities | None, ...]:
    works = [object() if able is None or able.work is None else able.work for able in capabilities]
    return tuple(able and able._replace(work=works.index(work)) for able, work in zip(capabilities, works, strict=True))


def _same_interval(first: Metric, second: Metric) -> bool:
    if isinstance(first, IntervalMetric) and isinstance(second, IntervalMetric):
        return first.method == second.method and bool(first.level == second.level)
    return first is second


def _fit_one_draw(
    fit: Any, estimator: Estimator, template: Any, truth: Distribution, scheme: Scheme, key: Array
) -> Any:
    arguments = type(truth), scheme.weighted_draw(key, truth).sample, fixed_in(template), key
    return fit(estimator, *arguments[: len(inspect.signature(fit).parameters) - 1])
