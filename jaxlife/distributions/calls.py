"""How the rest of the package calls a family: through its class, so that a parameter may have a method's name."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlife.distributions.parameters import declarations, example_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import Column, Scalar, ScalarLike, Values, ValuesLike, default_dtype, is_concrete
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.logspace import weighted_log
from jaxlife.numerics.rows import Points, Rows
from jaxlife.numerics.tracing import sources
from jaxlife.numerics.tree import leaf_names


class FormulaTraits(NamedTuple):
    """What is known of a formula. The defaults assume nothing."""

    smooth: bool = False  # it has no kink, so few nodes integrate it
    restarts: int = 48  # how many guessed starts to try if its initial values lead to no maximum
    cost: int = 1  # how many numbers it works on for each point
    # Two parameters of which only the product may matter. Its slopes along that ridge lose no digits in float32.
    product: tuple[str, ...] = ()


WELL_KNOWN = FormulaTraits(smooth=True, restarts=0)


def log_tails(dist: Any, t: Points) -> Tail:
    return type(dist).log_tails(dist, t)


def invert_tails(dist: Any, survival: Tail) -> Values:
    return type(dist).invert_tails(dist, survival)


def times_at(dist: Any, cumhazards: Values) -> Values:
    """The times at which the cumulative hazard has these values, which are neither tiny nor huge."""
    return invert_tails(dist, Tail(log_p=-cumhazards, moderate=True))


def log_survival_to(dist: Any, time: Values) -> Values:
    """log S at a time that may be 0."""
    if not edges_of(type(dist)).positive:
        return log_tails(dist, Points.of(time)).log_p
    return jnp.where(time > 0, log_tails(dist, Points.of(jnp.where(time > 0, time, 1))).log_p, 0)


def log_survival_total(rows: Rows | None, dist: Any) -> ScalarLike:
    """Σ count · log S(time)."""
    return 0 if rows is None else rows.total(lambda t: log_tails(dist, t).log_factor)


def likelihood_by_rows(failures: Rows, censored: Rows | None) -> Callable[[Any], Scalar]:
    """The log-likelihood of failures and right-censored times, as a pytree that is called on a distribution."""
    if censored is not None and censored.at is failures.at:
        present = (failures.counts != 0) | (censored.counts != 0)
        rows = Rows((failures.at, failures.counts, censored.counts), present.astype(failures.counts.dtype))
        return Partial(_with_withdrawals, rows)
    return Partial(_separately, failures, censored)


def _separately(failures: Rows, censored: Rows | None, dist: Any) -> Scalar:
    return failures.total(lambda t: log_tails(dist, t).log_pdf) + log_survival_total(censored, dist)


def _with_withdrawals(rows: Rows, dist: Any) -> Scalar:
    def term(row: tuple[Points, Column, Column]) -> Values:
        tail = log_tails(dist, row[0])
        return weighted_log(row[1], tail.log_pdf) + weighted_log(row[2], tail.log_factor)

    return rows.total(term)


def support_of(dist: Any, family: Any = None) -> Bounds:
    """The range of the lifetimes, as `family` declares it. By default that is the distribution's own class."""
    declared = (family or type(dist)).support
    ends = declared.__get__(dist) if hasattr(declared, "__get__") else declared
    if callable(ends):  # a method, as in SciPy, unless it takes arguments and so means something else
        required = [p for p in inspect.signature(ends).parameters.values() if p.default is p.empty]
        ends = (0.0, math.inf) if required else ends()
    ends = (0.0, math.inf) if isinstance(ends, str) else ends  # a note for its readers
    if not (isinstance(ends, tuple | list) and len(ends) == 2):
        raise ValueError(f"the support of {type(dist).__name__} must be a pair (low, high), got {ends!r}.")
    if all(isinstance(end, int | float) for end in ends) and not ends[0] < ends[1] and not hasattr(declared, "__get__"):
        raise ValueError(f"the support of {type(dist).__name__} needs low < high, got {ends!r}.")
    return Bounds.between(*ends)


def is_positive_line(support: Bounds) -> bool:
    return support.from_zero and support.high is None


class Edges(NamedTuple):
    """How the support of a family depends on its parameters."""

    moving: frozenset[str]  # the parameters that move an end
    lower: str | None  # the parameter that is the lower end, if one is: a threshold
    upper: str | None
    positive: bool  # whether every lifetime is, whatever the parameters


_EDGES: dict[type, Edges] = {}


def edges_of(family: Any) -> Edges:
    if family not in _EDGES:
        _EDGES[family] = _traced_edges(family)
    return _EDGES[family]


def _traced_edges(family: Any) -> Edges:
    names, constants = leaf_names(family), []

    def ends(dist: Any) -> tuple[ValuesLike, ValuesLike]:
        low, high = support_of(dist, family).ends
        constants.append(low if is_concrete(low) else -math.inf)
        return low, high

    found = sources(ends, example_of(family, default_dtype()))
    lower, upper = (names[min(used)] if is_one_of_them else None for used, is_one_of_them in found)
    least = declarations(family)[lower].low if lower else constants[0]
    return Edges(frozenset(names[i] for used, _ in found for i in used), lower, upper, bool(np.all(least >= 0)))
