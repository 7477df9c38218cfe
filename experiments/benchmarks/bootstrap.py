"""The bootstrap inside a study, beside a plain study of as many fits, and beside a loop over SciPy."""

import numpy as np
from scipy import optimize

import jaxlife as jl
from experiments.benchmarks import studies
from experiments.benchmarks.timing import heading, in_turns, per_replication, seconds, show

COUNT = 1000  # of replications, and of the resamples of each


def _fit(log_times: np.ndarray, units: np.ndarray) -> tuple[float, float]:
    """A Weibull's shape and scale, by a root of the profile score: SciPy's fastest way."""

    def score(shape: float) -> float:
        weights = units * np.exp(shape * (log_times - log_times[-1]))
        return 1 / shape + log_times.mean() - weights @ log_times / weights.sum()

    shape = optimize.brentq(score, 0.05, 50, xtol=1e-9)
    return shape, (units @ np.exp(shape * log_times) / log_times.size) ** (1 / shape)


def by_hand(m: int, replications: int) -> np.ndarray:
    """The width of the percentile interval of the shape in each replication."""
    rng, units = np.random.default_rng(0), np.array([m // 2 + 1] + [1] * (m - 1))
    at_risk = np.cumsum(units[::-1])[::-1]

    def fits(shape: float, scale: float, count: int) -> np.ndarray:
        hazards = np.cumsum(rng.exponential(size=(count, m)) / at_risk, axis=1)
        return np.array([_fit(row, units) for row in np.log(scale) + np.log(hazards) / shape])

    return np.array(
        [np.ptp(np.quantile(fits(*one, COUNT)[:, 0], [0.025, 0.975])) for one in fits(1.5, 10, replications)]
    )


def run() -> None:
    heading("a million fits", "plain study", "percentile", "studentised", "SciPy, one core", "widths")
    for family, m in ((jl.Weibull, 10), (jl.Weibull, 20), (jl.Weibull, 50), (studies.UserWeibull, 20)):
        plain, cells = per_replication(studies.progressive_mle(family, m), COUNT**2), []
        for method in ("percentile", "bootstrap"):
            study = studies.progressive_mle(family, m, method)
            ours = per_replication(study, COUNT)
            plain(), ours()
            each, of_plain, ratio = in_turns(ours, plain, rounds=3)
            cells.append(f"{each * COUNT:.2g} s, {1 / ratio / COUNT:.2f} of it")
        frame = jl.simulate(studies.progressive_mle(family, m, "percentile"), COUNT).to_frame()
        width, theirs = frame.query("target == 'shape' and metric == 'width'")["value"].item(), list[np.ndarray]()
        loop = seconds(lambda: theirs.append(by_hand(m, 20))) * COUNT / 20  # noqa: B023
        answers = f"{width:.2f} and {theirs[0].mean():.2f} ± {theirs[0].std() / 20**0.5:.2f}"
        show(f"{family.__name__}, m = {m}", f"{of_plain * COUNT**2:.2g} s", *cells, f"{loop:.0f} s", answers)
