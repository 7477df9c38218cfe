"""A short tour: one life test, then a simulation study, both from Kumar, Singh, Singh and Bhattacharyya (2015)."""

import time

import jaxlife as jl
from experiments.paper4 import REPLICATIONS, SAMPLE, TABLES, make_study
from experiments.reporting import markdown, select, spread


def main() -> None:
    family, fixed = jl.ExponentiatedGamma, {"rate": 1.0}
    print("One life test: 20 units, 16 failures, 4 withdrawn on the way.\n")
    print(jl.mle(family, SAMPLE, fixed), end="\n\n", flush=True)

    posterior = jl.posterior(family, SAMPLE, {"power": jl.priors.Gamma.from_moments(2.0, 0.1)}, fixed)
    print("Bayes estimates of the power, under a gamma prior of mean 2 and variance 0.1:")
    for loss in (jl.losses.Squared(), jl.losses.GeneralEntropy(2.0), jl.losses.GeneralEntropy(-2.0)):
        print(f"  {posterior.estimate('power', loss):.4f}  under {loss}", flush=True)

    print("\nThe design of the paper's Table 1: the general entropy risk of each estimator, for the loss's")
    print("parameter c and the removal probability p. The first two are Bayes estimators under that prior.\n")
    start = time.perf_counter()
    risks = select(jl.sweep(make_study, {"c": [2, -2], **TABLES[1]}, REPLICATIONS).to_frame(), metric="risk")
    seconds = time.perf_counter() - start
    cells = [f"{value:.5f} ({error:.5f})" for value, error in zip(risks["value"], risks["mcse"], strict=True)]
    table = spread(risks.assign(value=cells), ["c", "p"], "estimator")
    print(markdown(table))
    print("\nMonte Carlo standard errors are in brackets.")
    print(f"{len(table) * REPLICATIONS:,} life tests took {seconds:.1f} s, compilation included.")
    print("The paper prints other numbers; docs/reproductions.md says why.")


if __name__ == "__main__":
    main()
