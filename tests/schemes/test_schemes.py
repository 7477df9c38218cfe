"""Every scheme against a literal life test, in which units have lifetimes and are taken off one by one."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlife as jl
from jaxlife import schemes
from jaxlife.data.sample import RowOrder, row_order

N, TIME, PLAN, RUNS = 10, 0.8, [2, 0, 3, 0, 0], 6000
INSPECTIONS, SHARES = [0.3, 0.6, 1.0], [0.25, 0.5, 1.0]


def life_test(rng, removals=lambda i, time, alive: 0, stop_after=N, stop_at=np.inf, at_least=0):
    """Failure times and censoring times. The test ends at `stop_after` failures, or at `stop_at` given `at_least`."""
    alive, failures, censored = list(rng.weibull(1.5, N)), [], []
    while alive and len(failures) < stop_after and (min(alive) <= stop_at or len(failures) < at_least):
        failures.append(alive.pop(int(np.argmin(alive))))
        for _ in range(removals(len(failures) - 1, failures[-1], len(alive)) if len(failures) < stop_after else 0):
            alive.pop(rng.integers(len(alive)))
            censored.append(failures[-1])
    end = failures[-1] if len(failures) == stop_after else max([stop_at, *failures[-1:]])
    return failures, censored + [end] * len(alive)


def unified(rng, k=3, r=5, time=0.6, limit=0.8):
    lives = np.sort(rng.weibull(1.5, N))
    end = min(max(lives[k - 1], min(max(lives[r - 1], time), limit)), lives[-1])
    return [*lives[lives <= end]], [end] * np.sum(lives > end)


def first_failure(rng, removals=(1, 0, 1), k=2):
    groups, failures, censored = list(rng.weibull(1.5, (N // k, k)).min(axis=1)), [], []
    for removed in removals:
        failures.append(groups.pop(int(np.argmin(groups))))
        for _ in range(removed):
            groups.pop(rng.integers(len(groups)))
        censored += failures[-1:] * (k * removed + k - 1)
    return failures, censored


def random_censoring(rng):
    lives, ends = rng.weibull(1.5, N), rng.exponential(2.0, N)
    return [*lives[lives <= ends]], [*ends[lives > ends]]


def inspected(rng):
    alive, failures, censored = rng.weibull(1.5, N), [], []
    for time, share in zip(INSPECTIONS, SHARES, strict=True):
        failures, alive = [*failures, *alive[alive <= time]], rng.permutation(alive[alive > time])
        withdrawn = int(share * alive.size)
        censored, alive = censored + [time] * withdrawn, alive[withdrawn:]
    return failures, censored


CASES = [
    (schemes.UnifiedHybrid(N, 3, 5, 0.6, 0.8), unified),
    (schemes.FirstFailure([1, 0, 1], 2), first_failure),
    (schemes.RandomCensoring(N, jl.Exponential(rate=0.5)), random_censoring),
    (schemes.ProgressiveTypeI(N, INSPECTIONS, SHARES), inspected),
    (
        schemes.GeneralizedProgressiveHybrid(PLAN, 3, 0.6),
        lambda rng: life_test(rng, lambda i, t, alive: PLAN[i], 5, 0.6, at_least=3),
    ),
    (
        schemes.ImprovedAdaptive(PLAN, 0.4, TIME),
        lambda rng: life_test(rng, lambda i, t, alive: PLAN[i] * (t <= 0.4), 5, TIME),
    ),
    (schemes.Complete(N), life_test),
    (schemes.TypeII(N, 6), lambda rng: life_test(rng, stop_after=6)),
    (schemes.TypeI(N, TIME), lambda rng: life_test(rng, stop_at=TIME)),
    (schemes.HybridI(N, 5, TIME), lambda rng: life_test(rng, stop_after=5, stop_at=TIME)),
    (schemes.HybridII(N, 5, TIME), lambda rng: life_test(rng, stop_at=TIME, at_least=5)),
    (schemes.Progressive(PLAN), lambda rng: life_test(rng, lambda i, t, alive: PLAN[i], 5)),
    (schemes.ProgressiveHybrid(PLAN, TIME), lambda rng: life_test(rng, lambda i, t, alive: PLAN[i], 5, TIME)),
    (schemes.AdaptiveProgressive(PLAN, 0.4), lambda rng: life_test(rng, lambda i, t, alive: PLAN[i] * (t <= 0.4), 5)),
    (
        schemes.BinomialRemovals(N, 7, 0.3),
        lambda rng: life_test(rng, lambda i, t, alive: rng.binomial(alive - (6 - i), 0.3), 7),
    ),
    (
        schemes.BinomialRemovals(N, 4, 0.3),
        lambda rng: life_test(rng, lambda i, t, alive: rng.binomial(alive - (3 - i), 0.3), 4),
    ),
]


def draw_many(scheme, count=RUNS):
    keys = jax.random.split(jax.random.key(3), count)
    return jax.device_get(jax.jit(jax.vmap(lambda key: scheme.draw(key, jl.Weibull(shape=1.5, scale=1.0))))(keys))


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "literal"), CASES, ids=[type(scheme).__name__ for scheme, _ in CASES])
def test_scheme_against_a_literal_life_test(scheme, literal):
    rng = np.random.default_rng(11)
    theirs = np.array(
        [(len(f), sum(f), sum(c), max(f + c), sum(np.square(c))) for f, c in (literal(rng) for _ in range(RUNS))]
    )
    drawn = draw_many(scheme)
    np.testing.assert_array_equal(drawn.n, N)
    failed, left = drawn.counts * drawn.events, drawn.counts * (1 - drawn.events)
    end = np.where(drawn.counts > 0, drawn.times, 0).max(axis=1)
    mine = [
        failed.sum(1),
        (failed * drawn.times).sum(1),
        (left * drawn.times).sum(1),
        end,
        (left * drawn.times**2).sum(1),
    ]
    for ours, literal_values in zip(mine, theirs.T, strict=True):
        assert stats.ks_2samp(ours.round(9), literal_values.round(9), method="asymp").pvalue > 1e-3


def test_inspections_count_the_failures_of_a_literal_life_test():
    rng, drawn = np.random.default_rng(11), draw_many(schemes.ProgressiveInterval(N, INSPECTIONS, SHARES))
    np.testing.assert_array_equal(drawn.times[0], [0, 0.3, 0.6, *INSPECTIONS])
    np.testing.assert_array_equal(drawn.upper[0], [*INSPECTIONS, np.inf, np.inf, np.inf])
    theirs = [[np.histogram(part, [0, 0.3001, 0.6001, 2])[0] for part in inspected(rng)] for _ in range(RUNS)]
    for ours, literal in zip(drawn.counts.T, np.reshape(theirs, (RUNS, 6)).T, strict=True):
        assert stats.ks_2samp(ours, literal, method="asymp").pvalue > 1e-3


def test_a_share_that_rounds_just_below_a_whole_number():
    scheme = schemes.ProgressiveInterval(100, [1e-9, 2e-9], [0.29, 1])
    assert scheme.draw(jax.random.key(0), jl.Exponential(rate=1.0)).counts.tolist() == [0, 0, 29, 71]


@pytest.mark.parametrize(
    ("scheme", "failures", "censored"),
    [
        (schemes.TypeII(5, 2), [2, 1], {2: 3}),
        (schemes.FirstFailure([1, 0], 3), [1, 2], {1: 5, 2: 2}),
        (schemes.UnifiedHybrid(6, 1, 2, 3.0, 5.0), [1, 2, 2.5], {3: 3}),
        (schemes.GeneralizedProgressiveHybrid([1, 1, 1], 2, 1.5), [1, 2], {1: 1, 2: 3}),
        (schemes.ImprovedAdaptive([1, 1, 1], 1.5, 4.0), [1, 2], {1: 1, 4: 3}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_failures_of_a_real_test_give_its_sample(scheme, failures, censored):
    sample = scheme.observed(failures)
    frame = sample.to_frame()
    assert sample.scheme is scheme
    assert frame.query("event == 1")["time"].tolist() == sorted(failures)
    assert frame.query("event == 0").groupby("time")["count"].sum().to_dict() == censored


@pytest.mark.parametrize(("scheme", "literal"), CASES, ids=[type(scheme).__name__ for scheme, _ in CASES])
def test_a_literal_life_test_is_accepted_and_one_that_loses_a_failure_is_not(scheme, literal):
    rng = np.random.default_rng(5)
    for _ in range(20):
        failures, censored = literal(rng)
        times, events = np.array([*failures, *censored]), np.arange(N) < len(failures)
        order = rng.permutation(N)
        assert scheme.observed(jl.Sample(times[order], events[order])).scheme is scheme
        if not isinstance(scheme, schemes.RandomCensoring):
            with pytest.raises(ValueError, match=r"check the|give them all"):
                scheme.observed(jl.Sample(times, events & (np.arange(N) > 0)))


@pytest.mark.parametrize(
    ("scheme", "sample", "message"),
    [
        (schemes.TypeII(30, 24), jl.Sample.type_ii([1, 2], 30), "2 failure times, but this test has 24"),
        (schemes.TypeII(4, 2), jl.Sample([1, 2, 3], [1, 1, 0], [1, 1, 2]), "withdraws 2 units at time 2, but"),
        (schemes.TypeI(3, 5.0), jl.Sample([1, 6, 5], [1, 1, 0]), "ends after 1 of these"),
        (schemes.TypeI(3, 5.0), jl.Sample(4.0, 0, 3), "withdraws 0 units at time 4, but the sample has 3"),
        (schemes.Complete(3), jl.Sample([1, 2], counts=[1.5, 1.5]), "units fail whole"),
        (schemes.Complete(3), jl.Sample(1.0, counts=1e12), "tests 3 units"),
        (schemes.Progressive([2, 0]), jl.Sample.progressive([1, 2], [0, 2]), "withdraws 2 units at time 1"),
        (schemes.FirstFailure([1, 0], 2), jl.Sample.first_failure([1, 2], [0, 1], 2), "withdraws 3 units"),
        (schemes.AdaptiveProgressive([1, 1], 0.5), jl.Sample.progressive([1, 2], [1, 1]), "withdraws 0 units"),
        (schemes.BinomialRemovals(4, 2, 0.5), jl.Sample([1, 2, 1.5, 2], [1, 1, 0, 0]), "only at failures"),
        (schemes.BinomialRemovals(4, 2, 0.0), jl.Sample.progressive([1, 2], [1, 1]), "withdraws 0 units"),
        (schemes.ProgressiveTypeI(4, [1, 2], [0.5, 1]), jl.Sample(2.0, 0, 4), "withdraws 2 units at time 1"),
        (schemes.ProgressiveTypeI(1, [1, 2], [0.5, 1]), jl.Sample([3.0]), "ends at 2"),
        (schemes.ProgressiveTypeI(1, [1, 2], [0.5, 1]), jl.Sample.interval(0, 1), "has intervals"),
        (schemes.ProgressiveInterval(4, [1, 2], [0.5, 1]), jl.Sample.interval(2, np.inf, 4), "withdraws 2 units"),
        (schemes.ProgressiveInterval(1, [1, 2], [0, 1]), jl.Sample.interval(1, 2, entry=0.5), "has entries"),
        (schemes.RandomCensoring(1, jl.Exponential(rate=1.0)), jl.Sample(2.0, entry=1.0), "or entries"),
        (
            schemes.RandomCensoring(1, jl.shifted(jl.Exponential)(rate=1.0, threshold=3.0)),
            jl.Sample(2.0, 0),
            "starts at 3",
        ),
        (schemes.Stratified(schemes.TypeII(3, 2), x=[1]), [jl.Sample.type_ii([1], 3)], "this test has 2"),
    ],
)
def test_data_that_the_scheme_cannot_give(scheme, sample, message):
    with pytest.raises(ValueError, match=message):
        scheme.observed(sample)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_scheme_accepts_its_own_draws(dtype):
    truth = jl.Weibull(shape=dtype(1.5), scale=dtype(1))
    for scheme in (*(scheme for scheme, _ in CASES), schemes.ProgressiveInterval(N, INSPECTIONS, SHARES)):
        for seed in range(20):
            assert scheme.observed(scheme.draw(jax.random.key(seed), truth)).scheme is scheme


@pytest.mark.parametrize(("p", "removed"), [(0.0, [0, 0, 0, 6]), (1.0, [6, 0, 0, 0])])
def test_certain_removals(p, removed):
    sample = schemes.BinomialRemovals(N, 4, p).draw(jax.random.key(0), jl.Exponential(rate=1.0))
    np.testing.assert_array_equal(sample.removed, removed)
    assert sample.scheme.p == p


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: schemes.BinomialRemovals(10, 12, 0.5), "m=12 failures cannot occur among n=10 units; lower m"),
        (lambda: schemes.BinomialRemovals(10, 5, 1.5), "p must be between 0 and 1"),
        (lambda: schemes.TypeII(10, 0), "r must be a whole number of at least 1"),
        (lambda: schemes.Complete(2.5), "n must be a whole number"),
        (lambda: schemes.TypeI(10, -1.0), "time must be positive"),
        (lambda: schemes.Progressive([1, -1]), r"removals\[1\] is -1"),
        (lambda: schemes.UnifiedHybrid(9, 5, 4, 1.0, 2.0), "cannot exceed r=4"),
        (lambda: schemes.ImprovedAdaptive([1, 1], 2.0, 1.0), "limit=1 must come after time=2"),
        (lambda: schemes.GeneralizedProgressiveHybrid([1, 1], 3, 1.0), "the 2 that are planned"),
        (lambda: schemes.FirstFailure([1], 0), "k must be a whole number"),
        (lambda: schemes.RandomCensoring(5, jl.Exponential), "the class Exponential itself"),
        (lambda: schemes.ProgressiveInterval(5, [1, 2], [0.5, 0.5]), "the last share must be 1"),
        (lambda: schemes.ProgressiveTypeI(5, [2, 1], [0.5, 1]), "times must be rising"),
        (lambda: schemes.ProgressiveTypeI(5, [1, 2], [1]), "one length"),
        (lambda: schemes.HybridI(5, 2, 3.0).observed([1, 4]), "ends after 1 of these"),
        (lambda: schemes.HybridII(5, 2, 3.0).observed([1]), "at least 2 failures"),
        (lambda: schemes.ProgressiveTypeI(5, [2], [1]).observed([1]), "tests 5 units, but the sample has 1"),
        (lambda: schemes.ProgressiveInterval(1, [1, 2], [0, 1]).observed(jl.Sample.interval(0, 2)), "the next one"),
        (lambda: schemes.Complete(1).observed(jl.Sample.interval(0, 2)), "has intervals"),
        (lambda: schemes.Progressive([]), "one number for each failure"),
        (lambda: schemes.Complete(3).draw(0, jl.Exponential(rate=1.0)), "jax.random.key"),
        (lambda: schemes.Complete(3).draw(jax.random.key(0), jl.Exponential), "the class Exponential itself"),
    ],
)
def test_bad_schemes(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "scheme",
    [
        *(scheme for scheme, _ in CASES),
        schemes.ProgressiveInterval(N, INSPECTIONS, SHARES),
        schemes.Stratified(schemes.Complete(N), load=[1.0, 2.0]),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_a_parameter_for_each_unit_is_refused(scheme):
    with pytest.raises(ValueError, match="share one distribution"):
        scheme.draw(jax.random.key(0), jl.Exponential(rate=np.linspace(1.0, 100.0, N)))


def test_a_drawn_sample_keeps_the_order_of_its_rows_until_it_is_rebuilt():
    scheme = schemes.Stratified(schemes.Progressive(PLAN), load=[1.0, 2.0])
    sample = scheme.draw(jax.random.key(0), jl.Exponential(rate=1.0))
    assert row_order(sample) == RowOrder(n_exact=10, paired=True)
    assert row_order(jax.tree.map(lambda leaf: leaf, sample)) == RowOrder()


def test_no_test_is_drawn_under_conditions_at_which_a_formula_does_not_hold():
    class Transmuted(jl.Distribution):  # a distribution only for a weight up to 1
        weight: float

        def cdf(self, x):
            base = -jax.numpy.expm1(-x)
            return (1 + self.weight) * base - self.weight * base**2

    class Loaded(jl.Model):
        slope: float

        def at(self, load):
            return Transmuted(weight=self.slope * load)

    with pytest.raises(ValueError, match="does not hold"):
        schemes.Stratified(schemes.Complete(3), load=[1.0, 6.0]).draw(jax.random.key(0), Loaded(slope=0.5))
