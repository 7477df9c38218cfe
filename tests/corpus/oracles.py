"""Random life tests of the corpus, with maxima from SciPy and posterior summaries from a dense grid."""

import math

import numpy as np
from scipy import optimize, special

import jaxlife as jl
from jaxlife.distributions.parameters import declarations
from tests.corpus.families import NUMPY


def life_test(case, rng, size, unit=1.0):
    """Times by inversion of the independent statement, some of them censored, at parameters near the typical ones."""
    params = from_line(case, to_line(case, case.params) + rng.uniform(-0.4, 0.4, len(case.params)))
    low, high = params.get("least", case.support[0]), case.support[1]
    u = np.linspace(-25, 25, 5001)
    x = low + (np.exp(u) if high == math.inf else (high - low) * special.expit(u))
    with np.errstate(all="ignore"):
        cdf = np.maximum.accumulate(np.nan_to_num(1 - case.sf(x, **params), nan=0))
    lives = np.interp(rng.uniform(0.001, 0.999, size), cdf, x)
    end = np.quantile(lives, rng.choice([0.6, 0.85, 1.0]))
    return np.minimum(lives, end) * unit, lives <= end, params


def to_line(case, params):
    ranges = declarations(case.family)
    return np.array(
        [
            np.log((params[name] - low) / (1 if high == math.inf else high - params[name]))
            for name, (low, high) in ranges.items()
        ]
    )


def from_line(case, point):
    return {
        name: low + (np.exp(u) if high == math.inf else (high - low) * special.expit(u))
        for (name, (low, high)), u in zip(declarations(case.family).items(), point, strict=True)
    }


def loglik(case, times, failed, params):
    """For parameters of any one shape."""
    with np.errstate(all="ignore"):
        sf, pdf = case.exact(NUMPY, times, **{name: np.asarray(value)[..., None] for name, value in params.items()})
        total = np.log(np.where(failed, pdf, sf)).sum(axis=-1)
    inside = params.get("least", 0) <= times.min()
    return np.where(np.isfinite(total) & inside, total, -np.inf)


def scipy_searches(case, times, failed, centres, rng, starts):
    """The value at the end of each search, and whether that is a firm interior maximum."""

    def cost(point):
        return min(-loglik(case, times, failed, from_line(case, point)), 1e10)

    def is_maximum(point, step=0.02):
        moves = step * np.eye(point.size)
        slopes = np.array([cost(point + a) - cost(point - a) for a in moves]) / (2 * step)
        corners = [
            [sum(s * t * cost(point + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in moves] for b in moves
        ]
        curvatures = np.array(corners) / (4 * step**2)
        firm = np.linalg.eigvalsh(curvatures)[0] > 1e-3 and np.abs(curvatures).max() < 1e7
        return firm and slopes @ np.linalg.solve(curvatures, slopes) < 1e-3

    found = []
    for index in range(starts):
        start = to_line(case, centres[index % len(centres)]) + (index >= len(centres)) * rng.normal(
            0, 1.2, len(case.params)
        )
        with np.errstate(all="ignore"):
            options = {"xatol": 1e-4, "fatol": 1e-8, "maxfev": 250 * start.size}
            end = optimize.minimize(cost, start, method="Nelder-Mead", options=options, bounds=[(-14, 14)] * start.size)
            if end.fun < 1e10:
                found.append((-end.fun, np.abs(end.x).max() < 12 and is_maximum(end.x)))
    return found


def judge_fit(case, rng, size, unit=1.0, starts=8):
    """What became of one random fit: "right", "local" or "refused" if rightly so, and otherwise the kind of fault."""
    times, failed, truth = life_test(case, rng, size, unit)
    fit = jl.mle(case.family, jl.Sample(times, failed))
    centres = [truth, fit.params] if fit.converged else [truth]
    found = scipy_searches(case, times, failed, centres, rng, starts)
    best_maximum = max((value for value, firm in found if firm), default=-np.inf)
    highest = max((value for value, _ in found), default=-np.inf)
    if not fit.converged:
        return "refused" if best_maximum == -np.inf else "refused wrongly"
    exact = loglik(case, times, failed, fit.params)
    if np.isfinite(exact) and abs(exact - fit.loglik) > 1e-6 * (1 + abs(exact)):
        return "wrong likelihood"
    if best_maximum > fit.loglik + 1e-3:
        return "missed a higher maximum"
    if highest > fit.loglik + 1e-3 and not fit.local:
        return "missed a higher boundary"
    return "local" if fit.local else "right"


def judge_posterior(case, rng, size):
    """The same for the means of the logs under gamma priors, of which some conflict with the data."""
    times, failed, truth = life_test(case, rng, size)
    shapes = {name: rng.choice([0.5, 2.0, 10.0, 60.0]) for name in truth}
    rates = {name: shapes[name] / (value * np.exp(rng.normal(0, 1.5))) for name, value in truth.items()}
    post = jl.posterior(case.family, jl.Sample(times, failed), {k: jl.priors.Gamma(shapes[k], rates[k]) for k in truth})
    found = [np.log(post.estimate(name, jl.losses.SquaredLog())) for name in truth]

    def on_grid(ends, nodes):
        axes = np.meshgrid(*(np.linspace(*pair, nodes) for pair in ends), indexing="ij", sparse=True)
        params = dict(zip(truth, map(np.exp, np.broadcast_arrays(*axes)), strict=True))
        priors = sum(shapes[k] * u - rates[k] * np.exp(u) for k, u in zip(truth, axes, strict=True))
        return np.broadcast_arrays(*axes), special.softmax(loglik(case, times, failed, params) + priors)

    ends, answers = [(-40, 12)] * len(truth), []
    for nodes in (131, 120, 170) if len(truth) > 1 else (2001, 2000, 3000):
        axes, weights = on_grid(ends, nodes)
        answers.append(np.array([np.sum(weights * u) for u in axes]))
        margins = [2 * (high - low) / nodes for low, high in ends]
        ends = [
            (u[weights > 1e-14].min() - m, u[weights > 1e-14].max() + m) for u, m in zip(axes, margins, strict=True)
        ]
    if np.isnan(found).any():
        return "refused wrongly"  # every one of these posteriors is proper, and has these moments
    if np.abs(answers[1] - answers[2]).max() > 1e-6:
        return "undecided"
    return "right" if np.abs(found - answers[2]).max() < 1e-5 else "wrong"
