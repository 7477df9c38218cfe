"""The path of one replication: a key, a sample, each estimator's answers, and their scores."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.decision.losses import Loss
from jaxlife.decision.targets import Target
from jaxlife.distributions.base import Distribution
from jaxlife.inference.integrator import Answer
from jaxlife.numerics.random import key_of, seed_words, threefry
from jaxlife.numerics.status import Status, first_fault, flag
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, static
from jaxlife.sampling.sample import Sample
from jaxlife.sampling.schemes import BuiltIn, Complete, Scheme
from jaxlife.simulation.estimators import Bayesian, Estimator, RemovalProbability, Verdict
from jaxlife.simulation.metrics import IntervalMetric, KSAcceptance, Metric
from jaxlife.simulation.study import Study
from jaxlife.simulation.trial import Trial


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
    shares: tuple[int, ...] = static()  # for each estimator, the first one that has the same posterior
    sharing: tuple[int, ...] = static()  # for each metric, the first one that is made from the same interval

    @classmethod
    def of(cls, study: Study, dtype: Any, with_metrics: bool = True) -> "Setup":
        estimators = tuple(study.estimators.values())
        metrics = tuple(_prepared(metric, study) for metric in study.metrics.values()) if with_metrics else ()
        shares = tuple(next(i for i, first in enumerate(estimators) if _same_posterior(first, e)) for e in estimators)
        sharing = tuple(next(i for i, first in enumerate(metrics) if _same_interval(first, m)) for m in metrics)
        parts = study.truth, study.scheme, estimators, tuple(study.targets.values()), tuple(study.losses.values())
        try:
            return cast(cls(*parts, metrics, study.fixed, shares, sharing), dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"a field of this study's objects is not a number ({error}); annotate such a field as str, int, "
                "bool or Callable, which makes it part of the structure."
            ) from None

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

    def applies(self, quantity: Quantity, estimator: Estimator) -> bool:
        """Whether an estimator has this quantity at all."""
        if quantity.target is None:
            return True
        target = self.targets[quantity.target]
        if quantity.metric is not None:
            return self.metrics[quantity.metric]._method_for(estimator, target) is not None
        return estimator._estimates_p or not isinstance(target, RemovalProbability)

    def true_values(self) -> list[Array]:
        return [t._value(self.scheme if isinstance(t, RemovalProbability) else self.truth) for t in self.targets]


def refines(estimator: Estimator) -> bool:
    """Whether a finer grid can change an estimator's answers."""
    return isinstance(estimator, Bayesian) and (estimator._rule is None or "p" in estimator.prior)


def _same_posterior(first: Estimator, second: Estimator) -> bool:
    # By identity, not by value: which estimators share is then a matter of the program, and no number recompiles it.
    if not (isinstance(first, Bayesian) and isinstance(second, Bayesian)):
        return first is second
    if first.prior.keys() != second.prior.keys() or first._rule != second._rule:
        return False
    pairs = ((prior, second.prior[name]) for name, prior in first.prior.items())
    return all(a is b or (type(a) is type(b) and not a._leaves and not a._statics) for a, b in pairs)


def _same_interval(first: Metric, second: Metric) -> bool:
    both = isinstance(first, IntervalMetric) and isinstance(second, IntervalMetric)
    return first is second or (both and first.method == second.method and bool(first.level == second.level))  # type: ignore[attr-defined]


def _prepared(metric: Metric, study: Study) -> Metric:
    if not isinstance(metric, KSAcceptance):
        return metric
    if not isinstance(study.scheme, Complete):
        raise ValueError(f"the exact Kolmogorov-Smirnov test needs jl.schemes.Complete, got {study.scheme}.")
    return metric._prepared(study.scheme.n)


def replication_key(seed: tuple[Real, Real], high: Real, low: Real) -> Array:
    """The key of replication `high · 2**32 + low`. Nothing else enters it, so no way of running can change it."""
    return key_of(threefry(seed, (high, low)))


def host_key(seed: int, index: int) -> Array:
    """`replication_key`, for Python integers."""
    with np.errstate(over="ignore"):  # the hash adds modulo 2**32
        return replication_key(tuple(seed_words(seed)), *seed_words(index))


def draw(setup: Setup, key: Array, truth: Distribution | None = None) -> tuple[Sample, Real]:
    """The sample of one replication, and the log weight that goes with it."""
    sample, log_weight = setup.scheme._draw_weighted(key, setup.truth if truth is None else truth)
    return cast(sample, float_dtype(setup.truth)), log_weight


def judge(
    setup: Setup, sample: Sample, limit: Real, rung: int, pad: bool, only_refinable: bool = False
) -> tuple[list[Array], list[Array], Array]:
    """A value and a status for each quantity and estimator, in that order, and the length of the longest search."""
    dtype = float_dtype(setup.truth)
    fixed = {name: getattr(setup.truth, name) for name in setup.fixed}
    trial = Trial(type(setup.truth), sample, fixed, limit, rung, pad, isinstance(setup.scheme, BuiltIn))
    truths = setup.true_values() if setup.metrics else []

    @functools.cache
    def verdict(index: int) -> Verdict:
        return setup.estimators[index]._judge(trial, setup.shares[index])

    @functools.cache
    def interval(index: int, target: int, metric: int) -> Answer:
        chosen, wanted = setup.metrics[metric], setup.targets[target]
        return verdict(index).interval(wanted, chosen.level, chosen._method_for(setup.estimators[index], wanted))

    def cell(quantity: Quantity, index: int) -> Answer:
        estimator = setup.estimators[index]
        if not setup.applies(quantity, estimator) or (only_refinable and not refines(estimator)):
            return jnp.zeros((), dtype), flag(True, Status.UNDEFINED)
        if quantity.target is None:
            value, status = setup.metrics[quantity.metric]._measure(verdict(index), trial.groups)  # type: ignore[index]
        elif quantity.metric is None:
            value, status = verdict(index).estimate(setup.targets[quantity.target])
            return value, first_fault(status, flag(~jnp.isfinite(value), Status.UNDEFINED))
        else:
            ends, status = interval(setup.shares[index], quantity.target, setup.sharing[quantity.metric])
            value = setup.metrics[quantity.metric]._of(ends[0], ends[1], truths[quantity.target])
        return value, first_fault(status, flag(jnp.isnan(value), Status.UNDEFINED))

    cells = [cell(quantity, index) for quantity in setup.quantities for index in range(len(setup.estimators))]
    return [value.astype(dtype) for value, _ in cells], [code.astype(np.int32) for _, code in cells], trial.steps


def score(setup: Setup, values: Array, codes: Array) -> tuple[Array, Array]:
    """Each series and whether it exists, from values and statuses as `judge` orders them along the first axis."""
    values, codes = (part.reshape(-1, len(setup.estimators), *part.shape[1:]) for part in (values, codes))
    truths, quantities = setup.true_values(), setup.quantities
    scores, exists = [], []
    for series in setup.series:
        value, target = values[series.quantity], quantities[series.quantity].target
        if series.kind == "loss":
            loss, truth = setup.losses[series.loss], truths[target]  # type: ignore[index]
            value = jnp.vectorize(loss.__call__)(value, truth).astype(value.dtype)
        elif series.kind != "metric":
            value = value - truths[target]  # type: ignore[index]
        scores.append(value**2 if series.kind == "squared" else value)
        exists.append((codes[series.quantity] == 0) & ~jnp.isnan(value))
    return jnp.stack(scores), jnp.stack(exists)
