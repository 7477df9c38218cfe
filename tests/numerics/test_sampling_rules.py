import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxlife.backend.selection import weighted_quantiles
from jaxlife.numerics.gauss import gauss_rule
from jaxlife.numerics.lattice import COSETS, error_of_sum, lattice_coset
from jaxlife.numerics.transport import TriangularMap

rule = jax.jit(gauss_rule, static_argnums=2)


def lattice(count, dimension, seed=0):
    def coset(index):
        return lattice_coset(count, dimension, jax.random.key(seed), jnp.int32(0), index, np.dtype("float64"))

    return jnp.concatenate(jax.vmap(coset)(jnp.arange(COSETS, dtype=np.int32)), axis=1)


def test_the_gauss_rule_of_a_longer_gauss_rule_is_the_shorter_one():
    np.testing.assert_allclose(
        rule(*np.polynomial.legendre.leggauss(40), 10), np.polynomial.legendre.leggauss(10), atol=1e-10
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-2)])
@pytest.mark.parametrize("present", [0, 1, 3, 10, 11, 40])
def test_a_gauss_rule_sums_a_smooth_function_of_any_number_of_points(present, dtype, tolerance):
    weights = (np.arange(40) < present).astype(dtype)
    for x in np.log(np.random.default_rng(0).exponential(size=(20, 40))).astype(dtype):
        points, shares = map(np.asarray, rule(x, weights, 10))
        assert (shares >= 0).all() and x.min() - 1e-5 <= points.min() and points.max() <= x.max() + 1e-5
        np.testing.assert_allclose(shares @ np.exp(points), weights @ np.exp(x), atol=tolerance)


def test_a_lattice_has_a_point_in_each_interval_of_each_axis():
    cells = np.sort(np.floor(np.asarray(lattice(4096, 5)) * 4096), axis=1)
    np.testing.assert_array_equal(cells, np.tile(np.arange(4096), (5, 1)))


def test_the_cosets_bound_the_error_of_a_lattice():
    terms = [jnp.prod(6 * cube * (1 - cube), axis=0) / 4096 for cube in (lattice(4096, 4, seed) for seed in range(10))]
    error = np.sqrt(np.mean([(one.sum() - 1) ** 2 for one in terms]))
    assert error < 2e-4 and error < np.mean([error_of_sum(one) for one in terms]) < 1e-2


def test_a_fitted_map_follows_a_curved_ridge():
    def log_density(x, y):
        return stats.norm.logpdf(x, 0, 2) + stats.norm.logpdf(y, x**2 / 4, 0.3)

    rng = np.random.default_rng(0)
    x = rng.normal(0, 2, 4000)
    points, shares = (x, rng.normal(x**2 / 4, 0.3)), np.full(4000, 1 / 4000)
    straight = TriangularMap.linear(np.mean(points, axis=1), jnp.cov(np.array(points)))
    sizes = []
    for transport in (straight, TriangularMap.fitted(points, shares)):
        pushed = transport.push(lattice(1 << 15, 2), 1.5)
        weights = np.exp(log_density(*map(np.asarray, pushed.points)) - pushed.log_density)
        sizes.append(weights.mean() ** 2 / np.mean(weights**2))
    np.testing.assert_allclose(weights.mean(), 1, atol=2e-3)
    assert sizes[1] > 0.6 > 3 * sizes[0]


@pytest.mark.parametrize("values", [lambda z: z, lambda z: 1e6 + z, lambda z: np.exp(30 * z)])
def test_weighted_quantiles_are_those_of_numpy(values):
    rng, levels = np.random.default_rng(0), np.array([1e-3, 0.025, 0.5, 0.975])
    x, weights = values(rng.normal(size=1000)), rng.exponential(size=1000)
    wanted = np.quantile(x, levels, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(weighted_quantiles(x, weights, jnp.asarray(levels)), wanted)
