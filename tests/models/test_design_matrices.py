"""A formula means what its writer meant, or is refused."""

import jax
import numpy as np
import pytest
from numpy import log  # noqa: F401  (a name that is only imported does not replace the built-in one)
from numpy.testing import assert_allclose

import jaxlife as jl

X = np.array([1.0, 2.0, 4.0, 2.0])


def rates(model, **coefficients):
    settled = model.for_covariates(x=X)
    return settled(**{f"rate.{name}": value for name, value in coefficients.items()}).at(x=X).rate


def test_a_function_of_one_s_own_takes_the_place_of_a_built_in_one():
    def arrhenius(kelvins):
        return 1000 / (400 + kelvins)

    model = jl.regression(jl.Exponential, rate="0 + arrhenius(x) + log(x)")
    assert_allclose(rates(model, **{"arrhenius(x)": 1.0, "log(x)": 1.0}), np.exp(arrhenius(X)) * X)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("x + x**2", r"I\(x\*\*2\)"), ("log(x)^2", r"a power of log\(x\) alone"), ("I(x - x[0])", "other rows")],
)
def test_a_formula_that_would_mean_something_else_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        jl.regression(jl.Exponential, rate=formula).for_covariates(x=X)


def test_a_traced_design_is_the_concrete_one_and_does_not_grow_with_its_levels():
    def matrix_and_size(levels):
        level, z = np.arange(2.0 * levels) % levels, np.linspace(1, 2, 2 * levels)
        model = jl.regression(jl.Exponential, rate="0 + C(level):z").for_covariates(level=level, z=z)

        def matrix(covariates):
            return model._designs["rate"].matrix(covariates, np.dtype(float))

        covariates = {"level": np.append(level[:-1], 0.5), "z": z}  # the last level is unknown
        expected = np.vstack([np.eye(levels)[level[:-1].astype(int)] * z[:-1, None], np.full(levels, np.nan)])
        assert_allclose(jax.jit(matrix)(covariates), expected)
        return len(jax.make_jaxpr(matrix)(covariates).eqns)

    assert matrix_and_size(3) == matrix_and_size(40)
