"""Each case is an edit to one script. Nothing is run, so nothing is compiled."""

import os
import sys
import types

import jax.numpy as jnp
import pytest

import jaxlife as jl
from jaxlife.simulation.running.fingerprint import changed_parts, fingerprints

HELPERS = """
LIMIT = 51.0
UNUSED = 1
def limited(x):
    return x / (1 + x / LIMIT)
"""
SCRIPT = """
import argparse, collections, dataclasses, functools, logging, math, typing
import jax, jax.numpy as jnp, numpy as np, jaxlife as jl
from jax.numpy import minimum as clip
from scipy import stats

CAP = 101.0
TABLE = np.array([1.0, 102.0])
WEIGHTS = {"layer": [jnp.array([103.0])]}
SETTINGS = {"cap": 104.0, "floor": 0.104, "replications": 1000}
OPTIONS = argparse.Namespace(cap=105.0, hours=24)
KNOWN = jl.Weibull(shape=1.0, scale=106.0)
FROZEN = stats.gamma(107.0)
KEY = jax.random.key(108)
SEED = 2**60 + 1
LOG, CALLS = logging.getLogger("edits"), []

@dataclasses.dataclass(slots=True)
class Config:
    cap: float
    def twice(self):
        return 2.5 * self.cap

class Pair(typing.NamedTuple):
    low: float
    high: float

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Network:
    kernel: float

CONFIG, PAIR, NETWORK = Config(109.0), Pair(0.0, 110.0), Network(133.0)

@jax.jit
def compiled(x):
    return jnp.minimum(x, 111.0)

@jax.custom_jvp
def custom(x):
    return x

@custom.defjvp
def custom_rule(primals, tangents):
    return primals[0], 1.12 * tangents[0]

@functools.cache
def cached():
    return 113.0

def helper(x, cap=114.0, *, floor=0.115):
    return x if x is None else jnp.clip(x, floor, cap)

def recursive(x, depth):
    return recursive(x, depth - 1) + 116.0 if depth else x

def gap(upper, lower):
    return upper - lower

gap.unit = 134.0

def closing(bound):
    return lambda x: jnp.minimum(x, bound)

closed, partial, vectorised = closing(117.0), functools.partial(helper, cap=118.0), jax.vmap(closing(119.0))

class Burr(jl.Distribution):
    c: float = jl.parameter(high=120.0)
    k: float
    scale: float
    support = (0.0, 1e121)

    def sf(self, x):
        "The survival function."
        power = (x / self.scale) ** self.c
        return (1 + jnp.minimum(power, 1e122)) ** -self.k

class Capped(jl.estimators.MLE):
    _most = 123.0

    @staticmethod
    def static(x):
        return x + 124.0

    @property
    def least(self):
        return 0.125

    def draw_a_picture(self):
        return "blue"

    def fit(self, family, sample, fixed):
        import edited_helpers
        LOG.debug("tracing")
        CALLS.append(1)
        values = [CAP, TABLE, WEIGHTS, SETTINGS["cap"], SETTINGS.get("floor"), OPTIONS.cap, KNOWN, FROZEN.mean(), KEY]
        values += [SEED, CONFIG.twice(), PAIR, cached(), self._most, self.least, gap(upper=2, lower=1), math.pi]
        values += [*jax.tree.leaves(NETWORK), gap.unit]
        for step in (compiled, custom, helper, closed, partial, vectorised, self.static, edited_helpers.limited):
            values = [step(value) * 126.0 for value in values]
        rate = recursive(sum(values), 2)
        return {"c": clip(rate, 1), "k": jnp.where(rate > 127, rate, 0), "scale": jnp.floor(rate)}

class Loss(jl.losses.Loss):
    def __call__(self, estimate, truth):
        return jnp.minimum((estimate - truth) ** 2, 128.0)

class Prior(jl.priors.Prior):
    def logpdf(self, x):
        return -jnp.minimum(x, 129.0)

class Scheme(jl.schemes.Scheme):
    def draw(self, key, distribution):
        return jl.Sample(jnp.minimum(distribution.sample(key, (5,)), 130.0))

family = jl.exponentiated(Burr)
priors = dict.fromkeys(["c", "k", "scale", "power"], Prior())
estimators = {"own": Capped(), "bayes": jl.estimators.Bayes(priors, jl.losses.Squared())}
estimators["near"] = jl.estimators.MinimumDistance(lambda d, s: jnp.minimum(d.cdf(s.times), 131.0).sum())
targets = {"t": lambda d: jnp.minimum(d.k, 132.0)}
study = jl.Study(family(c=1.0, k=2.0, scale=1.0, power=1.0), Scheme(), estimators, targets, {"own": Loss()})
"""
OWN = "the estimator 'own'"
EDITS = [
    *((f"{n}", f"{n + 100}", OWN) for n in (*range(101, 112), 113, 114, *range(115, 120), *range(123, 128), 133, 134)),
    ("1.12", "1.13", OWN),
    ("51.0", "51.000001", OWN),
    ("0.104", "0.2", OWN),
    ("2**60 + 1", "2**60 + 2", OWN),
    ("2.5 * self.cap", "2.5 + self.cap", OWN),
    ("import minimum as", "import maximum as", OWN),
    ("jnp.floor", "jnp.ceil", OWN),
    ("math.pi", "math.e", OWN),
    ("rate > 127", "rate >= 127", OWN),
    ("120", "220", "the truth"),
    ("1e121", "1e221", "the truth"),
    ("1e122", "1e222", "the truth"),
    ("128", "228", "the loss 'own'"),
    ("129", "229", "the estimator 'bayes'"),
    ("130", "230", "the scheme"),
    ("131", "231", "the estimator 'near'"),
    ("132", "232", "the target 't'"),
]
REARRANGEMENTS = [
    ("upper - lower", "lower - upper"),
    ("(upper, lower):\n    return upper - lower", "(lower, upper):\n    return lower - upper"),
    ("127, rate, 0", "127, 0, rate"),
]
HARMLESS = [
    ("class Burr", "# A comment.\n\n\nclass Burr"),
    ('"The survival function."', "# No docstring."),
    ("(1 + jnp.minimum(power, 1e122))", "(\n1\n+ jnp.minimum(\npower,\n1e122,\n)\n)"),
    ("values", "numbers"),
    ("closing", "capping"),
    ("def helper(x,", "def helper(x: float,"),
    ("[CAP,", "[101,"),
    ('"replications": 1000', '"replications": 2000'),
    ("hours=24", "hours=48"),
    ("UNUSED = 1", "UNUSED = 2"),
    ('"edits"), []', '"edits"), [1]'),
    ('"blue"', '"red"'),
]


