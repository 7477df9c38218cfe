"""The covariates and causes that a fit does not use. They may be confidential, so a saved fit leaves them out."""

from typing import TypeVar

import jax

from jaxlife.backend.tracing import digest
from jaxlife.core.tree import Labelled, build
from jaxlife.data.sample import (
    Sample,
    covariates_of,
    drawn_by,
    name_of_time,
    parts_of,
    with_causes,
    with_time_named,
    without_covariates,
)
from jaxlife.data.strata import Strata
from jaxlife.distributions.conditions import columns_of, covariate_names, given, is_model
from jaxlife.distributions.distribution import Distribution
from jaxlife.inference.fitting.distances import OwnDistance
from jaxlife.inference.fitting.estimate import Estimate
from jaxlife.models.model_columns import reads_causes
from jaxlife.models.regression import Regression
from jaxlife.schemes import Stratified

S = TypeVar("S")


def without_unused_columns(sample: Sample, found: Estimate) -> Sample:
    """The sample with only what the fit's model and objective read, in its rows and in its scheme."""
    family = type(found.dist)
    # A user's `at` may have optional arguments, and a user's distance is given the whole sample.
    may_read_more = isinstance(found.objective, OwnDistance) or (
        is_model(family) and not issubclass(family, Regression)
    )
    whole, kept = _trace(sample, found) if may_read_more else None, sample

    def is_enough(part: Sample) -> bool:
        try:
            return not may_read_more or _trace(part, found) == whole
        except Exception:  # a user's code can miss a column in any way
            return False

    for name in covariates_of(sample):
        if name not in covariate_names(family) and is_enough(fewer := without_covariates(kept, [name])):
            kept = fewer
    if not reads_causes(family, sample) and is_enough(fewer := with_causes(kept, None)):
        kept = fewer
    scheme = _with_covariates(parts_of(sample)["drawn_by"], set(covariates_of(kept)))
    return with_time_named(drawn_by(kept, scheme), name_of_time(sample))


def _trace(sample: Sample, found: Estimate) -> bytes:
    """A hash of what a user's code computes from this sample."""

    def compute(dist: Distribution) -> tuple[Distribution, jax.Array | None]:
        distance = found.objective(dist, sample) if isinstance(found.objective, OwnDistance) else None
        return given(dist, columns_of(type(dist), covariates_of(sample))), distance

    return digest(jax.make_jaxpr(compute)(found.dist))


def _with_covariates(scheme: S, names: set[str]) -> S | Strata | Stratified:
    if not isinstance(scheme, Strata | Stratified) or type(scheme) not in (Strata, Stratified):
        return scheme
    schemes = tuple(_with_covariates(part, names) for part in scheme.schemes)
    covariates = Labelled((name, column) for name, column in scheme.covariates.items() if name in names)
    if isinstance(scheme, Strata):
        return Strata(schemes, covariates)
    return build(Stratified, schemes=schemes, covariates=covariates)
