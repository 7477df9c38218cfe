"""One risk of a study: choosing it, estimating it during a search, and measuring it afresh at the end."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlife.core.arrays import float_dtype
from jaxlife.core.checks import check_choice, check_instance
from jaxlife.core.tree import Labelled, replace
from jaxlife.losses import Balanced
from jaxlife.simulation.estimation_methods import MLE
from jaxlife.simulation.result import only_rows
from jaxlife.simulation.result_rows import Row
from jaxlife.simulation.risk import risk
from jaxlife.simulation.simulate import simulate
from jaxlife.simulation.study import Study

# Folded into the seed, so that a search and `jl.simulate` never share a random stream.
SEARCH_STREAM = np.uint32(0xFFFFFFFF)


class RiskSelector(NamedTuple):
    """The labels of one risk."""

    estimator: str
    target: str
    metric: str

    @classmethod
    def of(cls, study: Study, estimator: str | None, target: str | None, metric: str | None) -> "RiskSelector":
        """Check the labels, and fill in those for which the study leaves no doubt."""
        check_instance("what make_study returns", study, Study, "jl.Study(truth, scheme, estimators)")
        return cls(
            _pick("estimator", estimator, study.estimators, study.estimators),
            _pick("target", target, study.targets, study.targets),
            _pick("metric", metric, study.losses or ["mse"], ["mse", *study.losses]),
        )

    def differentiable_risk(self, study: Study, key: Array, replications: int) -> Array:
        """The risk, as a differentiable function of the study."""
        table = risk(self._narrowed(study), key, replications)[self.estimator]
        if self.target not in table:
            raise ValueError(f"{self.estimator!r} has no estimate of {self.target!r}; choose another estimator.")
        return table[self.target][self.metric]

    def simulated_risk(self, study: Study, seed: int, replications: int) -> Row:
        """The risk with its standard error and its failures, as `jl.simulate` gives them."""
        chunk = 1 << (replications - 1).bit_length() if replications < 1 << 13 else None
        dtype = float_dtype(study.truth)
        result = simulate(self._narrowed(study), replications, seed, chunk=chunk, dtype=dtype, progress=False)
        return next(row for row in only_rows(result) if row.metric == self.metric)

    def _narrowed(self, study: Study) -> Study:
        """The study without what this risk does not need, which would only take time to compile."""
        needed = [self.estimator]
        if isinstance(study.losses.get(self.metric), Balanced):
            needed += [label for label, estimator in study.estimators.items() if type(estimator) is MLE]
        return replace(
            study,
            estimators=Labelled({label: study.estimators[label] for label in needed}),
            targets=Labelled({self.target: study.targets[self.target]}),
            losses=Labelled({label: loss for label, loss in study.losses.items() if label == self.metric}),
            metrics=Labelled(),
        )


def _pick(what: str, label: str | None, defaults: Iterable[str], known: Iterable[str]) -> str:
    if label is not None:
        check_choice(what, label, known)
        return label
    first, *others = defaults
    if others:
        raise ValueError(f"the study has the {what}s {list(known)}; say which to tune for, as in {what}={first!r}.")
    return first


def caveats(failed: int, replications: int, heavy_tail: bool) -> list[str]:
    """What a reader of a simulated risk must be told."""
    lines = []
    if failed:
        lines.append(f"The estimator failed in {failed:,} of {replications:,} replications, which the risk leaves out.")
    if heavy_tail:
        lines.append("A few replications dominate the risk, so neither it nor its standard error is to be trusted.")
    return lines
