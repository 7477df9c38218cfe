"""What a study's program for a CPU computes in place of XLA's own operations."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import ndimage

from jaxlife.backend import elementary, modes, options, selection, vectors
from jaxlife.numerics import logspace, special, trapezoid
from jaxlife.numerics.rows import Rows

POINTS = np.concatenate([np.geomspace(1e-140, 700, 300), np.linspace(0.01, 4, 400)])


def on_vectors(function, *arguments):
    with modes.whole_vectors(True):
        return np.asarray(jax.jit(function)(*arguments))


def log1mexp_of_log(h):
    return logspace.log1mexp_of_log(h, elementary.log(h))


def exact_log1mexp(h):
    return mp.log(-mp.expm1(-h))


@pytest.mark.parametrize(
    ("function", "exact", "rtol"),
    [
        (elementary.bounded_exp, mp.exp, 5e-16),
        (lambda x: elementary.bounded_exp(-x), lambda x: mp.exp(-x), 5e-16),
        (elementary.arctan, mp.atan, 1e-15),
        (jax.vmap(jax.grad(elementary.arctan)), lambda x: 1 / (1 + x * x), 1e-15),
        (logspace.log1mexp, exact_log1mexp, 3e-15),
        (log1mexp_of_log, exact_log1mexp, 3e-15),
        (lambda x: logspace.log1p_of_log(x, elementary.log(x)), mp.log1p, 1e-15),
        (jax.grad(lambda x: logspace.log1p_of_log(x, elementary.log(x)).sum()), lambda x: 1 / (1 + x), 1e-13),
        (jax.grad(lambda h: log1mexp_of_log(h).sum()), lambda h: 1 / mp.expm1(h), 3e-15),
        (jax.grad(lambda x: elementary.bounded_exp(-x).sum()), lambda x: -mp.exp(-x), 2e-14),
        (lambda x: special.log_erlang_cdf(x, elementary.log(x)), lambda x: mp.log1p(-(1 + x) * mp.exp(-x)), 2e-14),
    ],
)
def test_against_mpmath(function, exact, rtol):
    with mp.workdps(400):
        expected = [float(exact(mp.mpf(x))) for x in POINTS]
    np.testing.assert_allclose(on_vectors(function, POINTS), expected, rtol=rtol)


def test_the_ends_of_the_range():
    x = np.array([-np.inf, -1e300, -750, 0, np.nan])
    np.testing.assert_array_equal(on_vectors(elementary.bounded_exp, x), [0, 0, 0, 1, np.nan])
    h = np.array([0, 800, 1e300, np.inf, -1, np.nan])
    for function in (logspace.log1mexp, log1mexp_of_log):
        np.testing.assert_array_equal(on_vectors(function, h), [-np.inf, 0, 0, 0, np.nan, np.nan])
    assert on_vectors(logspace.log1mexp_of_log, np.zeros(1), np.array([-2000.0])) == -2000
    assert on_vectors(logspace.log1p_of_log, np.array([0, np.inf]), np.array([-2e3, 2e3])).tolist() == [0, 2e3]


@pytest.mark.parametrize("shape", [(11, 12), (8, 9, 10)])
def test_the_nodes_beside_a_hole(shape):
    inside = np.random.default_rng(0).random(shape) < 0.9
    found = on_vectors(lambda flat: trapezoid.beside_a_hole(flat, shape, 2), inside.ravel().astype(float))
    expected = np.pad((inside & ~ndimage.binary_erosion(inside))[(slice(2, -2),) * len(shape)], 2)
    assert expected.any()
    np.testing.assert_array_equal(found, expected[1:-1].ravel())


@pytest.mark.parametrize("counts", [[1, 1, 0, 1], [1, 3, 0, 1], [1] * 256, [1] * 1000], ids=len)
def test_a_sum_of_log_survivals_and_its_slope(counts):
    counts = np.array(counts, float)
    log_depths = np.random.default_rng(0).normal(0, 0.5, counts.size)

    def total(u):
        return logspace.log1mexp_total(counts)(Rows((jax.numpy.exp(u + log_depths), u + log_depths), counts))

    points = np.array([-2000, -600, -30, -1.2, -1, 0, 1, 3, 30, 600.0])
    with mp.workdps(30):
        rows = [[(count, mp.exp(mp.mpf(u) + d)) for count, d in zip(counts, log_depths, strict=True)] for u in points]
        values = [float(sum(count * exact_log1mexp(min(h, 1e3)) for count, h in row)) for row in rows]
        slopes = [float(sum(count * h / mp.expm1(h) for count, h in row if h < 1e3)) for row in rows]
    for function, expected in ((total, values), (jax.grad(total), slopes)):
        got = on_vectors(jax.vmap(function), points)
        np.testing.assert_allclose(got, expected, rtol=1e-14, atol=1e-15 * counts.size)


@pytest.mark.parametrize("size", [1, 2, 10, 16, 33, 64, 65])
def test_cumsum(size):
    x = np.random.default_rng(size).exponential(size=size)
    np.testing.assert_allclose(on_vectors(vectors.cumsum, x), np.cumsum(x), rtol=1e-14)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_largest_finite_values(dtype):
    reach = np.finfo(dtype).maxexp // 2
    values = np.exp(np.random.default_rng(0).uniform(-reach, reach, (3, 2, 40))).astype(dtype)
    values[0, 0, :36], values[2, 1, :3] = np.nan, (np.inf, np.finfo(dtype).max, 0)
    rows = np.array([0, 2], np.int32)
    expected = -np.sort(-np.where(np.isfinite(values), values, -np.inf)[rows])[..., :6]
    np.testing.assert_array_equal(selection.largest(jax.numpy.asarray(values), rows, 6), expected)


@pytest.mark.parametrize("size", [1 << 15, 1 << 20, (1 << 15) + 1])
def test_the_largest_of_a_long_row(size):
    values = np.random.default_rng(0).exponential(size=(1, 3, size)).astype(np.float32)
    values[0, 1, :: size // 32] += 100  # they fall into one group
    values[0, 2, 100:] = np.nan
    expected = -np.sort(-np.nan_to_num(values, nan=-np.inf, neginf=-np.inf))[..., :256]
    found = jax.jit(lambda values: selection.largest(values, np.zeros(1, np.int32), 256))(values)
    np.testing.assert_array_equal(found, expected)


# An arctangent anywhere in a program changes its options.
FUNCTIONS = "arctan arctanh", "arcsin arccos arcsinh sin cos tan sinh cosh tanh exp exp2 expm1 log log1p sqrt cbrt"


@pytest.mark.parametrize("optimisation", options.Optimisation)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_study_s_compiler_options_keep_every_function_right(dtype, optimisation):
    x = np.random.default_rng(0).uniform(0.01, 0.99, (256, 4)).astype(dtype)
    for names in map(str.split, FUNCTIONS):
        lowered = jax.jit(lambda x, names=names: [getattr(jax.numpy, name)(x) for name in names]).lower(x)
        found = options.compile_for_cpu(lowered, np.dtype(dtype), optimisation)(x)
        np.testing.assert_allclose(found, [getattr(np, name)(x) for name in names], rtol=100 * np.finfo(dtype).eps)


def test_our_arctangent_keeps_the_wide_vectors_and_is_right_on_them():
    x = np.concatenate([[-np.inf, np.inf], np.random.default_rng(0).standard_cauchy(254)])
    lowered = jax.jit(elementary.arctan).lower(x)
    assert "atan" not in lowered.as_text()
    found = options.compile_for_cpu(lowered, x.dtype, options.Optimisation.SOME)(x)
    np.testing.assert_allclose(found, np.arctan(x), rtol=1e-15)
