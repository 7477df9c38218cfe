"""Paper 4's study as one hand-written CUDA kernel, in float64. A thread takes a replication from its draw to its loss.

It shares the estimators of the kernel for a CPU, and like that one it knows its model and checks nothing.
"""

import math

import numpy as np
from numba import config, cuda, float64, int32

from experiments.benchmarks.numba_kernel import POWER, P, entropy_loss, estimates

np.row_stack = np.vstack  # numba-cuda 0.30 looks for this name, which NumPy 2.5 has dropped

UNITS, FAILURES = 20, 16
WITHDRAWN = UNITS - FAILURES
BLOCKS, THREADS = (2, 4) if config.ENABLE_CUDASIM else (2048, 128)


@cuda.jit(device=True)
def _uniform(counter: int) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014), which needs no state."""
    z = np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@cuda.jit(fastmath=True)
def _losses(replications: int, sums: np.ndarray) -> None:
    stage, withdrawn = cuda.local.array(WITHDRAWN, int32), cuda.local.array(WITHDRAWN, float64)
    own = cuda.local.array(4, float64)
    for k in range(4):
        own[k] = 0.0
    for first in range(UNITS * cuda.grid(1), UNITS * replications, UNITS * cuda.gridsize(1)):
        for j in range(WITHDRAWN):
            stage[j] = min(int(math.log(_uniform(first + FAILURES + j)) / math.log(1 - P)), FAILURES - 1)
        hazard = total = 0.0
        for i in range(FAILURES):
            at_risk = FAILURES - i
            for j in range(WITHDRAWN):
                at_risk += stage[j] >= i
            hazard -= math.log(_uniform(first + i)) / at_risk
            u = -math.log(-math.expm1(-hazard)) / POWER
            total += u
            for j in range(WITHDRAWN):
                if stage[j] == i:
                    withdrawn[j] = u
        found = estimates(FAILURES, total, withdrawn)
        for k in range(4):
            own[k] += entropy_loss(found[k])
    for k in range(4):
        cuda.atomic.add(sums, k, own[k])


def by_hand(replications: int) -> np.ndarray:
    """Risk under general entropy (c = 2) of the MLE and of the Bayes rules for c = -1, 2 and -2."""
    sums = cuda.to_device(np.zeros(4))
    _losses[BLOCKS, THREADS](replications, sums)
    return sums.copy_to_host() / replications
