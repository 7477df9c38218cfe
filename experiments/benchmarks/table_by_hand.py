"""The table of `studies.power_lindley_table`, as a statistician would compute it without jaxlife.

SciPy finds each MLE, and one Metropolis chain in NumPy serves all the replications at once. It imports no JAX.
"""

import numpy as np
from scipy import optimize, special

REMOVALS, RATE, SHAPE = [10] + [0] * 19, 0.8, 1.5
PRIORS = {"rate": (1.6, 2.0), "shape": (3.0, 2.0)}  # gamma shapes and rates
LINEX, ENTROPY, TIME = 0.5, 0.5, 1.0
BURN_IN, DRAWS = 1000, 10_000


def log_times(rng: np.random.Generator, replications: int) -> np.ndarray:
    at_risk = np.cumsum(np.add(REMOVALS, 1)[::-1])[::-1]
    survival = np.exp(-np.cumsum(rng.exponential(size=(replications, at_risk.size)) / at_risk, axis=1))
    lambert = special.lambertw(-(1 + RATE) * survival * np.exp(-1 - RATE), -1).real
    return np.log(-1 - 1 / RATE - lambert / RATE) / SHAPE


def log_likelihood(u: np.ndarray, log_x: np.ndarray, removed: np.ndarray) -> np.ndarray:
    rate, shape = np.exp(u[..., :1]), np.exp(u[..., 1:])
    y = np.exp(shape * log_x)
    density = np.log(shape * rate**2 / (1 + rate)) + np.log1p(y) + (shape - 1) * log_x - rate * y
    return (density + removed * (np.log1p(rate * y / (1 + rate)) - rate * y)).sum(-1)


def targets(u: np.ndarray) -> dict[str, np.ndarray]:
    rate, shape = np.exp(u[..., 0]), np.exp(u[..., 1])
    y = TIME**shape
    hazard = shape * rate**2 * (1 + y) * y / TIME / (1 + rate + rate * y)
    return {"rate": rate, "shape": shape, "R": (1 + rate * y / (1 + rate)) * np.exp(-rate * y), "h": hazard}


def table(replications: int) -> dict[str, tuple[float, float]]:
    """Each mean and coverage, with its standard error."""
    rng, removed = np.random.default_rng(0), np.array(REMOVALS)
    log_x, (shapes, rates) = log_times(rng, replications), np.array(list(PRIORS.values())).T

    def log_posterior(u: np.ndarray) -> np.ndarray:
        return log_likelihood(u, log_x, removed) + (shapes * u - rates * np.exp(u)).sum(-1)

    fits = [optimize.minimize(lambda u, row=row: -log_likelihood(u, row, removed), np.zeros(2)) for row in log_x]
    u = mle = np.array([fit.x for fit in fits])
    height, chain = log_posterior(u), []
    for _ in range(BURN_IN + DRAWS):
        proposal = u + 0.3 * rng.normal(size=u.shape)
        proposed = log_posterior(proposal)
        accepted = np.log(rng.random(replications)) < proposed - height
        u, height = np.where(accepted[:, None], proposal, u), np.where(accepted, proposed, height)
        chain.append(u)

    found, truths = {}, targets(np.log([RATE, SHAPE]))
    for name, draws in targets(np.array(chain[BURN_IN:])).items():
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        found[f"mle {name} mean"] = targets(mle)[name]
        found[f"squared {name} mean"] = draws.mean(0)
        found[f"linex {name} mean"] = -np.log(np.exp(-LINEX * draws).mean(0)) / LINEX
        found[f"entropy {name} mean"] = (draws**-ENTROPY).mean(0) ** (-1 / ENTROPY)
        found[f"squared {name} coverage"] = (lower < truths[name]) & (truths[name] < upper)
    return {key: (values.mean(), values.std() / replications**0.5) for key, values in found.items()}
