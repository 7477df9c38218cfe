"""jaxlife beside other software: on the same work, in turns, with the answers compared."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxlife as jl
from experiments.benchmarks import peers, studies
from experiments.benchmarks.timing import (
    heading,
    in_turns,
    microseconds,
    on_one_core,
    per_replication,
    seconds,
    show,
)


def report(work: str, beside: str, times: tuple[float, float, float], answers: str) -> None:
    ours, theirs, ratio = times
    show(
        work,
        beside,
        microseconds(ours),
        microseconds(theirs),
        f"{ratio:,.0f}" if ratio > 20 else f"{ratio:.2f}",
        answers,
    )


def agreement(ours: np.ndarray, theirs: np.ndarray) -> str:
    """How far two sets of fits differ. A peer's fit has failed if it is not finite, or is more than 1% off."""
    exists = np.isfinite(ours).all(axis=1)
    gaps = np.abs(theirs / ours - 1).max(axis=1)[exists]
    text = f"median gap {np.nanmedian(gaps):.0e}; peer failed {np.sum(~(gaps < 0.01))} of {exists.sum()}"
    if not exists.all():
        invented = np.isfinite(theirs[~exists]).all(axis=1).sum()
        text += f"; no maximum in {np.sum(~exists)}, of which the peer gave numbers for {invented}"
    return text


def replayed(study: jl.Study, count: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """The study's first samples, a row a unit, and each estimator's estimates from them."""
    result = jl.simulate(study, count, progress=False)
    samples = [result.sample(i) for i in range(count)]
    fits = [
        [
            e.fit(type(study.truth), s, {k: study.truth.params[k] for k in study.fixed})
            for e in study.estimators.values()
        ]
        for s in samples
    ]
    estimates = np.array([[fit.params[name] for fit in row for name in fit.free] for row in fits])
    means = result.to_frame().query("metric == 'mean'")["value"]
    np.testing.assert_allclose(means, np.nanmean(estimates, axis=0), rtol=1e-7)  # the timed kernel does this work
    units = [
        (np.repeat(s.times, s.counts.astype(int)), np.repeat(s.events, s.counts.astype(int)).astype(int))
        for s in samples
    ]
    return units, estimates


def looped(fit: Callable[..., Any], data: list[Any]) -> Callable[[], float]:
    return lambda: seconds(lambda: [fit(*one) for one in data]) / len(data)


def beside_numba() -> None:
    if not importlib.util.find_spec("numba"):
        return show("paper 4's study", "Numba is not installed")
    from experiments.benchmarks.numba_kernel import by_hand

    count = 1 << 19
    by_hand(64, 20, 16)
    for size in ((20, 16), (19, 15), (14, 10)):
        study = studies.paper4(*size)
        risks = jl.simulate(study, count, progress=False).to_frame().query("metric == 'entropy'")
        gap = np.max(np.abs(by_hand(count, *size) - risks["value"]) / (np.sqrt(2) * risks["mcse"]))
        times = in_turns(per_replication(study, count), lambda s=size: seconds(lambda: by_hand(count, *s)) / count)
        answers = f"risks within {gap:.1f} standard errors; {risks['failed'].max()} failed"
        report("paper 4's study, n = {}, m = {}".format(*size), "Numba, by hand, on every core", times, answers)


def weibull_study() -> None:
    work, study = "Weibull MLE, n = 30, r = 24", studies.weibull()
    data, estimates = replayed(study, 500)
    ours = on_one_core("weibull", 1 << 19)
    if peers.has_survreg():
        times = in_turns(ours, lambda: peers.survreg(data)[0] / len(data), rounds=3)
        report(work, "R `survreg.fit`", times, agreement(estimates, peers.survreg(data)[1]))
    else:
        show(work, "R with `survival` is not installed")
    for name, fit in peers.python_peers().items():
        answers = agreement(estimates[:30], np.array([fit(*one) for one in data[:30]]))
        report(work, name, in_turns(ours, looped(fit, data[:30]), rounds=3), answers)

    written = studies.weibull(studies.UserWeibull)
    frames = [jl.simulate(one, 1 << 17, progress=False).to_frame() for one in (written, study)]
    gap = np.max(np.abs(frames[0]["value"] / frames[1]["value"] - 1))
    answers = f"largest gap {gap:.0e}; {frames[0]['failed'].max()} failed"
    report(
        "the built-in Weibull, as above",
        "a user's four lines",
        in_turns(per_replication(study, 1 << 20), per_replication(written, 1 << 20)),
        answers,
    )


def exponentiated_weibull_study() -> None:
    study = studies.exponentiated_weibull()
    data, estimates = replayed(study, 100)
    samples = [(times,) for times, _ in data]
    theirs = np.array([peers.scipy_mle_and_mps(*one) for one in samples])
    ours = on_one_core("exponentiated_weibull", 1 << 16)
    answers = f"MLE: {agreement(estimates[:, :2], theirs[:, :2])}. MPS: {agreement(estimates[:, 2:], theirs[:, 2:])}"
    times = in_turns(ours, looped(peers.scipy_mle_and_mps, samples), rounds=3)
    report("exponentiated Weibull MLE and MPS, n = 10", "SciPy", times, answers)


def one_call() -> None:
    def fit(times: np.ndarray, events: np.ndarray) -> list[float]:
        return list(jl.mle(jl.Weibull, jl.Sample(times, events)).params.values())

    lives = 10 * np.random.default_rng(0).weibull(1.5, (30, 100))
    for kind, end in (("complete", np.inf), ("a fifth censored", 13.7)):
        data = [(np.minimum(times, end), (times < end).astype(int)) for times in lives]
        estimates = np.array([fit(*one) for one in data])
        for name, peer in peers.python_peers().items():
            answers = agreement(estimates[:10], np.array([peer(*one) for one in data[:10]]))
            times = in_turns(looped(fit, data * 20), looped(peer, data[:10]))
            report(f"one warm `jl.mle`, n = 100, {kind}", name, times, answers)


def run() -> None:
    heading("work", "beside", "jaxlife", "the other", "ratio", "answers")
    beside_numba()
    weibull_study()
    exponentiated_weibull_study()
    one_call()
