"""Several families fitted to one sample, and ranked."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlife.backend.quotas import usable_cores
from jaxlife.core.arrays import default_dtype, is_concrete, working_precision
from jaxlife.core.status import NoAnswerWarning, warn
from jaxlife.data.sample import Sample, groups_of, to_fit
from jaxlife.distributions.conditions import has_own_likelihood
from jaxlife.distributions.derived_methods import refresh_family
from jaxlife.distributions.distribution import Distribution, Family
from jaxlife.distributions.parameters import check_family, parameter_names
from jaxlife.formatting.progress import waiting
from jaxlife.inference.fit import Fit, mle
from jaxlife.models.model_columns import model_for, reads_causes
from jaxlife.models.problem import ModelProblem
from jaxlife.schemes.scheme import Data

if TYPE_CHECKING:
    import pandas as pd

_CRITERIA = ("aic", "aicc", "bic")
_MOST_THREADS = 4  # tracing holds the interpreter, and is a quarter of the work


def compare(families: Iterable[type[Distribution]] | Mapping[str, type[Distribution]], sample: Data) -> "pd.DataFrame":
    """Fit each family by maximum likelihood, and rank them by AIC, AICc and BIC. Smaller is better.

    A family that has no estimate, or whose code raises an error, comes last with NaN, and `message` says why.

    Args:
        families: classes of distributions or models, or a dict of them by the names to show.
        sample: a `jl.Sample`, a sequence of failure times, or `scipy.stats.CensoredData`; or the data of models that
            write their own `log_likelihood`. Unless those are a `Sample`, AICc and BIC are NaN.

    Returns:
        A row for each `family`, in order of AIC, with the number of `parameters`, `loglik`, `aic`, `aicc`, `bic`,
        `delta_aic` (the excess over the best), `aic_rank`, `aicc_rank`, `bic_rank`, `status`, `message`
        and `params`, a dict of the estimates.

    >>> table = jl.compare([jl.Exponential, jl.Weibull], [9.1, 9.6, 9.9, 10.0, 10.2, 10.3, 10.7, 11.4])
    >>> table["family"].tolist()
    ['Weibull', 'Exponential']
    """
    import pandas as pd

    rows = [
        row | {"params": {k: np.asarray(x) if np.ndim(x) else float(x) for k, x in (fit.params if fit else {}).items()}}
        for row, fit in ranked(families, sample)
    ]
    if all(row["status"] != "ok" for row in rows):
        warn(f"no family has an estimate; for {rows[0]['family']}, {rows[0]['message']}.")
    return pd.DataFrame(rows).astype({f"{criterion}_rank": "Int64" for criterion in _CRITERIA})


@waiting("comparing families")
def ranked(families: Iterable[Family] | Mapping[str, Family], data: Data) -> list[tuple[dict[str, Any], Fit | None]]:
    """The rows of `compare`, each beside its fit."""
    named = _named(families)
    of_lifetimes = [family for _, family in named if not has_own_likelihood(family)]
    sample = to_fit(data) if of_lifetimes else data
    if not is_concrete(sample):
        raise ValueError("compare needs a concrete sample; under jit or vmap, use jl.mle(family, sample).aic.")
    if len({reads_causes(family, sample) for family in of_lifetimes}) > 1:
        raise ValueError(
            "competing risks explain the times and their causes, and the other families the times alone, so their "
            "likelihoods cannot be compared; rank them apart, or on a sample without causes."
        )
    attempts = _side_by_side([family for _, family in named], sample, data)
    scores = {key: np.array([_score(fit, key) for fit, _, _ in attempts]) for key in ("loglik", *_CRITERIA)}
    order = np.argsort(scores["aic"], kind="stable")

    def rank(values: np.ndarray, i: int) -> int | None:
        return None if np.isnan(values[i]) else 1 + int(np.sum(values < values[i]))

    def row(i: int) -> dict[str, Any]:
        return {
            "family": named[i][0],
            "parameters": len(fit.free if (fit := attempts[i][0]) else parameter_names(named[i][1])),
            **{key: float(values[i]) for key, values in scores.items()},
            "delta_aic": float(scores["aic"][i] - scores["aic"][order[0]]),
            **{f"{criterion}_rank": rank(scores[criterion], i) for criterion in _CRITERIA},
            "status": attempts[i][1],
            "message": attempts[i][2],
        }

    return [(row(i), attempts[i][0]) for i in order]


def _score(fit: Fit | None, key: str) -> float:
    """AICc and BIC need a number of units, which only a `Sample` has."""
    if fit is None or (key in ("aicc", "bic") and not isinstance(fit.data, Sample)):
        return np.nan
    return float(getattr(fit, key))


def _named(families: Iterable[Family] | Mapping[str, Family]) -> list[tuple[str, type[Distribution]]]:
    if isinstance(families, str | Sample) or not isinstance(families, Iterable):
        raise ValueError(f"families must be a list, such as [jl.Weibull, jl.LogNormal], got {families!r}.")
    given = list(families.items()) if isinstance(families, Mapping) else [(None, family) for family in families]
    if not given:
        raise ValueError("families is empty; give at least one, as in [jl.Weibull, jl.LogNormal].")
    for _, family in given:
        check_family(family)
    return [(family.__name__ if name is None else str(name), family) for name, family in given]


def _side_by_side(families: list[type[Distribution]], sample: Data, data: Data) -> list[tuple[Fit | None, str, str]]:
    """Each family compiles in a thread, while the next is traced. A model's own likelihood gets the `data`."""
    dtype, device = default_dtype(), jax.config.jax_default_device  # type: ignore[attr-defined]
    for family in families:  # finding that a formula has changed would disturb the other threads' traces
        with contextlib.suppress(Exception):
            if has_own_likelihood(family):
                ModelProblem.of(family, data, {})
            else:
                refresh_family(model_for(family, sample), groups_of(sample).dtype)

    def attempt(family: type[Distribution]) -> tuple[Fit | None, str, str]:
        with working_precision(dtype), jax.default_device(device):
            return _attempt(family, data if has_own_likelihood(family) else sample)

    ignoring = warnings.catch_warnings(action="ignore", category=NoAnswerWarning)  # the table says it
    with ignoring, ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS), "jaxlife") as pool:
        return list(pool.map(attempt, families))


def _attempt(family: type[Distribution], sample: Data) -> tuple[Fit | None, str, str]:
    try:
        fit = mle(family, sample)
    except Exception as error:  # a user's formula can raise anything, and must not cost the other families
        return None, "error", f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return fit, str(fit.status), fit.message