def fingerprint(old="", new=""):
    assert old in SCRIPT + HELPERS
    with pytest.MonkeyPatch.context() as patch:
        for name, code in {"edited_helpers": HELPERS, "edited_script": SCRIPT}.items():
            patch.setitem(sys.modules, name, module := types.ModuleType(name))
            exec(code.replace(old, new), vars(module))
        return fingerprints([module.study])


@pytest.fixture(scope="module")
def stored():
    return fingerprint()


@pytest.mark.parametrize(("old", "new", "part"), EDITS)
def test_an_edit_is_noticed_under_any_python(stored, old, new, part):
    edited = fingerprint(old, new)
    assert changed_parts(stored, edited) == changed_parts(stored | {"python": "another"}, edited) == [part]


@pytest.mark.parametrize(("old", "new"), REARRANGEMENTS)
def test_a_rearranged_formula_is_noticed(stored, old, new):
    assert changed_parts(stored, fingerprint(old, new)) == [OWN]


@pytest.mark.parametrize(("old", "new"), HARMLESS)
def test_a_harmless_edit_is_not(stored, old, new):
    assert fingerprint(old, new) == stored


def test_a_number_from_the_environment_counts(monkeypatch):
    def with_cap(cap):
        monkeypatch.setenv("CAP", cap)
        targets = {"t": lambda d: jnp.minimum(d.rate, float(os.environ["CAP"]))}
        estimators = {"mle": jl.estimators.MLE()}
        return fingerprints([jl.Study(jl.Exponential(rate=1.0), jl.schemes.Complete(3), estimators, targets)])

    assert with_cap("20") == with_cap("20") != with_cap("30")


def test_the_code_of_a_library_does_not_count(stored, monkeypatch):
    monkeypatch.setattr(jl.Weibull, "log_tails", lambda self, t: None)
    monkeypatch.setattr(jl.estimators.Estimator, "added_later", 1.0, raising=False)
    monkeypatch.setattr("jax.numpy.floor", lambda x: x)
    assert fingerprint() == stored
