"""The base class of lifetime distributions."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, cast

import jax.numpy as jnp
from jax import Array

from jaxlife.core.arrays import Numbers, Scalar, ScalarLike, Values
from jaxlife.core.interface import defaults, method_like
from jaxlife.core.lazy import computed
from jaxlife.distributions.composition import Composable, annotates_distribution, family_of, held_in
from jaxlife.distributions.density import INTEGRATION_COST
from jaxlife.distributions.derived_methods import (
    POINTWISE,
    derived_method,
    integrated,
    moment_of,
    pointwise,
    random_lifetimes,
    spread,
)
from jaxlife.distributions.formulas import DENSITIES, LOWER, UPPER, defining_formula, from_formulas, may_level_off
from jaxlife.distributions.inversion import invert_by_formula, invert_by_root, invert_up_to_level
from jaxlife.distributions.likelihood_defaults import FormulaTraits, likelihood_by_rows
from jaxlife.distributions.outside_support import within_support
from jaxlife.distributions.overrides import as_definition, replay_written_methods
from jaxlife.distributions.parameters import parameter_names
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.range_ends import holds_at_ends
from jaxlife.distributions.starts import Start, held_starts
from jaxlife.distributions.support_ends import support_of_parts
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.rows import Points, Rows

_TAILS = frozenset({"log_tails", *UPPER, *LOWER})
_FORMULAS = _TAILS | set(DENSITIES)
_HOOKS = ("log_tails", "invert_tails", "reduced_likelihood", "split_threshold", "formula_traits")
# No parameter can have these names. The list is closed: a method added later leaves its name free.
_RESERVED = frozenset({*POINTWISE, "mean", "sample", "params", "support", "initial_values", *_HOOKS})


def _derive(cls: Any, written: frozenset[str]) -> dict[str, Any]:
    """The members that follow from the formula, the support or the quantile function that a class wrote."""
    members: dict[str, Any] = {}
    formulas = written & _FORMULAS
    inverse, levels_off = None, functools.partial(may_level_off, cls, formulas)
    if formulas or "support" in written:
        inherited = None if cls.log_tails is Distribution.log_tails else cls.log_tails
        tails = functools.partial(from_formulas, cls, formulas) if formulas else inherited
        if inherited and (formula := defining_formula(formulas)):
            setattr(cls, formula, as_definition(cls, getattr(cls, formula)))
        inverse = functools.partial(invert_by_root, cls)
        members = defaults(Distribution, "sample", "unimodal", "reduced_likelihood", "split_threshold") | {
            "log_tails": method_like(Distribution.log_tails, within_support, cls, tails),
            "mean": method_like(Distribution.mean, integrated, "mean", cls),
            "formula_traits": FormulaTraits(cost=INTEGRATION_COST if formulas and not written & _TAILS else 1),
        }
    if quantile := next((name for name in ("ppf", "isf") if name in written), None):
        far_out = None if "formula_traits" in written else inverse or cls.invert_tails
        inverse = functools.partial(invert_by_formula, cls, quantile, far_out)
    if inverse:
        members["invert_tails"] = method_like(Distribution.invert_tails, invert_up_to_level, cls, levels_off, inverse)
    if "log_tails" not in written:
        replay_written_methods(cls, written, None if "invert_tails" in written else quantile)
    renewed = POINTWISE if "log_tails" in members else ("ppf", "isf") if members or "invert_tails" in written else ()
    return members | {name: method_like(getattr(Distribution, name), derived_method, name, cls) for name in renewed}


class Distribution(Composable, required=_FORMULAS, derive=_derive):
    """A lifetime distribution: an immutable pytree whose leaves are its parameters.

    To define a family, annotate its parameters and write any one of `cdf`, `sf`, `pdf` or their logarithms, as a paper
    prints it. Parameters are positive unless declared with `jl.parameter`. The other methods follow from the formula.
    Any of them that you write is used, and a subclass that changes the formula changes everything with it. A field
    that is annotated `jl.Distribution` holds another distribution; see `of`.

    Attributes:
        support: the range of the lifetimes, as (low, high). It may be a property that depends on the parameters.
        unimodal: a promise that the density of log x has one peak. As a prior, it then needs fewer nodes.

    >>> class Chen(jl.Distribution):
    ...     rate: float
    ...     shape: float
    ...
    ...     def logsf(self, x):
    ...         return -self.rate * jnp.expm1(x**self.shape)
    >>> round(float(Chen(rate=0.5, shape=2.0).ppf(0.5)), 4)
    0.9326
    """

    support: ClassVar[Any] = (0.0, math.inf)
    unimodal: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        if cls.support is Distribution.support and annotates_distribution(cls):
            cls.support = computed(lambda self: support_of_parts(held_in(self).values(), jnp.maximum))
        super().__init_subclass__(**options)
        if taken := [name for name in parameter_names(cls) if name in _RESERVED]:
            raise ValueError(f"{cls.__name__} cannot have a parameter named {taken[0]!r}, like a method; rename it.")

    @classmethod
    def of(cls, **families: type["Distribution"]) -> "ComposedFamily":
        """The family in which the fields that are annotated `jl.Distribution` hold members of these families.

        It has its own parameters, and theirs after the field's name.

        >>> class MarshallOlkinG(jl.Distribution):
        ...     tilt: float
        ...     base: jl.Distribution
        ...
        ...     def sf(self, x):
        ...         return self.tilt * self.base.sf(x) / (1 - (1 - self.tilt) * self.base.sf(x))
        >>> MarshallOlkinG.of(base=jl.Weibull)(tilt=2.0, base_shape=1.5, base_scale=10.0).base
        Weibull(shape=1.5, scale=10.0)
        """
        return family_of(cls, families)

    @classmethod
    def _holds_at_ends(cls, known: Mapping[str, Any]) -> bool:
        return holds_at_ends(cls, known)

    def logsf(self, x: Numbers) -> Values:
        """The log of the survival function, P(X > x)."""
        return pointwise("logsf", type(self), self, x)

    def logcdf(self, x: Numbers) -> Values:
        """The log of the distribution function, P(X ≤ x)."""
        return pointwise("logcdf", type(self), self, x)

    def logpdf(self, x: Numbers) -> Values:
        """The log of the density."""
        return pointwise("logpdf", type(self), self, x)

    def sf(self, x: Numbers) -> Values:
        """The survival function, or reliability: P(X > x)."""
        return pointwise("sf", type(self), self, x)

    def cdf(self, x: Numbers) -> Values:
        """The distribution function, P(X ≤ x)."""
        return pointwise("cdf", type(self), self, x)

    def pdf(self, x: Numbers) -> Values:
        """The density."""
        return pointwise("pdf", type(self), self, x)

    def hazard(self, x: Numbers) -> Values:
        """The hazard rate, pdf / sf."""
        return pointwise("hazard", type(self), self, x)

    def cumhazard(self, x: Numbers) -> Values:
        """The cumulative hazard, -logsf."""
        return pointwise("cumhazard", type(self), self, x)

    def ppf(self, q: Numbers) -> Values:
        """The quantile function: the time by which a share `q` has failed."""
        return pointwise("ppf", _by_root(type(self)), self, q)

    def isf(self, q: Numbers) -> Values:
        """The inverse survival function: the time that a share `q` survives."""
        return pointwise("isf", _by_root(type(self)), self, q)

    def mean(self) -> Values:
        """The mean life; infinite where the right tail is too heavy to have one."""
        return integrated("mean", type(self), self)

    def median(self) -> Values:
        """The time by which half of the units have failed."""
        return self.ppf(0.5)

    def var(self) -> Values:
        """The variance; infinite where a tail is too heavy to have one."""
        return spread("var", self)

    def std(self) -> Values:
        """The standard deviation."""
        return jnp.sqrt(spread("var", self))

    def moment(self, order: float) -> Values:
        """E[X ** order], which may be infinite. For positive lifetimes the order is any real number."""
        return moment_of(self, order)

    def entropy(self) -> Values:
        """The differential entropy, -E[log f(X)]; infinite if some units never fail."""
        return spread("entropy", self)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Values:
        """Independent lifetimes, by inversion, so that they can be differentiated in the parameters."""
        return random_lifetimes(self, key, shape)

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> Start | Sequence[Start]:
        """Where to begin the search for a maximum: a dict, or a list of them if there may be several maxima.

        `pilot` is a rough Weibull fit to the sample, with a `shape` and a `scale`. Parameters left out are guessed.
        """
        return held_starts(cls, pilot, fixed)

    def log_tails(self, t: Points) -> Tail:
        """Both tails and the density in log space: the form in which everything else reads the formula.

        :meta private:
        """
        raise ValueError(f"{type(self).__name__} has no formula; give it a method logsf(self, x) or logcdf(self, x).")

    def invert_tails(self, survival: Tail) -> Values:
        """The times at which the survival function has the given values, however far out in either tail.

        :meta private:
        """
        return invert_by_root(type(self), self, survival)

    def reduced_likelihood(self, failures: Rows, censored: Rows | None) -> Callable[[Self], Scalar]:
        """The log-likelihood of failures and right-censored times, as a pytree that is called on a distribution.

        The free parameters of `self` are None. A family can reduce the rows beforehand to sufficient statistics.

        :meta private:
        """
        return likelihood_by_rows(failures, censored)

    def split_threshold(self) -> tuple["Distribution", ScalarLike]:
        """A distribution and the threshold that is added to it, to which the earliest times would otherwise round.

        :meta private:
        """
        return self, 0.0


Family: TypeAlias = type[Distribution]
ComposedFamily: TypeAlias = type[Any]  # a family whose parameters a type checker cannot know


def _by_root(family: Family) -> Family:
    return cast(Family, _ByRoot(family))


class _ByRoot(NamedTuple):
    """A family without the quantile function that it wrote, which is what its `super().ppf` asks for."""

    family: Family

    @property
    def support(self) -> Any:
        return self.family.support

    def invert_tails(self, dist: Distribution, survival: Tail) -> Values:
        return invert_by_root(self.family, dist, survival)
