"""The base class of lifetime distributions."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxlife.distributions import generic
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.bounds import POSITIVE, Bounds
from jaxlife.numerics.checks import as_numbers, check_choice, check_range
from jaxlife.numerics.compiling import quick_jit
from jaxlife.numerics.logspace import is_single, log, log1p
from jaxlife.numerics.random import exponentials
from jaxlife.numerics.rows import Points, Rows
from jaxlife.numerics.tree import Node, Real, cast, float_dtype


def parameter(*, low: float = 0.0, high: float = math.inf) -> Any:
    """Declare the open range of a parameter that is not simply positive.

    In the body of a family, `mu: float = jl.parameter(low=-math.inf)` is any real number, and
    `weight: float = jl.parameter(high=1)` lies between 0 and 1.
    """
    if not low < high:
        raise ValueError(f"a parameter's range needs low < high, got low={low!r} and high={high!r}.")
    return dataclasses.field(metadata={"range": (float(low), float(high))})


def _elementwise(method: Callable[[Any, Array], Array]) -> Callable[[Any, Real], Array]:
    """Compile a method, and bring the parameters and the argument to one float type."""
    compiled = quick_jit(method)

    @functools.wraps(method)
    def call(self: Any, x: Real) -> Array:
        values = x if isinstance(x, int | float | jax.Array) else as_numbers("the argument", x)
        return compiled(*cast((self, values), float_dtype(self, values)))

    return call


class _Family(type):
    """Turns a misspelt or missing parameter into an error that lists the right ones."""

    def __call__(cls, *positional: Any, **named: Any) -> Any:
        names = cls._leaves  # type: ignore[attr-defined]
        example = f"{cls.__name__}({', '.join(f'{name}=...' for name in names)})"
        if positional:
            raise ValueError(f"parameters are given by name; write {example}.")
        for name in named:
            check_choice(f"{cls.__name__} parameter", name, names)
        defaults = {f.name for f in dataclasses.fields(cls) if f.default is not dataclasses.MISSING}  # type: ignore[arg-type]
        if missing := [name for name in names if name not in named and name not in defaults]:
            raise ValueError(f"{cls.__name__} needs a value for {' and '.join(missing)}; write {example}.")
        return super().__call__(**named)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(parameter,))
class Distribution(Node, metaclass=_Family):
    """A lifetime distribution: an immutable pytree whose leaves are its parameters.

    To define a family, annotate its parameters and write one of `logsf` or `logcdf`. Parameters are positive
    unless declared with `jl.parameter`. The density comes from autodiff and the quantile from a root.

    >>> class Chen(jl.Distribution):
    ...     rate: float
    ...     shape: float
    ...
    ...     def logsf(self, x):
    ...         return -self.rate * jnp.expm1(x**self.shape)
    >>> round(float(Chen(rate=0.5, shape=2.0).ppf(0.5)), 4)
    0.9326
    """

    _keyword_only = True
    _written: ClassVar[frozenset[str]] = frozenset()  # which of logsf, logcdf and logpdf a user wrote
    _has_threshold: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if written := {"logsf", "logcdf", "logpdf"} & set(vars(cls)):
            cls._written = cls._written | written
            for shortcut in ("_quantile", "_likelihood", "_mean"):  # they hold for the inherited formula only
                setattr(cls, shortcut, getattr(Distribution, shortcut))
        if taken := [name for name in cls._leaves if hasattr(Distribution, name)]:
            raise ValueError(f"{cls.__name__} cannot have a parameter named {taken[0]!r}, like a method; rename it.")

    @classmethod
    def _is_static(cls, field: dataclasses.Field) -> bool:
        return False

    def __post_init__(self) -> None:
        self._check_family()
        for name, value in self.params.items():
            if isinstance(value, list | tuple):
                self._set(**{name: as_numbers(name, value)})
            check_range(name, value, *self._range(name))

    @property
    def params(self) -> dict[str, Real]:
        """The parameters by name."""
        return {name: getattr(self, name) for name in self._leaves}

    @_elementwise
    def logsf(self, x: Real) -> Array:
        """The log of the survival function, P(X > x)."""
        return self._on_support(x, lambda tail: tail.log_p, 0, -np.inf, inherited="logsf" in self._written)

    @_elementwise
    def logcdf(self, x: Real) -> Array:
        """The log of the distribution function, P(X ≤ x)."""
        return self._on_support(x, lambda tail: tail.other.log_p, -np.inf, 0, inherited="logcdf" in self._written)

    @_elementwise
    def logpdf(self, x: Real) -> Array:
        """The log of the density."""

        def log_pdf(tail: Tail) -> Array:
            return jnp.where(jnp.minimum(tail.log_p, tail.other.log_p) == -np.inf, -np.inf, tail.log_pdf)

        return self._on_support(x, log_pdf, -np.inf, -np.inf, limit=True, inherited="logpdf" in self._written)

    @_elementwise
    def sf(self, x: Real) -> Array:
        """The survival function, or reliability: P(X > x)."""
        return jnp.exp(-self.cumhazard(x))

    @_elementwise
    def cdf(self, x: Real) -> Array:
        """The distribution function, P(X ≤ x)."""
        return jnp.exp(self._on_support(x, lambda tail: tail.other.log_p, -np.inf, 0))

    def pdf(self, x: Real) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(x))

    @_elementwise
    def hazard(self, x: Real) -> Array:
        """The hazard rate, pdf / sf."""
        return jnp.exp(self._on_support(x, lambda tail: tail.log_rate, -np.inf, np.nan, limit=True))

    @_elementwise
    def cumhazard(self, x: Real) -> Array:
        """The cumulative hazard, -logsf."""
        return self._on_support(x, lambda tail: -tail.log_p, 0, np.inf)

    @_elementwise
    def ppf(self, q: Real) -> Array:
        """The quantile function: the time by which a share `q` has failed."""
        return self._at_probability(q, 1 - q, lambda p: Tail.pair(log1p(-p), log(p)))

    @_elementwise
    def isf(self, q: Real) -> Array:
        """The inverse survival function: the time that a share `q` survives."""
        return self._at_probability(q, 1 - q, lambda p: Tail.pair(log(p), log1p(-p)), falling=True)

    def mean(self) -> Array:
        """The mean life; infinite where the right tail is too heavy to have one."""
        return _compiled_mean(cast(self, float_dtype(self)))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent lifetimes, by inversion, so that they can be differentiated in the parameters."""
        size = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
        return _compiled_sample(cast(self, float_dtype(self)), key, size)

    # What a built-in family supplies. Each has a default that works from a user's logsf or logcdf alone.

    def _formula(self, t: Points) -> Tail:
        """The survival function at points inside the support."""
        raise NotImplementedError

    def _quantile(self, survival: Tail) -> Array:
        """The time at which the survival function has the given value."""
        return generic.quantile(self, survival)

    def _mean(self) -> Array:
        return generic.mean(self)

    @classmethod
    def _starts(cls, pilot: Pilot, fixed: Mapping[str, Real]) -> list[dict[str, Real]]:
        """Where to begin the search for a maximum. Several are given where the likelihood may have several."""
        return generic.starts(cls, pilot, fixed)

    def _likelihood(self, failures: Rows, censored: Rows | None, free: tuple[str, ...]) -> Callable[[Self], Array]:
        """The log-likelihood of failures and right-censored times, as a pytree that is called on a distribution.

        Only the `free` parameters will differ from this one's, so a family can do beforehand what they do not affect.
        """
        return Partial(_row_by_row, failures, censored)

    def _search_bounds(self, name: str, earliest: Real) -> Bounds:
        """The range in which to search for a parameter, given the earliest failure."""
        low, high = self._range(name)
        if (low, high) == (0, math.inf):
            return POSITIVE
        return Bounds(low if math.isfinite(low) else None, high if math.isfinite(high) else None)

    def _unshifted(self) -> tuple["Distribution", Real]:
        """A distribution on (0, ∞), and the threshold that is added to it."""
        return self, 0.0

    @classmethod
    def _width(cls) -> int:
        """How many numbers the survival function works on for each point."""
        return 1

    @classmethod
    def _is_users(cls) -> bool:
        """Whether a user wrote the formula, of which nothing is then known."""
        return bool(cls._written)

    # The machinery behind both.

    @classmethod
    def _range(cls, name: str) -> tuple[float, float]:
        return cls.__dataclass_fields__[name].metadata.get("range", (0.0, math.inf))  # type: ignore[attr-defined]

    @classmethod
    def _check_family(cls) -> None:
        if cls._formula is Distribution._formula and not cls._written & {"logsf", "logcdf"}:
            raise ValueError(f"{cls.__name__} has no formula; give it a method logsf(self, x) or logcdf(self, x).")
        if not cls._leaves:
            raise ValueError(f"{cls.__name__} has no parameters; annotate them in its body, as in `rate: float`.")

    def _survival(self, t: Points) -> Tail:
        return generic.survival(self, t) if self._written else self._formula(t)

    def _on_support(
        self,
        x: Array,
        pick: Callable[[Tail], Array],
        below: float,
        above: float,
        limit: bool = False,
        inherited: bool = False,
    ) -> Array:
        """A function of the tail, continued to every real x. With `limit`, its value at zero is its limit there."""
        dist, threshold = self._unshifted()
        evaluate = dist._formula if inherited else dist._survival  # `inherited` is a user's call through super()
        x = x - threshold
        outside = (x <= 0) | (x == np.inf)
        value = pick(evaluate(Points.of(jnp.where(outside, 1, x))))
        value = jnp.where(outside, jnp.where(x > 0, np.asarray(above, x.dtype), below), value)
        if limit:
            tiny = np.array([1e-36, 1e-30] if is_single(x) else [1e-300, 1e-250], x.dtype)
            frozen = jax.lax.stop_gradient(dist)._survival
            nearer, near = (pick(frozen(Points.of(point))) for point in tiny)
            trend = jnp.where(nearer > near, np.asarray(np.inf, x.dtype), -np.inf)
            value = jnp.where(x == 0, jnp.where(jnp.abs(nearer - near) < 1e-3, nearer, trend), value)
        return value

    def _at_probability(self, q: Array, rest: Array, survival: Callable[[Array], Tail], falling: bool = False) -> Array:
        inside = (q > 0) & (rest > 0)
        time = self._quantile(survival(jnp.where(inside, q, 0.5)))
        first, last = (rest == 0, q == 0) if falling else (q == 0, rest == 0)
        return jnp.where(inside, time, jnp.where(first, self._unshifted()[1], jnp.where(last, np.inf, np.nan * q)))


