import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlife.design.removal_search import Problem, minimise, whole_removals


def test_an_interior_minimum_is_found_beside_a_shallow_one_at_a_corner():
    best = np.array([9, 0, 14, 5, 11, 1])

    def value(removals):
        return 1 + jnp.minimum(((removals - best) ** 2).sum(), 20 + (removals[:-1] ** 2).sum())

    assert minimise(Problem(value, Partial(lambda removals, _: value(removals)), np.dtype(float)), 40, 6) == tuple(best)


def test_equal_plans_give_type_ii():
    assert minimise(
        Problem(lambda removals: 1.0, Partial(lambda removals, _: removals.sum()), np.dtype(float)), 4, 3
    ) == (
        0,
        0,
        4,
    )


def test_there_may_be_only_one_plan():
    problem = Problem(None, None, np.dtype(float))
    assert minimise(problem, 0, 3) == (0, 0, 0)
    assert minimise(problem, 7, 1) == (7,)


def test_rounding_keeps_the_total():
    assert whole_removals(np.ones(5), 2) == (0, 1, 0, 1, 0)
