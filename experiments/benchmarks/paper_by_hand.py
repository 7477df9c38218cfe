"""The simulation of `whole_paper`, as a statistician would write it without jaxlife. It imports no JAX.

SciPy finds each MLE, and one Metropolis chain in NumPy, tuned on its burn-in, serves all the replications at once.
"""

import numpy as np
from scipy import optimize

REPLICATIONS, PRIOR_SHAPE, LINEX, ENTROPY, TIME = 1000, 4.0, 0.5, 0.5, 0.4
TRUTH = {"shape": 1.5, "scale": 1.0, "a": 2.0, "b": 1.5}  # those that are not estimated are 1 instead
SIZES, PLANS = [(30, 15), (40, 25), (60, 40)], ["early", "late"]
_BURN_IN, _DRAWS = 1000, 10_000


def removals(n: int, m: int, plan: str) -> list[int]:
    return [n - m] + [0] * (m - 1) if plan == "early" else [0] * (m - 1) + [n - m]


def _tails(u: np.ndarray, log_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log density and the log survival function, from the logs of the free parameters."""
    free = u.shape[-1]
    shape, _, a, b = [np.exp(u[..., i : i + 1]) for i in range(free)] + [1.0] * (4 - free)
    log_z = shape * (log_x - u[..., 1:2])
    z = np.exp(log_z)
    if free == 2:
        return u[..., :1] + log_z - log_x - z, -z
    log_g = np.log1p(-np.exp(-z))
    log_s = np.log(-np.expm1(a * log_g))
    return np.log(a * b * shape) + log_z - log_x - z + (a - 1) * log_g + (b - 1) * log_s, b * log_s


def _log_likelihood(u: np.ndarray, log_x: np.ndarray, removed: np.ndarray) -> np.ndarray:
    log_f, log_s = _tails(u, log_x)
    return np.nan_to_num((log_f + removed * log_s).sum(-1), nan=-1e300, posinf=-1e300, neginf=-1e300)


def _targets(u: np.ndarray) -> dict[str, np.ndarray]:
    parameters = dict(zip(TRUTH, np.exp(np.moveaxis(u, -1, 0)), strict=False))
    return parameters | {"R": np.exp(_tails(u, np.log(TIME))[1][..., 0])}


def _cell(free: int, removed: np.ndarray, rng: np.random.Generator, share: float) -> dict[str, tuple[float, float]]:
    true = np.array(list(TRUTH.values())[:free])
    shape, scale, a, b = [*true] + [1.0] * (4 - free)
    at_risk = np.cumsum((removed + 1)[::-1])[::-1]
    hazard = np.cumsum(rng.exponential(size=(REPLICATIONS, removed.size)) / at_risk, axis=1)
    log_x = np.log(scale) + np.log(-np.log1p(-((-np.expm1(-hazard / b)) ** (1 / a)))) / shape
    for row in log_x[: round(share * REPLICATIONS)]:
        optimize.minimize(lambda u, row=row: -_log_likelihood(u, row, removed), np.log(true))

    def log_posterior(u: np.ndarray) -> np.ndarray:
        return _log_likelihood(u, log_x, removed) + PRIOR_SHAPE * (u - np.exp(u) / true).sum(-1)

    u, burn_in = np.tile(np.log(true), (REPLICATIONS, 1)), round(share * _BURN_IN)
    now, chain, root = log_posterior(u), [], np.tile(0.15 * np.eye(free), (REPLICATIONS, 1, 1))
    for step in range(burn_in + round(share * _DRAWS)):
        if step == burn_in:
            centred = np.array(chain) - np.mean(chain, 0)
            covariance = np.einsum("sri,srj->rij", centred, centred) / step + 1e-6 * np.eye(free)
            root = 2.38 / free**0.5 * np.linalg.cholesky(covariance)
        proposal = u + np.einsum("rij,rj->ri", root, rng.normal(size=u.shape))
        new = log_posterior(proposal)
        accepted = np.log(rng.random(REPLICATIONS)) < new - now
        u, now = np.where(accepted[:, None], proposal, u), np.where(accepted, new, now)
        chain.append(u)

    found, truths = {}, _targets(np.log(true))
    for name, draws in _targets(np.array(chain[burn_in:])).items():
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        found[f"squared {name} mean"] = draws.mean(0)
        found[f"linex {name} mean"] = -np.log(np.exp(-LINEX * draws).mean(0)) / LINEX
        found[f"entropy {name} mean"] = (draws**-ENTROPY).mean(0) ** (-1 / ENTROPY)
        found[f"squared {name} coverage"] = (lower < truths[name]) & (truths[name] < upper)
    return {key: (values.mean(), values.std() / REPLICATIONS**0.5) for key, values in found.items()}


def table(free: int, share: float = 1.0) -> dict[str, tuple[float, float]]:
    """Each Bayes mean and coverage, with its standard error. A `share` of the fits and steps takes that of the time."""
    rng, found = np.random.default_rng(0), {}
    with np.errstate(all="ignore"):
        for n, m in SIZES:
            for plan in PLANS:
                cell = _cell(free, np.array(removals(n, m, plan)), rng, share)
                found |= {f"{n} {plan} {key}": value for key, value in cell.items()}
    return found