def _row_by_row(failures: Rows, censored: Rows | None, dist: Distribution) -> Array:
    return failures.total(lambda t: dist._survival(t).log_pdf) + log_survival_total(censored, dist)


def log_survival_total(rows: Rows | None, dist: Distribution) -> Real:
    """Σ count · log S(time)."""
    return 0 if rows is None else rows.total(lambda t: dist._survival(t).log_p)


@quick_jit
def _compiled_mean(dist: Distribution) -> Array:
    return jnp.vectorize(lambda *values: dist._unflatten((), values)._mean())(*dist.params.values())


@functools.partial(quick_jit, static_argnums=2)
def _compiled_sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    shape = jnp.broadcast_shapes(shape, *(value.shape for value in dist.params.values()))
    return dist._quantile(Tail(log_p=-exponentials(key, shape, float_dtype(dist)), moderate=True))


def check_family(family: Any) -> None:
    """Require a class of distributions, such as `jl.Weibull`."""
    if isinstance(family, Distribution):
        name = type(family).__name__
        raise ValueError(f"family must be a class, got an instance; pass {name} itself, and known values as fixed=.")
    if not (isinstance(family, type) and issubclass(family, Distribution)):
        raise ValueError(f"family must be a subclass of jl.Distribution, such as jl.Weibull, got {family!r}.")
    family._check_family()
