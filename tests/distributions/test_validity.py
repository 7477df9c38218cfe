"""The part of its parameters' ranges in which a formula holds, against the conditions that algebra gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlife as jl
from jaxlife.core.tree import build
from jaxlife.distributions.validity import holds_everywhere, is_valid


class Transmuted(jl.Distribution):  # a distribution for lam up to 1
    lam: float
    shape: float
    scale: float

    def cdf(self, x):
        G = 1 - jnp.exp(-((x / self.scale) ** self.shape))
        return (1 + self.lam) * G - self.lam * G**2


class QuadraticHazard(jl.Distribution):  # for b up to 2 sqrt(a c)
    a: float
    b: float
    c: float

    def hazard(self, x):
        return self.a - self.b * x + self.c * x**2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_transmuted_family_holds_up_to_one_in_any_unit(dtype):
    lam, shape, scale = np.meshgrid([1e-3, 0.5, 1.0, 1.1, 3.0, 50.0], [0.3, 1.0, 4.0, 30.0], [1e-6, 1.0, 3e5])
    dist = build(Transmuted, lam=lam.astype(dtype), shape=shape.astype(dtype), scale=scale.astype(dtype))
    np.testing.assert_array_equal(jax.jit(is_valid)(dist), lam <= 1)


def test_a_quadratic_hazard_holds_while_it_has_no_root():
    b = np.array([0.1, 1.0, 1.99, 2.1, 3.0, 30.0])
    np.testing.assert_array_equal(jax.jit(is_valid)(build(QuadraticHazard, a=1.0, b=b, c=1.0)), b <= 2)


def test_a_composed_family_holds_where_its_parts_do():
    assert holds_everywhere(jl.cured(jl.Weibull)) and not holds_everywhere(jl.cured(Transmuted))
    dist = jl.cured(Transmuted)(lam=np.array([0.5, 1.5]), shape=2.0, scale=1.0, cure_fraction=0.5)
    np.testing.assert_array_equal(jax.jit(is_valid)(dist), [True, False])


def test_no_member_of_a_batch_is_drawn_where_its_formula_does_not_hold():
    with pytest.raises(ValueError, match=r"does not hold for Transmuted\(lam=1.5"):
        Transmuted(lam=np.array([0.5, 1.5]), shape=2.0, scale=1.0).sample(jax.random.key(0))
