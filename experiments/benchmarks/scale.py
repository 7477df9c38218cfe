"""How time and memory grow, what float32 changes, and how near the engine is to the cost of its logarithms."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlife as jl
from experiments.benchmarks import studies
from experiments.benchmarks.timing import (
    heading,
    in_new_process,
    microseconds,
    on_one_core,
    per_replication,
    seconds,
    show,
)
from jaxlife.backend.elementary import log


def warm(study: jl.Study, replications: int) -> float:
    timer = per_replication(study, replications)
    return min(timer() for _ in range(4))


def scaling() -> None:
    heading("Weibull study, units", "a replication")
    for n in (30, 300, 3000):
        show(f"{n:,}", microseconds(warm(studies.weibull(n=n), 10**7 // n)))
    heading("Weibull study, replications", "in all")
    for count in (10**4, 10**5, 10**6, 10**7):
        show(f"{count:,}", f"{warm(studies.weibull(), count) * count:.3f} s")
    heading("exponentiated Weibull MLE, n = 100, free parameters", "a replication", "failed")
    truth = jl.ExponentiatedWeibull(shape=2.0, power=2.0, scale=1.0)
    for fixed, count in ((["shape", "scale"], 200_000), (["scale"], 50_000), ([], 5000)):
        study = jl.Study(truth, jl.schemes.Complete(100), {"mle": jl.estimators.MLE()}, fixed=fixed)
        failed = jl.simulate(study, count, progress=False).to_frame()["failed"].max() / count
        show(3 - len(fixed), microseconds(warm(study, count)), f"{failed:.1%}")
    heading("one censored Weibull fit, rows", "first call", "warm")
    rng = np.random.default_rng(0)
    for size in (10**4, 10**5, 10**6, 10**7):
        times, events = rng.weibull(1.5, size), rng.random(size) < 0.8
        calls = [seconds(lambda t=times, e=events: jl.mle(jl.Weibull, jl.Sample(t, e))) for _ in range(3)]
        show(f"{size:,}", f"{calls[0]:.2f} s", f"{min(calls[1:]):.4f} s")


_LONG_RUN = """
import resource, time
import jaxlife as jl
from experiments.benchmarks import studies
start = time.perf_counter()
row = jl.simulate(studies.paper4(), {count}, progress=False).to_frame().query("metric == 'entropy'").iloc[0]
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, row.value, row.mcse)
"""


def memory() -> None:
    heading("paper 4's study, replications", "time, with compilation", "peak memory", "risk of the MLE")
    for count in (10**6, 10**8):
        elapsed, peak, risk, error = in_new_process(_LONG_RUN.format(count=count))
        show(f"{count:,}", f"{elapsed:.0f} s", f"{peak:.0f} MiB", f"{risk:.6f} ± {error:.6f}")


def float32() -> None:
    """The two precisions share their random bits, so they see the same samples up to rounding."""
    heading(
        "design", "one estimate: median, largest", "a mean", "a risk", "a heavy-tailed risk", "failed: float64, float32"
    )
    designs = {f"paper {i}": getattr(studies, f"paper{i}")() for i in range(1, 6)} | {
        "paper 5, power 2": studies.paper5(2.0)
    }
    for name, study in designs.items():

        def frames(count: int, seed: int, study: jl.Study = study) -> list:
            return [jl.simulate(study, count, seed, dtype=d, progress=False).to_frame() for d in ("float64", "float32")]

        def moved(pair: list) -> np.ndarray:
            return np.abs(pair[1]["value"] / pair[0]["value"] - 1)

        double, single = both = frames(100_000, 0)
        is_mean, is_risk, heavy = (
            double["metric"] == "mean",
            ~double["metric"].isin(["mean", "bias"]),
            double["heavy_tail"],
        )
        singles = np.array([moved(frames(1, seed))[is_mean] for seed in range(200)])
        largest = [moved(both)[rows].max() for rows in (is_mean & ~heavy, is_risk & ~heavy, is_risk & heavy)]
        failed = [
            ", ".join(f"{frame['failed'][rows].max():,}" for frame in (double, single))
            for rows in (double["estimator"] == e for e in study.estimators)
        ]
        failures = "; ".join(f"{e} {text}" for e, text in zip(study.estimators, failed, strict=True) if text != "0, 0")
        show(
            name,
            f"{np.nanmedian(singles):.0e}, {np.nanmax(singles):.0e}",
            *(f"{x:.0e}".replace("nan", "none") for x in largest),
            failures or "0, 0",
        )


# The calls of (exp, log) in one replication of a study.
CALLS = {
    "paper4": {  # with its 16 failures and 4 withdrawn units
        "exponential variates": (0, 20),
        "lifetimes: two changes of tail, and the base's quantile": (32, 64),
        "the base's CDF at the data": (20, 44),
        "three Newton steps for the MLE, and two for the mode": (25, 0),
        "the posterior at 26 nodes": (26 * 7, 26),
        "three Bayes rules and four losses": (24 * 3 + 7, 8),
    },
    "power_lindley_table": {  # with its 20 rows, on a grid of 36 by 32 nodes
        "five Newton steps for each lifetime, and seven each for the MLE and the mode": (19 * 20 * 2, 19 * 20 * 2),
        "the powers of the times, along one axis": (36 * 20, 0),
        "the likelihood": (0, 1152 * 20),
        "the parameters, the weights and two targets": (1152 * 6, 1152 * 4),
        "two Bayes rules for four targets": (1152 * 8, 0),
    },
}


def floor() -> None:
    def cost(function: jax.stages.Wrapped) -> float:
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, 5000, lambda _, y: function(y), x))
        values = np.linspace(1, 2, 4096)
        return min(seconds(lambda: loop(values).block_until_ready()) for _ in range(6)) / 5000 / values.size

    exp_cost, log_cost = cost(lambda x: jnp.exp(-x)), cost(lambda x: log(x + 2))  # the log that the engine uses
    heading("study", "exp calls", "log calls", "their cost", "the engine, on one core", "ratio")
    for name, count in (("paper4", 1 << 18), ("power_lindley_table", 4096)):
        exps, logs = np.sum(list(CALLS[name].values()), axis=0)
        least, actual = exps * exp_cost + logs * log_cost, on_one_core(name, count)()
        show(name, f"{exps:,}", f"{logs:,}", microseconds(least), microseconds(actual), f"{actual / least:.1f}")
    print(f"An exp takes {exp_cost * 1e9:.2f} ns, and a log {log_cost * 1e9:.2f} ns.")
