"""Information and durations from formulas that share nothing with the library."""

import functools
import math

import mpmath as mp
import numpy as np
from scipy import integrate, linalg

DIGITS = 80


def kamps_cramer(removals, number=float):
    """Each rate, and the weight of exp(-rate h) in the intensity of failures and in the density of the last."""
    rates = [sum(number(r) + 1 for r in removals[i:]) for i in range(len(removals))]
    for j, rate in enumerate(rates):
        term = rate * math.prod(earlier / (earlier - rate) for earlier in rates[:j])
        total = term
        for later in rates[j + 1 :]:
            term *= later / (later - rate)
            total += term
        yield rate, total, term


def weibull_moments(shape, scale, rate):
    """The integrals of g gᵀ and of the time against exp(-rate h), for g = ((1 + log h) / shape, -shape / scale)."""
    shape, mean = mp.mpf(shape), 1 - mp.euler - mp.log(rate)
    cross = -mean / scale
    entries = [(mean**2 + mp.pi**2 / 6) / shape**2, cross, cross, (shape / scale) ** 2]
    return [entry / rate for entry in entries] + [scale * mp.gamma(1 + 1 / shape) / rate ** (1 + 1 / shape)]


def loglogistic_moments(shape, scale, rate):
    """The same for g = ((1 + S z) / shape, -S shape / scale), with S = exp(-h) and z the log odds of failure."""
    shape = mp.mpf(shape)

    def first(a):  # the integral of S ** (a - 1) z over S
        return (mp.psi(0, 1) - mp.psi(0, a)) / a

    def second(a):
        return a * first(a) ** 2 + (mp.psi(1, 1) + mp.psi(1, a)) / a

    cross = -(1 / (rate + 1) + first(rate + 2)) / scale
    of_shape = (1 / rate + 2 * first(rate + 1) + second(rate + 2)) / shape**2
    time = scale * mp.beta(rate - 1 / shape, 1 + 1 / shape)
    return [of_shape, cross, cross, (shape / scale) ** 2 / (rate + 2), time]


def progressive(moments, shape, scale, removals):
    """The information and the expected duration, with digits to spare for the alternating sums."""
    with mp.workdps(DIGITS):
        information, duration = np.zeros(4, object), 0
        for rate, total, last in kamps_cramer(removals, mp.mpf):
            *entries, time = moments(shape, scale, rate)
            information, duration = information + np.array(entries, object) * total, duration + last * time
        return information.astype(float).reshape(2, 2), float(duration)


def small_progressive(moments, shape, scale, plans):
    """`progressive` for many plans of a few failures, whose sums lose few enough digits for floats."""
    table = functools.cache(lambda rate: np.array(moments(shape, scale, mp.mpf(rate)), float))
    rows = [
        sum(table(rate) * ([total] * 4 + [last]) for rate, total, last in kamps_cramer(removals)) for removals in plans
    ]
    return np.array(rows)[:, :4].reshape(-1, 2, 2), np.array(rows)[:, 4]


def chain(shape, scale, n, step, time=None):
    """A Weibull test's information and expected duration, from its Markov chain by matrix exponentials.

    A state is (failures, at risk). `step(failures, at_risk, late)` lists (probability, at risk afterwards) for the
    next failure, or returns None if the test is over; `late` says whether `time` has passed.
    """
    states, moves = [(0, n)], []
    for source, (failures, risk) in enumerate(states):
        for late in (0, 1):
            for chance, left in (step(failures, risk, late) or ()) if risk else ():
                if (failures + 1, left) not in states:
                    states.append((failures + 1, left))
                moves.append((late, source, states.index((failures + 1, left)), risk * chance))
    generators = np.zeros((2, len(states), len(states)))
    for late, source, sink, rate in moves:
        generators[late, source, sink] += rate
        generators[late, source, source] -= rate
    limit = 60 if time is None else (time / scale) ** shape

    def integrand(log_h, late, origin, start):
        h, rates = math.exp(log_h), -np.diag(generators[late])
        shares = start @ linalg.expm(generators[late] * (h - origin))
        score = np.array([(1 + log_h) / shape, -shape / scale])
        running = shares[rates > 0].sum() * scale / shape * h ** (1 / shape)
        return np.append(h * (shares @ rates) * np.outer(score, score), running)

    start = np.eye(len(states))[0]
    pieces = [
        (-80, math.log(limit), (0, 0, start)),
        (math.log(limit), math.log(61), (1, limit, start @ linalg.expm(generators[0] * limit))),
    ]
    total = sum(integrate.quad_vec(integrand, a, b, epsrel=1e-12, args=args)[0] for a, b, args in pieces)
    return total[:4].reshape(2, 2), total[4]
