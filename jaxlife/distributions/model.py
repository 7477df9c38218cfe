"""The base class of models: distributions that depend on conditions."""

import math
from typing import Any, ClassVar

from jaxlife.core.arrays import Values
from jaxlife.core.lazy import computed
from jaxlife.distributions.combinators.composite import Composite, composite_skeleton
from jaxlife.distributions.composition import Parts, Recipe, assemble, compose, held_in, specialise, title_of
from jaxlife.distributions.conditions import Conditional, Covariates, columns_of, covariate_names, family_within, given
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.likelihood_defaults import FormulaTraits
from jaxlife.distributions.parameters import held_families
from jaxlife.distributions.support_ends import support_of
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.rows import Points


class _TraitsWithin:
    def __get__(self, instance: Any, model: Any) -> FormulaTraits:
        if model.at is Model.at:
            return FormulaTraits()
        # Guesses know nothing of covariates.
        return family_within(model).formula_traits._replace(restarts=0 if covariate_names(model) else 48)


class Model(Distribution, Conditional):
    """Parameters, declared as a family's are, and the distribution that holds under given conditions.

    Annotate the parameters and write `at`, whose arguments name the covariates. A model goes wherever a family goes,
    and an instance wherever a distribution does. With no covariates it is a reparametrisation, and has all the
    methods of a distribution; with some, `model.at(...)` has them.

    >>> class InversePower(jl.Model):
    ...     life: float  # at 100 V
    ...     power: float = jl.parameter(low=-np.inf)
    ...
    ...     def at(self, volts):
    ...         return jl.Exponential(rate=(volts / 100) ** self.power / self.life)
    >>> fit = jl.mle(InversePower, jl.Sample([70.0, 90.0, 5.0, 15.0], covariates={"volts": [100, 100, 200, 200]}))
    >>> round(float(fit.params["power"]), 9), round(float(fit.dist.at(volts=50).mean()), 6)
    (3.0, 640.0)
    """

    formula_traits = _TraitsWithin()  # type: ignore[assignment]

    def at(self, **covariates: Any) -> Distribution:
        """The distribution of the units that have these covariates.

        It is compiled, and given whole columns. One of text can be compared with a label, as in `group == "A"`.
        """
        raise ValueError(
            f"{type(self).__name__} has a likelihood of its own and no distribution of lifetimes; use its parameters "
            "or a function of them, or write `at` as well."
        )

    def log_likelihood(self, data: Any) -> Values:
        """The log-likelihood of data that are any pytree of arrays, as one number or as the terms of a sum.

        Write it in place of `at` for data that are not independent lifetimes. `initial_values(cls, data, fixed)` then
        gets the data in place of a pilot.
        """
        raise ValueError(f"{type(self).__name__} writes no likelihood of its own; use jl.log_likelihood(model, data).")

    @classmethod
    def _writes(cls, method: str) -> bool:
        return getattr(cls, method) is not getattr(Model, method)

    @classmethod
    def _unfinished(cls) -> str | None:
        if cls._writes("at") or cls._writes("log_likelihood"):
            return None
        return (
            f"{cls.__name__} gives no distribution; write a method at(self, ...) that returns one, or a method "
            "log_likelihood(self, data)."
        )

    @classmethod
    def _lift(cls, generic: Any, parts: Parts, shared: tuple[str, ...]) -> Any:
        within = compose(generic, tuple((label, family_within(family)) for label, family in parts), ())
        name, skeleton = title_of(generic, parts, shared), composite_skeleton(generic, parts, shared)
        recipe = Recipe(compose, (generic, parts, shared))
        return specialise(ComposedModel, name, skeleton, parts, recipe, {"_generic": generic, "_within": within})

    @computed
    def support(self) -> Any:  # type: ignore[override]
        """With covariates, it is the positive line unless it is declared."""
        if covariate_names(type(self)) or not self._writes("at"):
            return 0.0, math.inf
        return support_of(given(self, None)).ends

    def log_tails(self, t: Points) -> Tail:
        return given(self, t.columns).log_tails(Points(t.x, t.log))

    def invert_tails(self, survival: Tail) -> Values:
        return given(self, None).invert_tails(survival)

    def mean(self) -> Values:
        return given(self, None).mean()


class ComposedModel(Composite, Model):
    """A mixture, say, of parts that have covariates: under any conditions, the mixture of their distributions."""

    _generic: ClassVar[Any] = None
    formula_traits = _TraitsWithin()  # type: ignore[assignment]

    def at(self, /, **covariates: Any) -> Distribution:
        """The distribution of the units that have these covariates."""
        parts = {label: given(part, columns_of(type(part), covariates)) for label, part in held_in(self).items()}
        return assemble(self._generic, parts, self.own)

    @classmethod
    def _covariate_names(cls) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in held_families(cls).values() for name in covariate_names(part)))

    @classmethod
    def _columns(cls, covariates: Covariates) -> dict[str, Any]:
        used = {*cls._covariate_names()}.union(*(columns_of(part, covariates) for part in held_families(cls).values()))
        return {name: column for name, column in covariates.items() if name in used}
