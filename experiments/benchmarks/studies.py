"""The studies that the benchmarks time."""

import jax.numpy as jnp

import jaxlife as jl
from jaxlife.estimators import MLE, MPS, Bayes, MarginalMode


class UserWeibull(jl.Distribution):
    shape: float
    scale: float

    def logsf(self, x: float) -> float:
        return -((x / self.scale) ** self.shape)


class PowerLindley(jl.Distribution):
    rate: float
    shape: float

    def logsf(self, x: float) -> float:
        z = self.rate * x**self.shape
        return jnp.log1p(z / (1 + self.rate)) - z


class ExponentiatedAlphaPower(jl.Distribution):
    rate: float
    shape: float

    def cdf(self, x: float) -> float:
        return 2 ** ((1 - jnp.exp(-self.rate * x)) ** self.shape) - 1


class PrintedExponentiatedWeibull(jl.Distribution):
    shape: float
    power: float
    scale: float

    def cdf(self, x: float) -> float:
        return (1 - jnp.exp(-((x / self.scale) ** self.shape))) ** self.power


def _table(truth: jl.Distribution, **classical: jl.estimators.Estimator) -> jl.Study:
    """What a paper on a new family reports: three Bayes rules, R(t) and h(t), and the intervals."""
    prior = {name: jl.priors.Gamma(2 * value, 2.0) for name, value in truth.params.items()}
    losses = {"squared": jl.losses.Squared(), "linex": jl.losses.Linex(0.5), "entropy": jl.losses.GeneralEntropy(0.5)}
    return jl.Study(
        truth,
        jl.schemes.Progressive([10] + [0] * 19),
        {**classical, **{name: Bayes(prior, loss) for name, loss in losses.items()}},
        targets={**{name: name for name in prior}, "R": jl.targets.Reliability(1.0), "h": jl.targets.Hazard(1.0)},
        metrics={"coverage": jl.metrics.Coverage(), "width": jl.metrics.Width()},
    )


def power_lindley_table() -> jl.Study:
    return _table(PowerLindley(rate=0.8, shape=1.5), mle=MLE())


def exponentiated_alpha_power_table() -> jl.Study:
    return _table(ExponentiatedAlphaPower(rate=0.8, shape=1.5), mle=MLE(), mps=MPS())


def printed_three_parameter_table() -> jl.Study:
    return _table(PrintedExponentiatedWeibull(shape=1.5, power=1.5, scale=1.0), mle=MLE())


def weibull(family: type[jl.Distribution] = jl.Weibull, n: int = 30) -> jl.Study:
    return jl.Study(family(shape=1.5, scale=10.0), jl.schemes.TypeII(n, n * 4 // 5), {"mle": MLE()})


def progressive_mle(family: type[jl.Distribution], m: int, method: str | None = None) -> jl.Study:
    """With a `method`, each replication has a bootstrap of 1,000."""
    metrics = {"coverage": jl.metrics.Coverage(0.95, method), "width": jl.metrics.Width(0.95, method)}
    scheme = jl.schemes.Progressive([m // 2] + [0] * (m - 1))
    return jl.Study(family(shape=1.5, scale=10.0), scheme, {"mle": MLE()}, metrics=metrics if method else None)


def exponentiated_weibull() -> jl.Study:
    truth = jl.ExponentiatedWeibull(shape=2.0, power=0.5, scale=1.0)
    return jl.Study(truth, jl.schemes.Complete(10), {"mle": MLE(), "mps": MPS()}, fixed=["scale"])


def paper1() -> jl.Study:
    prior, loss = {"rate": jl.priors.Gamma(1.0, 1.0)}, jl.losses.GeneralEntropy(1.5)
    return jl.Study(
        jl.ExponentiatedExponential(power=2.0, rate=1.0),
        jl.schemes.TypeII(15, 12),
        {"mle": MLE(), "squared": Bayes(prior, jl.losses.Squared()), "entropy": Bayes(prior, loss)},
        targets={"rate": "rate", "R(0.5)": jl.targets.Reliability(0.5)},
        losses={"entropy": loss},
        fixed=["power"],
    )


def paper2() -> jl.Study:
    prior = {"power": jl.priors.Gamma(3.0, 2.0)}
    losses = {name: getattr(jl.losses, name)() for name in ("Squared", "Absolute", "SquaredLog", "Entropy")}
    return jl.Study(
        jl.ExponentiatedExponential(power=1.6091, rate=1.0),
        jl.schemes.Complete(10),
        {"mle": MLE(), **{name: Bayes(prior, loss) for name, loss in losses.items()}},
        targets={"power": "power", "R(1)": jl.targets.Reliability(1.0)},
        fixed=["rate"],
    )


def paper3() -> jl.Study:
    prior = {"rate": jl.priors.Gamma(10.0, 5.0), "p": jl.priors.Beta(4.0, 6.0)}
    loss = jl.losses.GeneralEntropy(1.5)
    return jl.Study(
        jl.Exponential(rate=2.0),
        jl.schemes.BinomialRemovals(20, 12, 0.4),
        {"mle": MLE(), "squared": Bayes(prior, jl.losses.Squared()), "entropy": Bayes(prior, loss)},
        targets={"rate": "rate", "p": "p"},
        losses={"entropy": loss},
    )


def paper4(n: int = 20, m: int = 16) -> jl.Study:
    prior = {"power": jl.priors.Gamma(4.0, 2.0)}
    return jl.Study(
        jl.ExponentiatedGamma(power=2.0, rate=1.0),
        jl.schemes.BinomialRemovals(n, m, 0.7),
        {"mle": MLE(), **{f"c={c}": Bayes(prior, jl.losses.GeneralEntropy(c)) for c in (-1.0, 2.0, -2.0)}},
        losses={"entropy": jl.losses.GeneralEntropy(2.0)},
        fixed=["rate"],
    )


def paper5(power: float = 0.5) -> jl.Study:
    prior = {"shape": jl.priors.Uniform(0.0, 6.0), "power": jl.priors.Reciprocal()}
    return jl.Study(
        jl.ExponentiatedWeibull(shape=2.0, power=power, scale=1.0),
        jl.schemes.Complete(10),
        {"mle": MLE(), "mps": MPS(), "mode": MarginalMode(prior)},
        losses={"linex": jl.losses.Linex(-1.0)},
        fixed=["scale"],
    )


def accelerated() -> jl.Study:
    """Forty units at four temperatures, each until its eighth failure."""
    model = jl.regression(jl.Weibull, scale="arrhenius(celsius)")
    truth = model(**{"shape": 3.0, "scale.Intercept": -13.4, "scale.arrhenius(celsius)": 0.84})
    return jl.Study(
        truth, jl.schemes.Stratified(jl.schemes.TypeII(10, 8), celsius=[150, 170, 190, 220]), {"mle": MLE()}
    )
