"""A whole paper on a new family, as in docs/your-own-paper.md: python -m experiments.own_paper."""

import jax.numpy as jnp

import jaxlife as jl

REPLICATIONS = 1000


class InvertedExponential(jl.Distribution):
    alpha: float
    lam: float

    def sf(self, x: float) -> float:
        return (1 - jnp.exp(-self.lam / x)) ** self.alpha


# Real data: estimates, tests of fit, and the first failure among the two groups that were withdrawn.
times = [17.88, 28.92, 42.12, 45.60, 48.40, 51.96, 67.80, 68.64, 68.88]
test = jl.Sample.first_failure(times, removed=[2] + [0] * 8, k=2)
fit = jl.mle(InvertedExponential, test)
post = jl.posterior(InvertedExponential, test, {"alpha": jl.priors.Gamma(2, 0.4), "lam": jl.priors.Gamma(2, 0.02)})
print(fit, jl.goodness_of_fit(fit, REPLICATIONS), post.predict(k=1, n=4, after=17.88), sep="\n\n")

# A simulation: two sizes and two plans, three estimators, and four kinds of interval.
truth, kinds = InvertedExponential(alpha=1.5, lam=1.0), ["normal", "percentile", "bootstrap", "hpd"]
prior = {"alpha": jl.priors.Gamma(3.0, 2.0), "lam": jl.priors.Gamma(2.0, 2.0)}
losses = {"squared": jl.losses.Squared(), "linex": jl.losses.Linex(0.5)}
estimators = {"mle": jl.estimators.MLE()} | {name: jl.estimators.Bayes(prior, loss) for name, loss in losses.items()}
targets = {"alpha": "alpha", "lam": "lam", "R(1)": jl.targets.Reliability(1.0)}
widths = {kind: jl.metrics.Width(0.95, kind) for kind in kinds}
coverages = {f"{kind} covers": jl.metrics.Coverage(0.95, kind) for kind in kinds}


def make_study(groups: int, plan: list[int]) -> jl.Study:
    scheme = jl.schemes.FirstFailure([(groups - 20) * share for share in plan], k=2)
    return jl.Study(truth, scheme, estimators, targets, metrics=widths | coverages)


plans = {"early": [1] + [0] * 19, "late": [0] * 19 + [1]}
result = jl.sweep(make_study, {"groups": [30, 50], "plan": plans}, REPLICATIONS)
print(result.table("mean", "mse"), result.table(list(widths), list(coverages), decimals=3), sep="\n\n")

# The best removals for a progressive test.
print(jl.design.best_plan(truth, n=20, m=8, criterion="A"))
