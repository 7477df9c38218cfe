"""Random fits and posteriors against independent answers: python -m tests.corpus.audit [EACH [NAME...]]."""

import collections
import sys
import warnings

import jax
import numpy as np

from tests.corpus.families import CORPUS
from tests.corpus.oracles import judge_fit, judge_posterior


def main(each=50, *names):
    warnings.simplefilter("ignore")
    totals = collections.Counter()
    for number, case in enumerate(CORPUS):
        if names and case.name not in names:
            continue
        counts = collections.Counter()
        for index in range(int(each)):
            rng = np.random.default_rng([number, index])
            unit = rng.choice([1.0, 1.0, 0.01, 100.0]) if case.support[1] > 1 else 1.0
            verdicts = {"fit": judge_fit(case, rng, rng.choice([10, 25, 100]), unit, starts=5)}
            # A density that must be integrated at every node takes a minute.
            if (
                len(case.params) < 3
                and "least" not in case.params
                and case.family.formula_traits.cost == 1
                and index % 2
            ):
                verdicts["posterior"] = judge_posterior(case, rng, rng.choice([5, 20]))
            for kind, verdict in verdicts.items():
                counts[f"{kind}: {verdict}"] += 1
                if verdict not in ("right", "local", "refused", "undecided"):
                    print(f"  {case.name}, sample {index}, unit {unit}, {kind}: {verdict}")
        print(case.name, dict(counts), flush=True)
        totals += counts
        jax.clear_caches()
    print(dict(sorted(totals.items())))


if __name__ == "__main__":
    main(*sys.argv[1:])
