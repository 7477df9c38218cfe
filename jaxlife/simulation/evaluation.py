"""The path of one replication: a key, a sample, each estimator's answers, and their scores."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxlife.data.sample import Sample, groups_of
from jaxlife.distributions.base import Distribution
from jaxlife.models.problem import LifetimeProblem, SchemeProblem
from jaxlife.numerics.arrays import Count, Scalar, cast
from jaxlife.numerics.status import Answer, Code, Status, first_fault, status_where
from jaxlife.numerics.tree import replace
from jaxlife.schemes.base import Draw
from jaxlife.simulation.estimates import Estimates
from jaxlife.simulation.metrics import interval_method
from jaxlife.simulation.replication import Effort, Replication, estimator_key
from jaxlife.simulation.setup import Quantity, Setup


class Evaluation(NamedTuple):
    """A value and a status for each quantity and estimator, in that order."""

    values: list[Scalar]
    statuses: list[Code]
    steps: Count  # of the longest search


class Scores(NamedTuple):
    values: Float[Array, "series estimators ..."]
    exist: Bool[Array, "series estimators ..."]


def draw(setup: Setup, key: Array, truth: Distribution | None = None) -> Draw:
    sample, log_weight = setup.scheme.weighted_draw(key, setup.truth if truth is None else truth)
    return Draw(cast(sample, setup.dtype), log_weight)


def evaluate(
    setup: Setup, sample: Sample, key: Array, effort: Effort, pad: bool, only_refinable: bool = False
) -> Evaluation:
    """Apply every estimator to the sample of the replication that has this key. `pad` lengthens the rows for a CPU."""
    groups = replace(groups_of(sample), without_outliers=setup.scheme.standard_plan() is not None)
    groups = groups.vectorised() if pad else groups
    truths, own_key = setup.true_values() if setup.metrics else [], estimator_key(key)
    replications: dict[Any, Replication] = {}

    @functools.cache
    def estimates(task: int, estimator: int, work: int) -> Estimates:
        if (task, work) not in replications:
            family = type(setup.truth_of(task))
            problem = SchemeProblem.of(family, sample) if task else LifetimeProblem(setup.template, groups)
            replications[task, work] = Replication(setup.template, sample, own_key, problem, effort, setup.names)
        return setup.estimators[estimator].study_estimates(replications[task, work])

    @functools.cache
    def interval(task: int, work: int, target: int, metric: int, method: str) -> Answer:
        return estimates(task, work, work).interval(setup.targets[target], setup.metrics[metric].level, method)

    def answer(quantity: Quantity, estimator: int) -> Answer:
        (target, metric), task = quantity, setup.task(quantity)
        able: Any = setup.capabilities[task][estimator]
        if not setup.applies(quantity, estimator) or (only_refinable and len(able.grid_nodes) < 2):
            return Answer(jnp.zeros((), setup.dtype), status_where(True, Status.UNDEFINED))
        if metric is None:
            value, status = estimates(task, estimator, able.work).estimate(setup.targets[target])  # type: ignore[index]
            return Answer(value, first_fault(status, status_where(~jnp.isfinite(value), Status.UNDEFINED)))
        if target is None:
            dist, status = estimates(task, estimator, able.work).fitted()
            value = setup.metrics[metric](dist, groups)
        else:
            method = interval_method(setup.metrics[metric], able.interval_methods)
            ends, status = interval(task, able.work, target, setup.same_interval[metric], method)
            value = setup.metrics[metric](ends[0], ends[1], truths[target])
        return Answer(value, first_fault(status, status_where(jnp.isnan(value), Status.UNDEFINED)))

    answers = [answer(quantity, index) for quantity in setup.quantities for index in range(len(setup.estimators))]
    searches = (steps for replication in replications.values() for steps in replication.steps)
    return Evaluation(
        values=[value.astype(setup.dtype) for value, _ in answers],
        statuses=[status.astype(np.int32) for _, status in answers],
        steps=functools.reduce(jnp.maximum, searches, jnp.zeros((), np.int32)),
    )


def score(setup: Setup, values: Array, codes: Array) -> Scores:
    """Each series, from values and statuses as `evaluate` orders them along the first axis."""
    values, codes = (part.reshape(-1, len(setup.estimators), *part.shape[1:]) for part in (values, codes))
    truths, quantities = setup.true_values(), setup.quantities
    scores, exist = [], []
    for series in setup.series:
        value, target = values[series.quantity], quantities[series.quantity].target
        if series.kind == "loss":
            loss, truth = setup.losses[series.loss], truths[target]  # type: ignore[index]
            value = jnp.vectorize(loss.__call__)(value, truth).astype(value.dtype)
        elif series.kind != "metric":
            value = value - truths[target]  # type: ignore[index]
        scores.append(value**2 if series.kind == "squared" else value)
        exist.append((codes[series.quantity] == 0) & ~jnp.isnan(value))
    return Scores(jnp.stack(scores), jnp.stack(exist))
