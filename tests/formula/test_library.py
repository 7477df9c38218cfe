"""JAX's special functions are found in a formula's trace, however the installed version writes them."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import special

from jaxlife.core.arrays import working_precision
from jaxlife.formula.library import FUNCTIONS
from jaxlife.formula.replay import Replay


def replay(formula, dtype=np.float64):
    return Replay(formula, lambda a, b: (0.0, None), [(0.0, np.inf)] * 2, dtype, positive=True)


def operations(expression):
    return {expression.op}.union(*map(operations, expression.args))


# What a user may pass: parameters, Python's floats, NumPy's, and an integer beside a float.
ARGUMENTS = {
    1: [lambda a, b: [a], lambda a, b: [2 * a + b], lambda a, b: [2.5], lambda a, b: [np.float64(2.5)]],
    2: [lambda a, b: [a, b], lambda a, b: [a, a], lambda a, b: [2.5, b], lambda a, b: [2, b], lambda a, b: [2.5, 9.5]],
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_special_function_is_left_as_a_call_or_as_jax_s_approximation(name, dtype):
    function, count = FUNCTIONS[name]
    with working_precision(dtype):
        for given in ARGUMENTS[count]:
            found = replay(lambda x, a, b, given=given: x * function(*given(a, b)), dtype).result
            assert not operations(found) & {"call", "where", "array"}


def test_betaln_keeps_its_digits_beside_a_large_shape():
    formula, b = replay(lambda x, a, b: x * special.betaln(a, b)), np.array([0.5, 8.5, 30.0, 1e14])
    found = jax.jit(lambda b: formula.at(1.0, 0.0, [2.5, b]).value(formula.result))(b)
    with mp.workdps(60):
        np.testing.assert_allclose(found, [float(mp.log(mp.beta(2.5, one))) for one in b], rtol=1e-13)


def test_a_user_s_function_of_the_same_name_is_not_replaced():
    @jax.custom_jvp
    def xlogy(a, b):
        return a * jnp.log2(b)

    xlogy.defjvps(lambda da, _, a, b: da * jnp.log2(b), lambda db, _, a, b: db * a / b / np.log(2))
    formula = replay(lambda x, a, b: xlogy(a, b * x))
    assert jax.jit(lambda x: formula.at(x, jnp.log(x), [3.0, 2.0]).value(formula.result))(4.0) == pytest.approx(9)
