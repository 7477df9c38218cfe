"""A family, a sample and an objective, as one function of unconstrained coordinates."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlife.decision.priors import Beta, Prior
from jaxlife.distributions import generic
from jaxlife.distributions.base import Distribution, check_family
from jaxlife.inference.likelihood import Score
from jaxlife.numerics.bounds import Bounds
from jaxlife.numerics.checks import check_choice, check_scalar
from jaxlife.numerics.logspace import epsilon, softplus
from jaxlife.numerics.newton import MAX_STEPS, Peak, attach, search
from jaxlife.numerics.smallmatrix import Vector
from jaxlife.numerics.status import Status, flag
from jaxlife.numerics.tree import Node, Real, cast, float_dtype, static
from jaxlife.sampling.groups import Groups

Method = Callable[[Distribution, Groups, tuple[str, ...]], Score]  # `likelihood` or `spacings`


class Model(Node):
    """The objective that Newton's method climbs and that quadrature integrates.

    With priors it is the log posterior density of the coordinates, Jacobian included.
    """

    template: Any  # a distribution that holds the fixed parameters
    bounds: tuple[Bounds, ...]
    score: Any
    priors: tuple[Prior, ...]
    free: tuple[str, ...] = static()

    def at(self, u: Vector) -> Any:
        """The distribution at these coordinates."""
        values = (bounds.constrain(x) for bounds, x in zip(self.bounds, u, strict=True))
        return self.template._replace(**dict(zip(self.free, values, strict=True)))

    def __call__(self, u: Vector) -> Array:
        dist = self.at(u)
        total = self.score(dist)
        for prior, name, bounds, x in zip(self.priors, self.free, self.bounds, u, strict=False):
            total += _log_prior(prior, getattr(dist, name), bounds, x) + bounds.log_slope(x)
        return total


def _log_prior(prior: Prior, value: Array, bounds: Bounds, u: Array) -> Array:
    if not isinstance(prior, Beta):
        return prior._inside(value)
    # 1 - value rounds to zero while a beta prior still has mass beyond it; the coordinate does not.
    whole = bounds.high == 1
    log_rest = jnp.where(whole, jnp.log1p(-bounds.low) - softplus(u), jnp.log1p(-jnp.where(whole, 0, value)))
    return prior._from_logs(jnp.log(value), log_rest)


def free_parameters(family: type[Distribution], fixed: Any) -> tuple[str, ...]:
    """Check a family and its known values, and name the parameters that are left."""
    check_family(family)
    if not isinstance(fixed, Mapping):
        raise ValueError(f"fixed must map names to known values, as in {{{family._leaves[-1]!r}: 1.0}}, got {fixed!r}.")
    for name, value in fixed.items():
        check_choice(f"{family.__name__} parameter", name, family._leaves)
        check_scalar(f"the fixed {name}", value, *family._range(name))
    free = tuple(name for name in family._leaves if name not in fixed)
    if not free:
        raise ValueError(f"every parameter of {family.__name__} is fixed; leave at least one to estimate.")
    return free


def build_model(
    family: type[Distribution],
    groups: Groups,
    fixed: Mapping[str, Real],
    method: Method,
    priors: Mapping[str, Prior] | None = None,
    many_starts: bool = False,
) -> tuple[Model, list[Vector]]:
    """The model, and the coordinates from which to search it."""
    dtype = float_dtype(groups)
    free = tuple(name for name in family._leaves if name not in fixed)
    data, known = lax.stop_gradient((groups, dict(fixed)))
    pilot = data.pilot()
    found = generic.starts(family, pilot, known, many=True) if many_starts else family._starts(pilot, known)
    starts = [cast({name: start[name] for name in free}, dtype) for start in found]
    template = family._build(**fixed, **starts[0])

    def search_bounds(name: str) -> Bounds:
        own = template._search_bounds(name, groups.earliest)
        if own.low is None and own.high is None and family._is_users():
            own = Bounds(unit=generic.natural_unit(lax.stop_gradient(template), name, pilot))
        return own.intersect(priors[name]._support()) if priors else own

    chosen, bounds = tuple(priors[name] for name in free) if priors else (), tuple(map(search_bounds, free))
    bounds = cast(bounds, dtype)
    model = Model(template, bounds, method(template, groups, free), chosen, free)
    points = [tuple(b.near(start[name]) for b, name in zip(bounds, free, strict=True)) for start in starts]
    return model, lax.stop_gradient(points)


def climb(model: Model, starts: list[Vector], limit: Real = MAX_STEPS, **options: Any) -> Peak:
    """The highest maximum found from the starts, or the reason why there is none.

    A search that runs off to a boundary higher than every maximum shows that these are only local. The exception
    is a threshold, whose likelihood is expected to have a pole, and whose local maximum is the estimate.
    """
    if len(starts) == 1:
        return attach(model, search(model, starts[0], limit, **options))
    stacked = jax.tree.map(lambda *values: jnp.stack(values), *starts)
    peaks = jax.vmap(lambda start: search(model, start, limit, **options))(stacked)
    found, values = peaks.status == 0, peaks.value
    if getattr(model.template, "_has_threshold", False) and "threshold" in model.free:
        scores = jnp.where(found | ~jnp.any(found), values, -math.inf)
    else:
        scores = values + jnp.where(found, 1e3 * epsilon(values) * (1 + jnp.abs(values)), 0)
    best = jax.tree.map(lambda column: column[lax.argmax(scores, 0, "int32")], peaks)
    return attach(model, best._replace(steps=jnp.max(peaks.steps)))


def without_failures(peak: Peak, groups: Groups) -> Peak:
    """Name the plainest reason for having no estimate, where it applies."""
    return peak._replace(status=flag(groups.n_failed == 0, Status.NO_FAILURES, peak.status))
