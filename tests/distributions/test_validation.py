"""A family with a slip in a formula is refused at first use, and a right one never is."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy import special
from numpy.testing import assert_allclose
from scipy import stats

import jaxlife as jl
from jaxlife.distributions.validation import validate_family
from tests.corpus.families import CORPUS
from tests.distributions.test_formulas import CASES, CDFS
from tests.distributions.test_support import Cure, ExtremeValue, Falling, GeneralizedPareto, PowerFunction

SIX = np.array([0.19, 0.78, 0.96, 1.31, 2.78, 4.85])
KEY, MLE = jax.random.key(0), {"mle": jl.estimators.MLE()}
REAL = {"low": -math.inf}


def family(ends=None, ranges=None, **formulas):
    """A family with the parameters a and b, from functions of (x, a, b)."""
    members = {name: lambda self, x, f=f: f(x, self.a, self.b) for name, f in formulas.items()}
    if ends:
        members["support"] = property(lambda self: ends(self.a, self.b))
    if ranges:
        members["a"] = jl.parameter(**ranges)
    return type("Mine", (jl.Distribution,), {"__annotations__": {"a": float, "b": float}, **members})


def G(x):
    return 1 - jnp.exp(-x)


# The exponentiated exponential, in every form.
FORMS = {
    "cdf": lambda x, a, b: G(b * x) ** a,
    "sf": lambda x, a, b: 1 - G(b * x) ** a,
    "logcdf": lambda x, a, b: a * jnp.log(G(b * x)),
    "logsf": lambda x, a, b: jnp.log(1 - G(b * x) ** a),
    "cumhazard": lambda x, a, b: -jnp.log(1 - G(b * x) ** a),
    "pdf": lambda x, a, b: a * b * jnp.exp(-b * x) * G(b * x) ** (a - 1),
    "logpdf": lambda x, a, b: jnp.log(a * b) - b * x + (a - 1) * jnp.log(G(b * x)),
    "hazard": lambda x, a, b: FORMS["pdf"](x, a, b) / FORMS["sf"](x, a, b),
    "ppf": lambda q, a, b: -jnp.log(1 - q ** (1 / a)) / b,
    "isf": lambda q, a, b: -jnp.log(1 - (1 - q) ** (1 / a)) / b,
}


def lindley_sf(x, a, b):
    return (1 + b + b * x) / (1 + b) * jnp.exp(-b * x)


def lindley_ppf(q, a, b, branch=-1):
    return -1 - 1 / b - scipy.special.lambertw((1 + b) * (q - 1) * np.exp(-1 - b), branch) / b


def two_rates(x, a, b, change=1.0):
    return G(jnp.where(x < change, a * x, a * change + b * (x - change)))


def bisected(q, a, b):
    def halve(_, ends):
        middle = sum(ends) / 2
        below = G(b * middle) ** a < q
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, 60, halve, (0 * q, 0 * q + 100))[0]


RIGHT = {
    "every form": family(**FORMS),
    "densities and quantiles": family(**{name: FORMS[name] for name in ("pdf", "logpdf", "hazard", "ppf")}),
    "a hazard and quantiles": family(hazard=FORMS["hazard"], isf=FORMS["isf"]),
    "cured": family(
        ranges={"high": 1},
        cdf=lambda x, a, b: a * G(b * x),
        pdf=lambda x, a, b: a * b * jnp.exp(-b * x),
        ppf=lambda q, a, b: jnp.where(q < a, -jnp.log(1 - q / a) / b, jnp.inf),
    ),
    "cured, with quantiles only below the level": family(
        sf=lambda x, a, b: jnp.exp(-a * G(b * x)), isf=lambda q, a, b: -jnp.log(1 + jnp.log(q) / a) / b
    ),
    "shifted": family(
        ends=lambda a, b: (a, math.inf),
        ranges=REAL,
        cdf=lambda x, a, b: G((x - a) ** b),
        pdf=lambda x, a, b: b * (x - a) ** (b - 1) * jnp.exp(-((x - a) ** b)),
        ppf=lambda q, a, b: a + (-jnp.log(1 - q)) ** (1 / b),
    ),
    "shifted without a support": family(cdf=lambda x, a, b: G(jnp.maximum(x - a, 0) ** b)),
    "bounded": family(
        ends=lambda a, b: (1000.0, 1000 + b),
        cdf=lambda x, a, b: ((x - 1000) / b) ** a,
        pdf=lambda x, a, b: a / b * ((x - 1000) / b) ** (a - 1),
    ),
    "between two parameters": family(ends=lambda a, b: (a, b), cdf=lambda x, a, b: (x - a) / (b - a)),
    "on the whole line": family(
        ends=lambda a, b: (-math.inf, math.inf),
        ranges=REAL,
        pdf=lambda x, a, b: jax.scipy.stats.norm.pdf(x, a, b),
        ppf=lambda q, a, b: a + b * special.ndtri(q),
    ),
    "pieces": family(cdf=two_rates, hazard=lambda x, a, b: jnp.where(x <= 1, a, b)),
    "pieces that meet at a parameter": family(
        cdf=lambda x, a, b: jnp.where(x < a, (x / a) ** b / 2, 1 - (a / x) ** b / 2)
    ),
    "a hazard in pieces": family(
        hazard=lambda x, a, b: jnp.where(x < 1, a, b),
        pdf=lambda x, a, b: jnp.where(x < 1, a, b) * (1 - two_rates(x, a, b)),
    ),
    "only for a up to 1": family(
        cdf=lambda x, a, b: (1 + a) * G(b * x) - a * G(b * x) ** 2,
        ppf=lambda q, a, b: -jnp.log(1 - (1 + a - jnp.sqrt((1 + a) ** 2 - 4 * a * q)) / (2 * a)) / b,
    ),
    "only for a above 20": family(cdf=lambda x, a, b: G(b * x) ** (a - 20)),
    "only for a below 0.05": family(cdf=lambda x, a, b: 20 * a * G(b * x)),
    "only for a negative": family(ranges=REAL, sf=lambda x, a, b: jnp.exp(-b * jnp.exp((x**-a - 1) / -a) * x**-a)),
    "a log density only for a above 1": family(
        cdf=lambda x, a, b: (a ** G(b * x) - 1) / (a - 1),
        logpdf=lambda x, a, b: jnp.log(jnp.log(a)) - jnp.log(a - 1) + jnp.log(b) - b * x + G(b * x) * jnp.log(a),
    ),
    "leading terms that cancel": family(
        cdf=lambda x, a, b: (1 - jnp.exp(-b * x) * (b * x + 1)) ** (a / 10),
        pdf=lambda x, a, b: a / 10 * b**2 * x * jnp.exp(-b * x) * special.gammainc(2, b * x) ** (a / 10 - 1),
    ),
    "a slow start": family(ranges=REAL, cdf=lambda x, a, b: 0.5 + jnp.arctan((jnp.log(x) - a) / b) / jnp.pi),
    "an overflow": family(cdf=lambda x, a, b: (jnp.exp(b * x) - 1) / jnp.sqrt(a + jnp.exp(2 * b * x))),
    "odds that round to infinity": family(cdf=lambda x, a, b: G(b * (F := (1 + a) * G(x) - a * G(x) ** 2) / (1 - F))),
    "guards": family(
        cdf=lambda x, a, b: jnp.clip(G(b * (x + 1e-12)) ** a, 1e-12, 1 - 1e-12),
        logpdf=lambda x, a, b: jnp.log(FORMS["pdf"](x, a, b) + 1e-12),
    ),
    "a rounded constant": family(
        cdf=lambda x, a, b: special.erf(x / b), pdf=lambda x, a, b: 1.1284 / b * jnp.exp(-((x / b) ** 2))
    ),
    "a unit of its own": family(cdf=lambda x, a, b: G((x / 1e7 / b) ** a)),
    "quantiles by bisection": family(cdf=FORMS["cdf"], ppf=bisected),
    "quantiles in SciPy": family(sf=lindley_sf, ppf=lindley_ppf),
    "a density in math": family(cdf=lambda x, a, b: G(b * x), pdf=lambda x, a, b: b / math.exp(b * x) if x > 0 else 0),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_family_passes(name):
    validate_family(RIGHT[name])


def test_the_families_of_the_other_tests_pass():
    cdfs = [one[0] if isinstance(one, tuple) else lambda *v, f=one: f(jnp, *v) for one in (CDFS | CASES).values()]
    others = Cure, ExtremeValue, Falling, GeneralizedPareto, PowerFunction
    for one in (*(case.family for case in CORPUS), *(family(cdf=cdf) for cdf in cdfs), *others):
        validate_family(one)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("logsf", name) for name in FORMS if name != "logsf"]
    + [("sf", "cdf"), ("pdf", "ppf"), ("logpdf", "pdf"), ("pdf", "hazard"), ("hazard", "isf")],
)
def test_any_two_formulas_that_differ_by_a_percent(right, wrong):
    slip = family(**{right: FORMS[right], wrong: lambda x, a, b: FORMS[wrong](x, 1.01 * a, b)})
    with pytest.raises(ValueError, match=f"Mine.{wrong} and Mine.{right} disagree"):
        validate_family(slip)


WRONG = {
    "tends to .*, and not to 0": [
        family(ranges={"low": 1}, cdf=lambda x, a, b: a ** G(b * x) / a),
        family(sf=lambda x, a, b: jnp.exp(-a * jnp.exp(b * x))),
        family(cdf=lambda x, a, b: special.ndtr((x - a) / b)),
        family(ends=lambda a, b: (a, math.inf), cdf=lambda x, a, b: G(b * x)),
        family(cdf=lambda x, a, b: 0.001 + 0.999 * G(b * x**a)),
        type("Mine", (jl.Weibull,), {"support": (1.0, math.inf)}),
    ],
    "which is above 1": [
        family(cdf=lambda x, a, b: 1.001 * G(b * x) ** a),
        family(cdf=lambda x, a, b: (1 + a * b) * G(b * x)),
        family(cdf=lambda x, a, b: 0.6 * G((a * x) ** b) + 0.6 * G(b * x)),
        family(cdf=lambda x, a, b: (x / b) ** a),
        family(ranges={"low": 1}, cdf=lambda x, a, b: (a ** G(b * x) - 1) / jnp.log(a)),
    ],
    "which is below 0": [family(sf=lambda x, a, b: (b / x) ** a)],
    "falls from": [
        family(cdf=lambda x, a, b: jnp.exp(-b * x**a)),
        family(sf=FORMS["cdf"]),
        family(cdf=lambda x, a, b: G(b * x) + 0.3 * jnp.sin(2 * jnp.pi * G(b * x))),
        family(cumhazard=lambda x, a, b: a * x * jnp.exp(-b * x)),
    ],
    "do not meet.*jumps by .* at x = 2,": [
        family(cdf=lambda x, a, b: G(jnp.where(x < 2, a * x / 4, a / 2 + b * x / 4))),
        family(cdf=lambda x, a, b: G(jnp.where(x < 2, a * x, b * x) / 4)),
    ],
    "which is negative": [family(hazard=lambda x, a, b: a - b * x)],
    "disagree": [
        family(cdf=FORMS["cdf"], pdf=lambda x, a, b: FORMS["pdf"](x, jnp.maximum(a, 1), b)),
        family(cdf=lambda x, a, b: two_rates(x, a, b, 200.0), hazard=lambda x, a, b: jnp.where(x < 200, a, 2 * b)),
        family(cdf=FORMS["cdf"], ppf=FORMS["isf"]),
        family(cdf=FORMS["cdf"], ppf=lambda q, a, b: -FORMS["ppf"](q, a, b)),
        family(cdf=FORMS["cdf"], ppf=lambda q, a, b: jnp.log(1 - q) ** (1 / a)),
        family(sf=lindley_sf, ppf=lambda q, a, b: lindley_ppf(q, a, b, branch=0)),
        family(cdf=FORMS["cdf"], logpdf=lambda x, a, b: stats.expon.logpdf(x, scale=1 / b)),
        type("Mine", (jl.Exponential,), {"ppf": lambda self, q: -self.rate * jnp.log1p(-q)}),
    ],
}


@pytest.mark.parametrize(("message", "slip"), [(message, one) for message, slips in WRONG.items() for one in slips])
def test_a_wrong_family_is_refused(message, slip):
    with pytest.raises(ValueError, match=message):
        validate_family(slip)


SLIP = family(cdf=FORMS["cdf"], logpdf=lambda x, a, b: FORMS["logpdf"](x, a, b) + jnp.log(G(b * x)))


def test_the_message_gives_a_point_at_which_to_see_the_slip():
    with pytest.raises(ValueError, match="disagree") as caught:
        jl.mle(SLIP, SIX)
    pattern = r"Mine\(a=(.*), b=(.*)\), at x = (.*), logpdf gives the density (.*) and cdf gives (\S*)\."
    a, b, x, written, derived = map(float, re.search(pattern, str(caught.value)).groups())
    exact = stats.exponweib(a, 1, scale=1 / b).pdf(x)
    assert_allclose([written, derived], [exact * -np.expm1(-b * x), exact], rtol=1e-4)
    assert_allclose(SLIP(a=a, b=b).pdf(x), written, rtol=1e-4)


class Law(jl.Model):
    b: float

    def at(self, volts):
        return SLIP(a=1.0, b=self.b * volts)


LOADED = jl.Sample(SIX, covariates={"volts": np.arange(1.0, 7)})
TRUTH, TEST = SLIP(a=2.0, b=1.0), jl.schemes.TypeII(6, 4)
USES = {
    "spacings": lambda: jl.mps(SLIP, SIX),
    "posterior": lambda: jl.posterior(SLIP, SIX, dict.fromkeys("ab", jl.priors.Gamma(1.0, 1.0))),
    "study": lambda: jl.simulate(jl.Study(TRUTH, TEST, MLE), 10),
    "model of a study": lambda: jl.simulate(
        jl.Study(jl.Exponential(rate=1.0), TEST, MLE, {"median": jl.targets.Quantile(0.5)}, model=SLIP), 10
    ),
    "draw": lambda: TEST.draw(KEY, TRUTH),
    "censoring": lambda: jl.schemes.RandomCensoring(5, TRUTH).draw(KEY, jl.Exponential(rate=1.0)),
    "sample": lambda: TRUTH.sample(KEY, 3),
    "mean": TRUTH.mean,
    "plan": lambda: jl.design.best_plan(TRUTH, n=6, m=3),
    "information": lambda: jl.design.fisher_information(TRUTH, TEST),
    "jit": lambda: jax.jit(lambda x: jl.mle(SLIP, x).params)(SIX),
    "grad": lambda: jax.grad(lambda b: TEST.draw(KEY, SLIP(a=2.0, b=b)).times.sum())(1.0),
    "float32": lambda: jax.enable_x64(False)(jl.mle)(SLIP, SIX),
    "shifted": lambda: jl.mle(jl.shifted(SLIP), SIX),
    "cured mixture": lambda: jl.mle(jl.cured(jl.mixture({"x": jl.Weibull, "y": SLIP})), SIX),
    "regression": lambda: jl.mle(jl.regression(SLIP, b="volts"), LOADED),
    "model": lambda: jl.mle(Law, LOADED),
    "competing models": lambda: jl.mle(jl.competing({"x": Law, "y": jl.Exponential}), LOADED),
    "subclass": lambda: jl.mle(type("Child", (SLIP,), {}), SIX),
}


@pytest.mark.parametrize("use", USES)
def test_every_use_validates(use):
    with pytest.raises(ValueError, match=r"logpdf and \w+.cdf disagree"):
        USES[use]()


def test_a_slip_cannot_win_a_comparison():
    table = jl.compare([SLIP, jl.Exponential], SIX)
    assert table["status"].tolist() == ["ok", "error"]


def test_a_member_for_which_the_formula_does_not_hold_is_not_drawn():
    transmuted = RIGHT["only for a up to 1"]
    pair = jl.mixture({"x": jl.Exponential, "y": jl.shifted(transmuted)})
    assert TEST.draw(KEY, transmuted(a=1.0, b=1e-4)).n == 6
    for dist in (transmuted(a=1.1, b=1e-4), pair(x_rate=1.0, y_a=1.1, y_b=1e-4, y_threshold=1.0, x_weight=0.5)):
        with pytest.raises(ValueError, match=r"does not hold for Mine\(a=1.1, b=0.0001\).*Declare the ranges"):
            TEST.draw(KEY, dist)


def test_an_estimate_for_which_the_formula_does_not_hold_is_refused():
    """With the rate known, the estimate of `a` is the share that failed, over G at the end of the test."""
    mine = family(cdf=lambda x, a, b: a * G(b * x))
    sample = jl.Sample([*SIX, 5.0], [1] * 6 + [0], [1] * 6 + [6])
    assert_allclose(jl.mle(mine, sample, {"b": 1.0}).params["a"], 0.5 / -np.expm1(-5))
    with pytest.raises(ValueError, match=r"does not hold for the estimate, Mine\(a=1.27"):
        jl.mle(mine, sample, {"b": 0.1})


def test_a_changed_global_is_validated_again():
    factor = [1.0]
    mine = family(cdf=FORMS["cdf"], pdf=lambda x, a, b: factor[0] * FORMS["pdf"](x, a, b))
    TEST.draw(KEY, mine(a=1.0, b=1.0))
    factor[0] = 2.0
    with pytest.raises(ValueError, match="disagree"):
        TEST.draw(KEY, mine(a=1.0, b=1.0))


def test_a_formula_may_read_a_traced_number():
    def first(rate):
        return TEST.draw(KEY, family(cdf=lambda x, a, b: G(rate * b * x))(a=1.0, b=1.0)).times[0]

    assert_allclose(jax.jit(first)(2.0), TEST.draw(KEY, jl.Exponential(rate=2.0)).times[0], rtol=1e-9)


def test_validation_compiles_nothing(compilations):
    with compilations() as seen:
        validate_family(family(**FORMS))
        for one in (jl.ExponentiatedWeibull, jl.cured(jl.shifted(jl.Gamma)), jl.regression(jl.Weibull, scale="1")):
            validate_family(one)
    assert not seen
