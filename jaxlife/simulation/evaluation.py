"""Each estimator's answers on one replication, and their scores."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int32

from jaxlife.backend.xla import stored
from jaxlife.core.arrays import Count
from jaxlife.core.status import Answer, is_answer
from jaxlife.core.tree import gather_parts, kind_of, map_alike
from jaxlife.data.sample import Sample
from jaxlife.losses import Balanced, Loss
from jaxlife.simulation.estimates import Estimates, Solution, SolutionEstimates
from jaxlife.simulation.replication import Effort, Replication
from jaxlife.simulation.setup import Setup
from jaxlife.simulation.study import position_of_mle
from jaxlife.simulation.team import evaluate_team, nothing


class Evaluation(NamedTuple):
    values: Float[Array, "quantities estimators"]
    statuses: Int32[Array, "quantities estimators"]
    steps: Count  # of the longest search


class Scores(NamedTuple):
    values: Float[Array, "series estimators ..."]
    exist: Bool[Array, "series estimators ..."]


def evaluate(setup: Setup, sample: Sample, key: Array, effort: Effort, chosen: Sequence[int]) -> Evaluation:
    """Apply the `chosen` estimators to the sample of the replication that has this key.

    Each search, posterior and interval is traced once, and so is each group of targets, or of estimators, that
    differ only in their numbers.
    """
    parts, positions, steps = [], [], [jnp.zeros((), np.int32)]
    for task, capabilities in enumerate(setup.capabilities):
        if not (rows := [row for row, quantity in enumerate(setup.quantities) if setup.task(quantity) == task]):
            continue
        answers, members = [], []
        solvers = [] if effort.resamples else _solvers(setup, task, chosen)
        if solvers:
            answer, longest = _evaluate_solvers(setup, sample, key, effort, solvers)
            answers, members, steps = [answer], [solvers], [*steps, longest]
        for teams in _alike_teams(setup, task, [index for index in chosen if index not in solvers]):
            members.append([index for team in teams for index in team])
            if (able := capabilities[teams[0][0]]) is None:
                answers.append(nothing((len(members[-1]), len(rows)), setup.dtype))
                continue
            of_team = functools.partial(evaluate_team, setup, task, able, sample, key, effort)
            answer, longest = map_alike(of_team, [[setup.estimators[i] for i in team] for team in teams])
            answers.append(Answer(*(part.reshape(-1, len(rows)) for part in answer)))
            steps.append(jnp.max(longest))
        by_estimator = gather_parts(answers, members)
        parts.append(Answer(by_estimator.value.T, by_estimator.status.T))
        positions.append(rows)
    return Evaluation(*gather_parts(parts, positions), functools.reduce(jnp.maximum, steps))


class _Solved(NamedTuple):
    """Stands for an estimator whose search is over."""

    solution: Solution

    def study_estimates(self, replication: Replication) -> Estimates:
        return SolutionEstimates(self.solution)


def _solvers(setup: Setup, task: int, chosen: Sequence[int]) -> list[int]:
    """The estimators, if there are several, that differ in nothing but what they maximise."""

    def methods(index: int) -> list[str | None]:
        return [setup.interval_method(metric, index) for metric in range(len(setup.metrics))]

    found = [i for i in chosen if (able := setup.capabilities[task][i]) and able.optimises]
    found = [i for i in found if "profile" not in methods(i)]
    found = [i for i in found if methods(i) == methods(found[0])]
    return found if len(found) > 1 else []


def _evaluate_solvers(
    setup: Setup, sample: Sample, key: Array, effort: Effort, solvers: list[int]
) -> tuple[Answer, Count]:
    """Each has its own search. Their targets and intervals then share one trace."""
    methods = {setup.interval_method(metric, solvers[0]) for metric in range(len(setup.metrics))}
    teams: list[Any] = []
    steps = []
    for index in solvers:
        replication = setup.replication(0, sample, key, effort)
        found = setup.estimators[index].study_estimates(replication)
        teams.append([_Solved(Solution.of(found, not methods.isdisjoint(("wald", "normal"))))])
        steps += replication.steps
    able = setup.capabilities[0][solvers[0]]
    assert able is not None
    answer, _ = map_alike(functools.partial(evaluate_team, setup, 0, able, sample, key, effort), teams)
    return Answer(*(part[:, 0] for part in answer)), functools.reduce(jnp.maximum, steps)


def _alike_teams(setup: Setup, task: int, chosen: Sequence[int]) -> list[list[list[int]]]:
    """Estimators that share their work are a team. Teams with posteriors that differ only in numbers share a trace."""
    teams: dict[Any, list[int]] = {}
    for index in chosen:
        teams.setdefault((able := setup.capabilities[task][index]) and able.work, []).append(index)
    alike: dict[Any, list[list[int]]] = {}
    for work, team in teams.items():
        able = setup.capabilities[task][team[0]]
        kind = kind_of([setup.estimators[i] for i in team]), able and able._replace(work=None)
        alike.setdefault(kind if able and able.grid_nodes else work, []).append(team)
    return list(alike.values())


def score(setup: Setup, values: Float[Array, "quantities estimators ..."], statuses: Array) -> Scores:
    """The series of each target, and then the metrics."""
    count, truths = len(setup.targets), setup.true_values()
    estimates, truths = values[:count], truths.reshape(count, *(1,) * (values.ndim - 1))
    others, codes = values[count:], statuses[count:]
    if futures := setup.futures:
        # Their rows hold the drawn truths, and are scored as the predictions themselves.
        rows = np.array([s.quantity - count for s in setup.series if s.kind == "prediction"], np.int32)
        places = np.array(futures, np.int32)
        truths = jnp.broadcast_to(truths, estimates.shape).at[places].set(others[rows])
        others, codes = others.at[rows].set(estimates[places]), codes.at[rows].set(statuses[places])
    errors = estimates - truths
    kinds = [jnp.stack([errors, errors**2])]

    def losses_of(loss: Loss, _: Any) -> Array:
        if not isinstance(loss, Balanced):
            return jnp.vectorize(loss.__call__)(estimates, truths)
        mle = jnp.where(is_answer(statuses[:count]), estimates, np.nan)[:, position_of_mle(setup.estimators), None]
        return jnp.vectorize(loss.__call__)(estimates, truths, mle)

    if setup.losses:
        kinds.append(stored(map_alike(losses_of, setup.losses).astype(values.dtype)))
    of_targets = jnp.swapaxes(jnp.concatenate(kinds), 0, 1).reshape(-1, *values.shape[1:])
    scores = jnp.concatenate([of_targets, others])
    codes = jnp.concatenate([jnp.repeat(statuses[:count], 2 + len(setup.losses), axis=0), codes])
    return Scores(scores, is_answer(codes) & ~jnp.isnan(scores))
