"""Models in which the distribution of a lifetime depends on the further columns of its row."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from jaxlife.distributions.base import Distribution
from jaxlife.distributions.calls import FormulaTraits, likelihood_by_rows, log_tails
from jaxlife.distributions.parameters import Parametric, declarations
from jaxlife.distributions.pilot import Pilot
from jaxlife.distributions.starts import Start
from jaxlife.distributions.tail import Tail
from jaxlife.numerics.arrays import Scalar, ScalarLike
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.rows import Points, Rows


class ConditionalModel(Parametric, required=["at"], derive=lambda cls, written: {}):
    """Parameters, declared as a family's are, and the distribution that holds under given conditions.

    It gives a likelihood all that a family does, so it is fitted by the same code.
    """

    support: ClassVar[Any] = (0.0, math.inf)
    formula_traits: ClassVar[FormulaTraits] = FormulaTraits(restarts=0)

    def at(self, **columns: Any) -> Distribution:
        """The distribution of the units that have these values, which may be whole columns."""
        raise NotImplementedError

    @classmethod
    def initial_values(cls, pilot: Pilot, fixed: Mapping[str, ScalarLike]) -> Start:
        """By default, the origin of the unconstrained coordinates."""
        return {
            name: Bounds.between(low, high).constrain(np.zeros(shape, pilot.level.dtype))
            for name, (low, high, shape) in declarations(cls).items()
        }

    def log_tails(self, t: Points) -> Tail:
        return log_tails(type(self).at(self, **t.columns or {}), t)

    def reduced_likelihood(self, failures: Rows, censored: Rows | None) -> Callable[[Self], Scalar]:
        return likelihood_by_rows(failures, censored)
