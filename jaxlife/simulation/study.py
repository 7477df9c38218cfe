"""The description of a Monte Carlo study."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlife.decision.losses import Loss
from jaxlife.decision.targets import Positive, Target, TargetLike, as_target
from jaxlife.distributions.base import Distribution
from jaxlife.inference.model import free_parameters
from jaxlife.inference.posterior import check_overlap, check_positive_axes, check_priors
from jaxlife.inference.rules import check_rule
from jaxlife.numerics.checks import check_instance
from jaxlife.numerics.tree import Labelled, Node, static
from jaxlife.sampling.schemes import BinomialRemovals, Scheme
from jaxlife.simulation.estimators import Bayesian, Estimator, RemovalProbability
from jaxlife.simulation.metrics import IntervalMetric, Metric

STANDARD_METRICS = ("mean", "bias", "mse")


class Study(Node):
    """What to simulate, how to estimate, and how to score. Every estimator sees the same samples.

    Args:
        truth: the distribution of the lifetimes. Estimators fit its family.
        scheme: one of `jl.schemes`.
        estimators: instances from `jl.estimators`, by label.
        targets: what to estimate, by label: parameters' names, `jl.targets`, or functions of a distribution. By
            default, the free parameters. Under `BinomialRemovals`, "p" names the removal probability.
        losses: instances from `jl.losses`, by label. The mean, the bias and the MSE are always reported.
        fixed: the names of the parameters that the estimators know.
        metrics: instances from `jl.metrics`, by label.

    >>> study = jl.Study(jl.Exponential(rate=2.0), jl.schemes.TypeII(10, 8), {"mle": jl.estimators.MLE()})
    >>> list(study.targets)
    ['rate']
    """

    truth: Distribution
    scheme: Scheme
    estimators: Mapping[str, Estimator]
    targets: Mapping[str, Target]
    losses: Mapping[str, Loss]
    fixed: tuple[str, ...] = static()
    metrics: Mapping[str, Metric]

    def __init__(
        self,
        truth: Distribution,
        scheme: Scheme,
        estimators: Mapping[str, Estimator],
        targets: Mapping[str, TargetLike] | None = None,
        losses: Mapping[str, Loss] | None = None,
        fixed: Iterable[str] = (),
        *,
        metrics: Mapping[str, Metric] | None = None,
    ) -> None:
        check_instance("truth", truth, Distribution, "jl.Weibull(shape=2.0, scale=1.0)")
        check_instance("scheme", scheme, Scheme, "jl.schemes.TypeII(n=20, r=15)")
        if any(np.ndim(value) for value in truth.params.values()):
            raise ValueError(f"truth must have one number for each parameter, got {truth}; vary them with jl.sweep.")
        if isinstance(fixed, Mapping):
            raise ValueError(f"a study's fixed parameters equal the truth; give their names only: fixed={list(fixed)}.")
        family = type(truth)
        known = (fixed,) if isinstance(fixed, str) else tuple(fixed or ())
        free = free_parameters(family, {name: truth.params.get(name) for name in known})
        extra = ("p",) if isinstance(scheme, BinomialRemovals) and "p" not in truth.params else ()

        def target(given: TargetLike) -> Target:
            chosen = as_target(given, (*truth.params, *extra))
            return RemovalProbability("p") if extra and getattr(chosen, "name", None) == "p" else chosen

        wanted = _labelled("targets", {name: name for name in free} if targets is None else targets, "'shape'")
        self._set(
            truth=truth,
            scheme=scheme,
            estimators=_labelled("estimators", estimators, "jl.estimators.MLE()", Estimator),
            targets=Labelled({label: target(given) for label, given in wanted.items()}),
            losses=_labelled("losses", losses or {}, "jl.losses.Squared()", Loss, required=False),
            fixed=tuple(name for name in truth.params if name in known),
            metrics=_labelled("metrics", metrics or {}, "jl.metrics.Coverage(0.95)", Metric, required=False),
        )
        self._check_labels()
        self._check_estimators(free, extra)

    def _check_labels(self) -> None:
        taken = [*STANDARD_METRICS, "failed"]
        for label in (*self.losses, *self.metrics):
            if label in taken:
                raise ValueError(f"the label {label!r} already names a metric of this study; choose another.")
            taken.append(label)
        for label, target in self.targets.items():
            if isinstance(target, Positive) and any(map(np.ndim, jax.tree.leaves(target))):
                raise ValueError(f"the target {label!r} must be one number; give each value its own label.")

    def _check_estimators(self, free: tuple[str, ...], extra: tuple[str, ...]) -> None:
        of_p = [isinstance(target, RemovalProbability) for target in self.targets.values()]
        interval_metrics = {label: m for label, m in self.metrics.items() if isinstance(m, IntervalMetric)}
        needs_parameters = not all(of_p) or len(interval_metrics) < len(self.metrics)
        for label, estimator in self.estimators.items():
            if not isinstance(estimator, Bayesian):
                continue
            required = free if needs_parameters else [name for name in free if name in estimator.prior]
            check_priors(type(self.truth), estimator.prior, required, extra)
            check_rule(estimator._rule, free)
            check_positive_axes(type(self.truth), estimator._rule, free)
            if any(of_p):
                if "p" not in estimator.prior:
                    raise ValueError(
                        f"'p' is a target, but {label!r} has no prior for it; add 'p': jl.priors.Beta(1, 1)."
                    )
                check_overlap("p", estimator.prior["p"], 0, 1)
        for label, metric in interval_metrics.items():
            if not any(metric._method_for(e, t) for e in self.estimators.values() for t in self.targets.values()):
                raise ValueError(
                    f"no estimator has the intervals that {label!r} measures; 'wald' is for the MLE and MPS, "
                    "'profile' for the MLE, and 'equal' and 'hpd' for Bayes estimators."
                )


def _labelled(name: str, items: Any, example: str, kind: type | None = None, required: bool = True) -> Labelled:
    if not isinstance(items, Mapping) or (required and not items) or not all(isinstance(key, str) for key in items):
        raise ValueError(f"{name} must be a dict with text labels, such as {{'label': {example}}}, got {items!r}.")
    for label, item in items.items() if kind else ():
        check_instance(f"{name}[{label!r}]", item, kind, example)  # type: ignore[arg-type]
    return Labelled(items)
