"""Maximum likelihood and maximum product of spacings for one sample."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife.decision.targets import TargetLike, as_target
from jaxlife.distributions.base import Distribution
from jaxlife.inference.model import free_parameters
from jaxlife.inference.optimum import summarise, summarise_on_host
from jaxlife.numerics.status import Status, answer, readable, warn_if_failed
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, is_concrete, static
from jaxlife.sampling.sample import Sample, as_sample


class Fit(Node):
    """What `jl.mle` and `jl.mps` return. If `converged` is false, every estimate is NaN and `message` says why.

    Attributes:
        dist: the fitted distribution.
        cov: the covariance matrix of the estimates, in the order of `free`.
        loglik: the log-likelihood at the estimate, without combinatorial constants.
        sample: the data.
        method: "mle" or "mps".
        free: the names of the parameters that were estimated.
    """

    dist: Distribution
    _stderr: Real
    cov: Real
    loglik: Real
    _code: Real
    sample: Sample
    method: str
    free: tuple[str, ...] = static()

    @property
    def params(self) -> dict[str, Real]:
        """Every parameter by name, the fixed ones too."""
        return self.dist.params

    @property
    def fixed(self) -> dict[str, Real]:
        """The parameters that were given."""
        return {name: value for name, value in self.params.items() if name not in self.free}

    @property
    def stderr(self) -> dict[str, Real]:
        """The standard error of each free parameter, from the curvature of the objective."""
        return {name: self._stderr[..., i][()] for i, name in enumerate(self.free)}

    @property
    def status(self) -> Any:
        """A `jl.Status`; under `jit` or `vmap`, an array of its codes."""
        return readable(self._code)

    @property
    def converged(self) -> Any:
        """Whether an interior maximum was found."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The status as a sentence."""
        if not isinstance(self.status, Status):
            raise ValueError("a traced or batched fit has no single message; use jl.Status(code).message on `status`.")
        return self.status.message + (self._advice() if not self.converged else "")

    @property
    def aic(self) -> Real:
        """Akaike's criterion, 2k - 2 loglik, with k free parameters."""
        return 2 * len(self.free) - 2 * self.loglik

    @property
    def aicc(self) -> Real:
        """AIC with the small-sample correction for n units; NaN unless n > k + 1."""
        k, n = len(self.free), self.sample.n
        xp = np if is_concrete(n) else jnp
        return self.aic + 2 * k * (k + 1) / xp.where(n > k + 1, n - k - 1, np.nan)[()]

    @property
    def bic(self) -> Real:
        """Schwarz's criterion, k log n - 2 loglik, with n the number of units, failed or not."""
        n = self.sample.n
        return len(self.free) * (np if is_concrete(n) else jnp).log(n) - 2 * self.loglik

    def estimate(self, target: TargetLike) -> Real:
        """The target at the fitted distribution."""
        value = jnp.asarray(as_target(target, self.params)(self.dist), float_dtype(self.dist))
        return answer(value, self._code)

    def interval(
        self, target: TargetLike, level: Real = 0.95, method: str = "wald", *, replications: int = 2000, seed: int = 0
    ) -> tuple[Real, Real]:
        """A confidence interval for the target, as (lower, upper).

        Args:
            target: a parameter's name, one of `jl.targets`, or a function of a distribution.
            level: the coverage to aim for.
            method: "wald", made on a scale that keeps it in range; "profile", from the likelihood ratio, which is
                the better with few failures; or "bootstrap".
            replications: the number of bootstrap samples.
            seed: their seed. The same call always gives the same interval.
        """
        from jaxlife.inference.intervals import fit_interval

        return fit_interval(self, as_target(target, self.params), level, method, replications, seed)

    def _advice(self) -> str:
        if self.status == Status.NO_FAILURES:
            return "; with a proper prior, the posterior still exists"
        if self.dist._has_threshold and "threshold" in self.free and self.method == "mle":
            return "; maximum product of spacings (mps) does not suffer from this"
        if self.dist._is_users():
            return (
                "; check that the formula gives the log of a probability, and that any parameter which may be "
                "negative is declared with jl.parameter(low=-math.inf)"
            )
        return "; fix a parameter or try a simpler family" if len(self.free) > 1 else ""

    def __repr__(self) -> str:
        if not isinstance(self.status, Status) or not is_concrete(self):
            return f"<Fit of {type(self.dist).__name__} by {self.method}, traced or batched>"
        from jaxlife.interface.tables import describe_fit

        return describe_fit(self)


def mle(family: type[Distribution], sample: Any, fixed: Mapping[str, Real] | None = None) -> Fit:
    """Fit a family by maximum likelihood.

    Args:
        family: a class of distributions, such as `jl.Weibull`.
        sample: a `jl.Sample`, a sequence of failure times, or `scipy.stats.CensoredData`.
        fixed: the values of parameters that are known, by name.

    >>> fit = jl.mle(jl.Exponential, jl.Sample.type_ii([1.0, 2.0, 3.0], n=5))
    >>> round(float(fit.params["rate"]), 10), round(float(fit.stderr["rate"]), 4)
    (0.25, 0.1443)
    """
    return _fit("mle", family, sample, fixed)


def mps(family: type[Distribution], sample: Any, fixed: Mapping[str, Real] | None = None) -> Fit:
    """Fit a family by maximum product of spacings (Cheng and Amin, 1983). The arguments are those of `jl.mle`.

    It maximises Σ log(F(xᵢ) - F(xᵢ₋₁)), which is bounded where the likelihood may not be. A tied failure
    contributes the density, and each right-censored unit its log survival. It has no definition for interval
    censoring or truncation, and refuses them.

    >>> round(float(jl.mps(jl.Exponential, [2.0]).dist.cdf(2.0)), 10)
    0.5
    """
    return _fit("mps", family, sample, fixed)


def _fit(method: str, family: type[Distribution], data: Any, fixed: Mapping[str, Real] | None) -> Fit:
    fixed = {} if fixed is None else fixed
    free, sample = free_parameters(family, fixed), as_sample(data)
    groups = sample._groups()
    known = {name: cast(value, groups.failures.counts.dtype) for name, value in fixed.items()}
    on_host = is_concrete(groups.failures.at, *known.values())
    found = (summarise_on_host if on_host else summarise)(method, family, groups, known)
    estimates = {name: found.estimates[i] for i, name in enumerate(free)}
    dist = family._build(**{name: value[()] for name, value in known.items()}, **estimates)
    fit = Fit(dist, found.stderr, found.cov, found.loglik, found.status, sample, method, free)
    if isinstance(found.status, np.generic) and found.status:
        warn_if_failed(f"the {method.upper()} fit of {family.__name__}", found.status, fit._advice())
    return fit
