"""Asking one sample's posterior on ever finer rules."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxlife.core.arrays import is_concrete
from jaxlife.core.status import Answer, Code, Status
from jaxlife.core.tree import Node, assign, replace, static
from jaxlife.inference.bayes.integrator import Integrator
from jaxlife.inference.bayes.laplace import LaplaceApproximation
from jaxlife.inference.bayes.rules import Rule


class Refinable(Node):
    """It keeps the grids that it lays, unless they are traced."""

    laplace: LaplaceApproximation
    mode_status: Code
    rules: tuple[Rule, ...] = static()  # the rule in use, then the finer ones to fall back on

    @property
    def _grids(self) -> dict:
        return vars(self).setdefault("_laid", {})

    def integrator(self, level: int = 0) -> Integrator:
        return Integrator(self.laplace, self.mode_status, self.rules[level], dict(self._grids))

    def ask(self, question: Callable[[Integrator], Answer]) -> tuple[Array, Array, int]:
        """An accurate answer if there is one, and its level. A traced status cannot be read, so it gets the first."""
        for level in range(len(self.rules)):
            integrator = self.integrator(level)
            value, code = question(integrator)
            self._grids.update({key: grid for key, grid in integrator.grids.items() if is_concrete(grid)})
            if not is_concrete(code) or not np.any(np.asarray(code) == Status.INACCURATE.value):
                break
        return value, code, level

    def from_level(self, level: int) -> "Refinable":
        finer = replace(self, rules=self.rules[level:])
        assign(finer, _laid=self._grids)
        return finer
