import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxlife import Status
from jaxlife.numerics.derivatives import with_implicit_derivatives
from jaxlife.numerics.linalg import factor
from jaxlife.numerics.newton import newton
from jaxlife.numerics.random import exponentials, threefry
from jaxlife.numerics.roots import find_root


def test_newton_follows_the_rosenbrock_valley():
    peak = newton(
        Partial(lambda u: -((1 - u[0]) ** 2) - 100 * (u[1] - u[0] ** 2) ** 2), (jnp.array(-1.2), jnp.array(1.0))
    )
    assert peak.status == Status.OK
    np.testing.assert_allclose(peak.point, 1, atol=1e-9)


@pytest.mark.parametrize(
    ("objective", "status"),
    [
        (lambda u: -jnp.exp(-u[0]), Status.NO_MAXIMUM),  # its gradient vanishes, and that is not convergence
        (lambda u: -jnp.exp(-jnp.exp(u[0])), Status.NO_MAXIMUM),
        (lambda u: jnp.log(1 + jnp.exp(u[0])), Status.UNBOUNDED),
        (lambda u: jnp.log(-1 - u[0] ** 2), Status.UNDEFINED),
    ],
)
def test_newton_says_why_there_is_no_maximum(objective, status):
    assert newton(Partial(objective), (jnp.array(0.3),)).status == status


def test_a_flat_ridge_is_not_a_maximum():
    assert (
        newton(Partial(lambda u: -((u[0] + u[1]) ** 2)), (jnp.array(1.0), jnp.array(0.5))).status == Status.NO_MAXIMUM
    )


@pytest.mark.parametrize("size", [3, 5, 30, 70])
def test_newton_in_scalars_and_in_arrays(size):
    matrix = np.random.default_rng(size).normal(size=(2 * size, size))
    counts = np.exp(matrix @ np.linspace(-0.5, 0.5, size))

    def solve(counts):  # a Poisson regression, whose counts are exactly their means
        objective = Partial(lambda y, u: jnp.sum(y * (matrix @ jnp.stack(u)) - jnp.exp(matrix @ jnp.stack(u))), counts)
        result = newton(objective, (jnp.zeros(()),) * size)
        return jnp.stack(with_implicit_derivatives(objective, result.point)), result

    slopes, result = jax.jit(jax.jacfwd(solve, has_aux=True))(counts)
    assert result.status == Status.OK
    np.testing.assert_allclose(result.point, np.linspace(-0.5, 0.5, size), atol=1e-9)
    np.testing.assert_allclose(slopes, np.linalg.solve(matrix.T @ (counts[:, None] * matrix), matrix.T), atol=1e-8)


@pytest.mark.parametrize("size", [64, 150])
def test_a_large_matrix_is_factored_by_panels(size):
    rows = np.random.default_rng(size).normal(size=(2 * size, size))
    matrix = rows.T @ rows
    factors = jax.jit(factor)(matrix)
    np.testing.assert_allclose(factors.pivots[0], np.diagonal(np.linalg.cholesky(matrix)) ** 2, rtol=1e-10)
    np.testing.assert_allclose(factors.inverse(), np.linalg.inv(matrix), atol=1e-12)
    matrix[-1, -1] -= 1.5 * factors.pivots[0][-1]  # no longer positive definite, and a step must still point uphill
    step = np.asarray(jax.jit(factor)(matrix).solve(np.eye(size)[-1]))
    np.testing.assert_allclose(step[-1], 2 / factors.pivots[0][-1], rtol=1e-9)


def test_newton_in_arrays_leaves_a_saddle_and_names_a_ridge():
    wells, start = Partial(lambda u: -jnp.sum((jnp.stack(u) ** 2 - 1) ** 2)), tuple(jnp.linspace(-0.3, 0.2, 6) + 0.05)
    np.testing.assert_allclose(newton(wells, start).point, np.sign(start), atol=1e-9)
    assert newton(Partial(lambda u: -(sum(u) ** 2)), start).status == Status.NO_MAXIMUM


def test_solutions_have_exact_derivatives_to_third_order():
    def by_newton(a):  # the maximum of a u - exp(u) is at log a
        objective = Partial(lambda a, u: a * u[0] - jnp.exp(u[0]), a)
        return with_implicit_derivatives(objective, newton(objective, (jnp.array(0.0),)).point)[0]

    def by_root(a):
        return find_root(Partial(lambda a, u: jnp.exp(u) - a, a), jnp.array(0.0))

    for solve in (by_newton, by_root):
        third = jax.jit(jax.grad(jax.grad(jax.grad(solve))))(3.0)
        np.testing.assert_allclose(third, 2 / 27, rtol=1e-9)


def test_root_far_from_its_start_or_absent():
    roots = find_root(Partial(lambda c, x: jnp.tanh(x / 50) - c, np.array([-0.999, 0.5, 2.0])), np.zeros(3))
    np.testing.assert_allclose(roots, [50 * np.arctanh(-0.999), 50 * np.arctanh(0.5), np.nan], rtol=1e-10)


def test_threefry_is_the_hash_of_jax():
    key = jax.random.key(2024, impl="threefry2x32")
    words = np.asarray(jax.random.key_data(key))[:, None]
    mine = threefry(tuple(words), (np.zeros(1, np.uint32), np.array([77], np.uint32)))
    np.testing.assert_array_equal(np.ravel(mine), jax.random.key_data(jax.random.fold_in(key, 77)))


def test_exponentials_are_exponential_and_agree_across_precisions():
    from scipy import stats

    draw = jax.jit(exponentials, static_argnums=(1, 2))
    double, single = (draw(jax.random.key(1), (200_000,), np.dtype(kind)) for kind in (np.float64, np.float32))
    assert stats.kstest(np.asarray(double), "expon").pvalue > 0.001
    np.testing.assert_allclose(single, double, rtol=1e-6)
