"""Competing risks: the earliest of independent causes of failure."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import Numbers, ScalarLike, Values, cast, float_dtype
from jaxlife.core.checks import as_numbers, check_range
from jaxlife.core.lazy import computed
from jaxlife.distributions.causes import HasCauses, cause_labels, cause_probabilities_between, logsumexp_of
from jaxlife.distributions.combinators.composite import Composite, checked_parts
from jaxlife.distributions.composition import compose, held_in
from jaxlife.distributions.conditions import CAUSE
from jaxlife.distributions.distribution import ComposedFamily, Distribution
from jaxlife.distributions.likelihood_defaults import FormulaTraits
from jaxlife.distributions.parameters import held_families
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start, start_of_parts
from jaxlife.distributions.support_ends import support_of_parts
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.rows import Points

_STRAY = 0.02  # the share of a failure that a cause without any is given, so that it has a start


class Competing(Composite, HasCauses):
    """The survival function is the product of the causes' own."""

    _construction = "competing"
    formula_traits = FormulaTraits(smooth=True, restarts=0)  # guesses would treat the parts alike

    @computed
    def parts(self) -> dict[Any, Distribution]:
        """By label, the lifetime that each cause would give if it acted alone."""
        return held_in(self)

    support = computed(lambda self: support_of_parts(held_in(self).values(), jnp.minimum))

    def log_tails(self, t: Points) -> Tail:
        tails = [part.log_tails(t) for part in held_in(self).values()]
        return Tail(
            log_p=lambda: sum(tail.log_p for tail in tails),
            log_cumhazard=lambda: logsumexp_of([tail.log_cumhazard for tail in tails]),
            log_hazard=lambda: logsumexp_of([tail.log_hazard for tail in tails]),
        )

    def cumulative_incidence(self, x: Numbers) -> dict[Any, Values]:
        """By label, the probability of failing from each cause by the time `x`, with all the causes at work."""
        return cumulative_incidence(self, x)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> list[Start]:
        """To each cause, the others' failures are survivors. Without causes, each in turn takes the earliest."""
        size, times = len(held_families(cls)), pilot.failures.at
        if times.columns and CAUSE in times.columns:
            causes = times.columns[CAUSE]
            stray = _STRAY / jnp.maximum(jnp.sum(pilot.failures.counts), 1)
            splits = [[jnp.where(causes < 0, 1 / size, (causes == j).astype(stray.dtype)) + stray for j in range(size)]]
        else:
            scores = jnp.clip((times.log - pilot.centre) / jnp.maximum(pilot.spread, 1e-9), -3, 3)
            tilts = [jnp.exp(slope * scores) for slope in np.linspace(-1.5, 1.5, size).tolist()]
            splits = [[tilts[(j + turn) % size] / sum(tilts) for j in range(size)] for turn in range(size)]
        pilots = ([pilot.reweighted(share, jnp.maximum(1 - share, 0)) for share in shares] for shares in splits)
        return [start_of_parts(cls, of_parts, fixed) for of_parts in pilots]


def cumulative_incidence(dist: Distribution, x: Numbers) -> dict[Any, Values]:
    check_range("x", x, 0, closed=True)
    dist, x = cast((dist, as_numbers("x", x)), float_dtype(dist))
    return dict(zip(cause_labels(type(dist)), _shares_by(dist, x) * dist.cdf(x)[None], strict=True))


@quick_jit
def _shares_by(dist: Distribution, x: Values) -> Values:
    shares = cause_probabilities_between(dist, 0 * x, jnp.where(x > 0, x, 1))
    return jnp.where((dist.log_tails(Points.of(x)).log_cumhazard == -np.inf)[None], 0, shares)


def competing(parts: Mapping[Any, type[Distribution]], shared: Iterable[str] = ()) -> ComposedFamily:
    """The family of the earliest of independent causes, each with a family of its own.

    A parameter is named by its label, as in `wear_scale`, but one in `shared` keeps its name and is common to the
    parts. A fit reads the sample's `causes`, of which some may be unknown, and every scheme draws them. An instance
    has the causes' own distributions as `parts`, and `cumulative_incidence(x)`.

    >>> family = jl.competing({"wear": jl.Exponential, "shock": jl.Exponential})
    >>> fit = jl.mle(family, jl.Sample([1.0, 2.0, 3.0, 4.0], causes=["shock", "wear", "wear", "wear"]))
    >>> {name: round(float(value), 9) for name, value in fit.params.items()}
    {'wear_rate': 0.3, 'shock_rate': 0.1}
    """
    given = checked_parts("competing", parts, "{'wear': jl.Weibull, 'shock': jl.Exponential}")
    return compose(Competing, given, (shared,) if isinstance(shared, str) else tuple(dict.fromkeys(shared or ())))
