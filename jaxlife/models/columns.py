"""A sample's rows as one family or model reads them: with the covariates and the causes that it uses."""

from typing import Any

import jax
import numpy as np

from jaxlife.data.groups import Groups
from jaxlife.data.sample import Sample, causes_of, covariates_of, groups_of, remembered, split
from jaxlife.distributions.causes import cause_labels
from jaxlife.distributions.conditions import CAUSE, columns_of, covariate_names, is_model
from jaxlife.models.regression import Regression, WithFunctions, bound
from jaxlife.numerics.rows import Columns


def model_for(family: Any, sample: Sample) -> Any:
    """The family or the model, with its parameters settled by the sample's covariates if they depend on them."""
    return bound(family, covariates_of(sample), sample.counts)


def reads_causes(family: Any, sample: Sample) -> bool:
    return causes_of(sample) is not None and bool(cause_labels(family))


def columns_for(family: Any, sample: Sample) -> Columns:
    columns = columns_of(family, covariates_of(sample))
    if issubclass(family, Regression) and not covariate_names(family):  # its formulas are intercepts alone
        columns = jax.tree.map(lambda row: np.tile(row.astype(sample.times.dtype), (sample.times.size, 1)), columns)
    if reads_causes(family, sample):
        causes: Any = causes_of(sample)
        labels = cause_labels(family)
        if unknown := [level for level in causes.levels if level not in labels]:
            raise ValueError(
                f"the sample has the cause {unknown[0]!r}, but those of {family.__name__} are {list(labels)}; add it "
                "to them, give None if it means unknown, or count those units as censored."
            )
        columns[CAUSE] = causes.codes if causes.levels == labels else causes.positions(labels)
    return columns or None


def groups_for(family: Any, sample: Sample) -> Groups:
    if not (is_model(family) or reads_causes(family, sample)):
        return groups_of(sample)
    if issubclass(family, WithFunctions):
        return split(sample, columns_for(family, sample))
    return remembered(sample, family, lambda: split(sample, columns_for(family, sample)))
