"""The best plan for an accelerated life test: at which stresses to test, and how many units at each."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlife.backend.jit import quick_jit
from jaxlife.core.arrays import ScalarLike, cast, is_concrete
from jaxlife.core.checks import check_choice, check_scalar, whole_number
from jaxlife.data.covariates import as_covariates, decoded
from jaxlife.design.criteria import as_criterion, weights_of
from jaxlife.design.expectations import check_plannable, fisher_information, free_names
from jaxlife.design.removal_search import whole_removals
from jaxlife.distributions.conditions import Covariates, columns_of, covariate_names
from jaxlife.distributions.distribution import Distribution, Family
from jaxlife.distributions.parameters import flat_params
from jaxlife.formatting.progress import waiting
from jaxlife.formatting.tables import text_table
from jaxlife.models.regression import check_units
from jaxlife.schemes.progressive import Complete
from jaxlife.schemes.scheme import Scheme
from jaxlife.schemes.stratified import Stratified
from jaxlife.schemes.timed import TypeI
from jaxlife.targets import TargetLike

_STARTS = 8
_STEP = 1e-5  # of a central difference, as a share of a stress's range
_SINGULAR = 1e-13  # the least eigenvalue of the information, when its diagonal is 1

Information = Callable[[np.ndarray], np.ndarray]  # of one unit at each of some rows of stresses, scaled to [0, 1]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AcceleratedPlan:
    """What `jl.design.best_accelerated_plan` returns. It prints as a table.

    Attributes:
        levels: for each covariate, its value in each test.
        units: how many units go into each test.
        expected_failures: how many of them fail, on average.
        value: the criterion of that plan.
        time: when the tests end; None if every unit runs to failure.
    """

    levels: dict[str, tuple[float | str, ...]]
    units: tuple[int, ...]
    expected_failures: tuple[float, ...]
    value: float
    time: float | None
    _criterion: str

    @property
    def scheme(self) -> Stratified:
        """The plan as a scheme, for a `jl.Study`."""
        return Stratified([_test(n, self.time) for n in self.units], **self.levels)

    def __repr__(self) -> str:
        columns = [[x if isinstance(x, str) else f"{x:.5g}" for x in column] for column in self.levels.values()]
        rows = zip(*columns, (f"{n:,}" for n in self.units), (f"{x:.1f}" for x in self.expected_failures), strict=True)
        table = text_table([*self.levels, "units", "expected failures"], list(rows), left=0)
        ending = "run to failure" if self.time is None else f"until {self.time:g}"
        return f"Accelerated test of {sum(self.units):,} units, {ending}\n{table}\n{self._criterion}: {self.value:.5g}"


def _test(n: int, time: ScalarLike | None) -> Scheme:
    return Complete(n) if time is None else TypeI(n, time)


@waiting("planning an accelerated test")
def best_accelerated_plan(
    dist: Distribution,
    n: int,
    criterion: TargetLike,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    levels: int | Mapping[str, Any] | None = None,
    time: float | None = None,
    min_units: int = 1,
    fixed: Iterable[str] = (),
) -> AcceleratedPlan:
    """The stresses, and the units at each, that minimise the asymptotic variance of a target.

    Stresses and shares are optimised together from several starts. The shares are then rounded, and units are moved
    between the tests for as long as that helps. A plan with as few levels as the model needs cannot check the model;
    for a compromise plan, give `levels` and `min_units`.

    Args:
        dist: an instance of a model, with the values that its parameters are thought to have.
        n: how many units there are.
        criterion: a target, usually `jl.targets.At(jl.targets.Quantile(0.1), ...)` at the use stress; or "D" or "A",
            as in `best_plan`.
        ranges: for each covariate, the lowest and the highest value at which a test can be run.
        levels: how many tests there are, by default one more than the covariates. Or, in place of `ranges`, each
            covariate's value in each test, so that only the allocation is sought.
        time: when every test ends. By default, all units run to failure.
        min_units: the fewest units in any one test.
        fixed: the names of the parameters that are known.

    >>> dist = jl.regression(jl.LogNormal, mu="x")(**{"mu.Intercept": 9.0, "mu.x": -1.0, "sigma": 0.5})
    >>> median = jl.targets.At(jl.targets.Quantile(0.5), x=0.0)
    >>> plan = jl.design.best_accelerated_plan(dist, 40, median, ranges={"x": (1.0, 3.0)})
    >>> plan.levels, plan.units
    ({'x': (1.0, 3.0)}, (30, 10))
    """
    check_plannable(dist)
    if not covariate_names(type(dist)):
        raise ValueError(f"{type(dist).__name__} has no stress to choose; give a model that has covariates.")
    if not is_concrete(dist, time):
        raise ValueError("a plan cannot be traced; under jit, vmap or grad, use fisher_information with Stratified.")
    if time is not None:
        check_scalar("time", time, 0)
    n, least = whole_number("n", n), whole_number("min_units", min_units)
    dist = cast(dist, np.float64)
    free, stresses = free_names(dist, fixed), _Stresses.of(type(dist), ranges, levels)
    check_units(type(dist), stresses.given or {name: np.array(ends) for name, ends in stresses.ranges.items()})
    if n < least * stresses.tests:
        raise ValueError(f"{stresses.tests} tests of at least {least} need more than n={n} units; raise n.")
    label, gradients = weights_of(as_criterion(criterion, dist), dist, free)
    known = tuple(name for name in flat_params(dist) if name not in free)

    def information(places: np.ndarray) -> np.ndarray:
        return np.asarray(_of_one_unit(known, dist, time, stresses.at(places)))

    search = _Search(information, gradients, n, least, stresses.size)
    places, units, value = search.best(stresses.starts())
    if not math.isfinite(value):
        raise ValueError(
            f"no such plan can estimate the parameters {list(free)}; give more levels, a wider range or a longer time, "
            "or name some of them in fixed=."
        )
    order = np.lexsort(places.T[::-1]) if stresses.size else np.arange(units.size)
    chosen, units = jax.tree.map(lambda column: column[order], stresses.at(places)), units[order]
    shares = np.ones(units.size) if time is None else np.asarray(type(dist).at(dist, **_used(dist, chosen)).cdf(time))
    found = {name: tuple(np.asarray(decoded(column)).tolist()) for name, column in chosen.items()}
    return AcceleratedPlan(found, tuple(units.tolist()), tuple((units * shares).tolist()), value, time, label)


def _used(model: Distribution, covariates: Covariates) -> Covariates:
    return {name: covariates[name] for name in covariate_names(type(model))}


@functools.partial(quick_jit, static_argnums=0)
def _of_one_unit(known: tuple[str, ...], model: Distribution, time: ScalarLike | None, covariates: Covariates) -> Array:
    def one(values: Covariates) -> Array:
        return fisher_information(model, Stratified([_test(1, time)], **values), known)

    return jax.vmap(one)(covariates)


@dataclasses.dataclass(frozen=True)
class _Stresses:
    """The covariates of the tests: given, or else free within their ranges."""

    tests: int
    ranges: dict[str, tuple[float, float]]
    given: Covariates | None = None

    @classmethod
    def of(cls, model: Family, ranges: Any, levels: Any) -> "_Stresses":
        names = covariate_names(model)
        if isinstance(levels, Mapping) == (ranges is not None) or not isinstance(ranges, Mapping | None):
            raise ValueError(
                f"give either ranges, as in ranges={{{names[0]!r}: (low, high)}}, or the levels of every test, as in "
                f"levels={{{names[0]!r}: [low, middle, high]}}."
            )
        if ranges is None:
            tests = max((np.size(column) for column in levels.values()), default=1)
            columns_of(model, given := as_covariates(levels, np.float64, tests))
            return cls(tests, {}, given)
        for name in ranges:
            check_choice("covariate", name, names)
        for name in names:
            ends = np.asarray(ranges.get(name, ()), float)
            if ends.shape != (2,) or not -np.inf < ends[0] <= ends[1] < np.inf:
                raise ValueError(f"ranges[{name!r}] must be a pair (low, high), got {ranges.get(name)!r}.")
        tests = len(names) + 1 if levels is None else whole_number("levels", levels)
        return cls(tests, {name: (float(ranges[name][0]), float(ranges[name][1])) for name in names})

    @property
    def size(self) -> int:
        return len(self.ranges)

    def at(self, places: np.ndarray) -> Covariates:
        pairs = zip(self.ranges.items(), places.T, strict=True)
        return self.given or {name: low * (1 - place) + high * place for (name, (low, high)), place in pairs}

    def starts(self) -> list[np.ndarray]:
        """Evenly spaced over the ranges, over their upper halves, and at random."""
        if not self.size:
            return [np.zeros((self.tests, 0))]
        rng, even = np.random.default_rng(0), np.linspace(0, 1, self.tests)[:, None]
        spread = np.column_stack([np.roll(even, shift) for shift in range(self.size)])
        return [spread, (1 + spread) / 2, *rng.uniform(size=(_STARTS - 2, self.tests, self.size))]


@dataclasses.dataclass(frozen=True)
class _Search:
    information: Information
    gradients: np.ndarray  # as `weights_of` gives them
    n: int
    least: int
    size: int  # of the stresses that are sought in each test

    def best(self, starts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
        """The places of the stresses, the whole units, and the criterion."""
        tests = len(starts[0])
        spare = self.n - self.least * tests
        places, units, _ = min((self._descend(start, None) for start in starts), key=lambda found: found[2])
        whole = np.array(whole_removals(units - self.least + 1e-12, spare)) + self.least
        best = self._descend(places, whole)
        while True:
            moves = [np.eye(tests, dtype=int)[[i, j]] for i, j in itertools.permutations(range(tests), 2)]
            others = [self._descend(best[0], best[1] + to - away) for to, away in moves if best[1] @ away > self.least]
            if not (better := [one for one in others if one[2] < best[2] - 1e-10]):
                return best[0], best[1], math.exp(best[2])
            best = min(better, key=lambda found: found[2])

    def _log_criterion(self, total: np.ndarray) -> tuple[float, np.ndarray]:
        """With its derivative in the information."""
        sizes = np.sqrt(np.diagonal(total))
        if (
            not np.all((sizes > 0) & (sizes < np.inf))
            or np.linalg.eigvalsh(total / np.outer(sizes, sizes))[0] < _SINGULAR
        ):
            return math.inf, np.zeros_like(total)
        inverse = np.linalg.inv(total / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
        if not self.gradients.any():
            return -np.linalg.slogdet(total)[1] / len(total), -inverse / len(total)
        moves = self.gradients @ inverse
        variance = np.sum(moves * self.gradients)
        return math.log(variance), -moves.T @ moves / variance

    def _descend(self, start: np.ndarray, units: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, float]:
        """The nearest minimum over the stresses, and over real numbers of units unless these are given."""
        from scipy.optimize import minimize

        tests, spare = len(start), self.n - self.least * len(start)

        def unpack(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            weights = x[start.size :] if units is None else np.ones(tests)
            counts = self.least + spare * weights / weights.sum() if units is None else units
            return x[: start.size].reshape(start.shape), counts, weights

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            places, counts, weights = unpack(x)
            each = self.information(places)
            value, gradient = self._log_criterion(np.tensordot(counts, each, 1))
            if not math.isfinite(value):
                return 1e3, 0 * x
            of_places = np.zeros(places.shape)
            for axis, step in enumerate(_STEP * np.eye(self.size)):
                above, below = np.minimum(places + step, 1), np.maximum(places - step, 0)
                change = np.nan_to_num(self.information(above) - self.information(below))
                of_places[:, axis] = counts * np.sum(change * gradient, axis=(1, 2)) / (above - below)[:, axis]
            of_counts = np.sum(each * gradient, axis=(1, 2))
            of_weights = spare * (of_counts - of_counts @ weights / weights.sum()) / weights.sum()
            return value, np.append(of_places, of_weights if units is None else [])

        x = np.append(start, np.full(tests * (units is None), 0.5))
        if x.size:
            bounds = [(0, 1)] * start.size + [(1e-9, 1)] * (x.size - start.size)
            x = minimize(
                objective, x, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-13, "gtol": 1e-8}
            ).x
        places, counts, _ = unpack(x)
        return places, counts, self._log_criterion(np.tensordot(counts, self.information(places), 1))[0]
