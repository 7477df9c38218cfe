"""Paper 4's study, specialised by hand in Numba.

The kernel knows its model: it never forms a lifetime, has analytic derivatives and checks nothing. It has no more
nodes than five digits of the risks need.
"""

import math

import numba
import numpy as np

P, POWER, PRIOR_SHAPE, PRIOR_RATE = 0.7, 2.0, 4.0, 2.0
STREAMS = 64
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
LOG_WEIGHTS = np.log(WEIGHTS) + NODES**2 / 2


@numba.njit(fastmath=True)
def peak(s: float, count: float, total: float, withdrawn: np.ndarray) -> tuple[float, float]:
    """Newton in s = log(power) on count*s - total*e^s + the withdrawn units' log survival."""
    for _ in range(50):
        power = math.exp(s)
        slope, curve = count - power * total, -power * total
        for u in withdrawn:
            q = power * u / math.expm1(power * u)
            slope += q
            curve += q * (1 - power * u - q)
        s -= slope / curve
        if abs(slope / curve) < 1e-7:
            break
    return s, curve


@numba.njit(fastmath=True)
def estimates(m: int, total: float, withdrawn: np.ndarray) -> tuple[float, float, float, float]:
    """The MLE, and the Bayes rules for c = -1, 2 and -2."""
    mle, _ = peak(math.log(m / total), float(m), total, withdrawn)
    count, total = m + PRIOR_SHAPE, total + PRIOR_RATE
    mode, curve = peak(mle, count, total, withdrawn)
    spread = 1 / math.sqrt(-curve)
    mass = first = second = inverse = 0.0
    for k in range(len(NODES)):
        power = math.exp(mode + NODES[k] * spread)
        log_weight = count * (NODES[k] * spread + 1) - power * total + LOG_WEIGHTS[k]
        for v in withdrawn:
            log_weight += math.log(-math.expm1(-power * v))
        weight = math.exp(log_weight)
        mass += weight
        first += weight * power
        second += weight * power**2
        inverse += weight / power**2
    return math.exp(mle), first / mass, math.sqrt(mass / inverse), math.sqrt(second / mass)


@numba.njit(fastmath=True)
def entropy_loss(estimate: float) -> float:
    return (estimate / POWER) ** 2 - 2 * math.log(estimate / POWER) - 1


@numba.njit(parallel=True, fastmath=True)
def by_hand(replications: int, n: int, m: int) -> np.ndarray:
    """Risk under general entropy (c = 2) of the MLE and of the Bayes rules for c = -1, 2 and -2."""
    sums = np.zeros((STREAMS, 4))
    for stream in numba.prange(STREAMS):
        u, stage, withdrawn = np.empty(m), np.empty(n - m, np.int64), np.empty(n - m)
        for _ in range(replications // STREAMS):
            for j in range(n - m):
                stage[j] = min(int(math.log(np.random.random()) / math.log(1 - P)), m - 1)
            hazard = total = 0.0
            for i in range(m):
                at_risk = m - i
                for j in range(n - m):
                    at_risk += stage[j] >= i
                hazard -= math.log(np.random.random()) / at_risk
                u[i] = -math.log(-math.expm1(-hazard)) / POWER
                total += u[i]
            for j in range(n - m):
                withdrawn[j] = u[stage[j]]
            for k, estimate in enumerate(estimates(m, total, withdrawn)):
                sums[stream, k] += entropy_loss(estimate)
    return sums.sum(0) / replications
