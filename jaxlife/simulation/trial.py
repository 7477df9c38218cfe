"""One replication of a study, as its estimators see it."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife.decision.priors import Prior
from jaxlife.distributions.base import Distribution
from jaxlife.inference.grids import Landscape
from jaxlife.inference.integrator import Integrator, survey_sample
from jaxlife.inference.optimum import Optimum, optimise
from jaxlife.inference.removals import survey_removals
from jaxlife.inference.rules import GaussLaguerre, resolution
from jaxlife.numerics.tree import Real
from jaxlife.sampling.sample import Sample


class Trial:
    """A sample, and the searches and posteriors made of it so far, which estimators share.

    `limit` caps the Newton steps of each search, and `rung` chooses the grids of the default quadrature rule.
    `pad` lengthens the rows to suit a CPU,
    and `typical` says that they follow the family.
    """

    def __init__(
        self,
        family: type[Distribution],
        sample: Sample,
        fixed: dict[str, Real],
        limit: Real,
        rung: int,
        pad: bool,
        typical: bool,
    ) -> None:
        self.family, self.sample, self.fixed, self.limit, self.rung = family, sample, fixed, limit, rung
        self.free = tuple(name for name in family._leaves if name not in fixed)
        groups = sample._groups()._replace(typical=typical)
        self.groups = groups.vectorised() if pad else groups
        self._steps: list[Array] = []
        self._optima: dict[str, Optimum] = {}
        self._posteriors: dict[tuple[int, bool], Integrator] = {}

    @property
    def steps(self) -> Array:
        """The length of the longest search."""
        return functools.reduce(jnp.maximum, self._steps, jnp.zeros((), np.int32))

    def optimum(self, method: str) -> Optimum:
        if method not in self._optima:
            self._optima[method] = optimise(method, self.family, self.groups, self.fixed, self.limit)
            self._steps.append(self._optima[method].peak.steps)
        return self._optima[method]

    def posterior(self, share: int, prior: Mapping[str, Prior], rule: GaussLaguerre | None, of_p: bool) -> Integrator:
        """The posterior of the parameters, or of the removal probability. It is made once for each `share`."""
        if (share, of_p) not in self._posteriors:
            if of_p:
                found, rule = survey_removals(self.sample.removed, prior["p"], self.limit), None
            else:
                found = survey_sample(self.family, self.groups, self.fixed, prior, rule is not None, self.limit)
            self._posteriors[share, of_p] = self._integrator(*found, rule, 0 if of_p else self.sample._n_exact or 0)
        return self._posteriors[share, of_p]

    def _integrator(
        self, landscape: Landscape, status: Array, steps: Array, rule: GaussLaguerre | None, failures: int
    ) -> Integrator:
        self._steps.append(steps)
        return Integrator(
            landscape, status, rule or resolution(len(landscape.mode), self.rung, failures, landscape.model.priors)
        )
