"""Models that write their own `log_likelihood`, for data that are any pytree of arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.tracing import abstract, watch
from jaxlife.core.arrays import Scalar, cast, is_concrete
from jaxlife.core.checks import as_numbers, require
from jaxlife.data.sample import Sample
from jaxlife.distributions.model import Model
from jaxlife.distributions.parameters import example_of, fixed_in
from jaxlife.distributions.starts import number_of_starts, own_starts
from jaxlife.models.space import ParameterSpace
from jaxlife.numerics.multistart import Starts
from jaxlife.numerics.points import Point, as_point
from jaxlife.schemes.scheme import Data

# Each coordinate of a guess is normal, with one of these standard deviations: the data's units are unknown.
_SPREADS = (0.5, 1.5, 4.0, 12.0)
_GUESSES, _RESTARTS = 256, 24


def as_data(data: Data, dtype: np.dtype) -> Data:
    """The data with each list of numbers and each column of a DataFrame as an array. Integers stay integers."""
    if isinstance(data, Sample):
        return data
    if hasattr(data, "columns"):
        data = {name: data[name] for name in data.columns}

    def convert(path: Any, leaf: Any) -> Any:
        array = np.asarray(leaf) if is_concrete(leaf) and not np.ma.is_masked(leaf) else leaf
        if getattr(array, "dtype", np.dtype(float)).kind in "iub" and not np.ma.is_masked(leaf):
            return array
        name = f"data{jax.tree_util.keystr(path)}"
        array = cast(as_numbers(name, leaf), dtype)
        if is_concrete(array):
            require(name, array, ~np.isnan(array), "free of missing values", "fill them in, or remove their rows")
        return array

    def is_numbers(part: Any) -> bool:
        return isinstance(part, list) and all(np.isscalar(one) or is_numbers(one) for one in part)

    return jax.tree.map_with_path(convert, data, is_leaf=is_numbers)


def total(data: Data, model: Model) -> Scalar:
    """A model's `log_likelihood` may return one number, or the terms of the sum."""
    return jnp.sum(type(model).log_likelihood(model, data))


def refresh_likelihood(family: type[Model], data: Data, dtype: np.dtype) -> list[Any]:
    """Require a likelihood in JAX. Its digest is returned, and no compiled program keeps an earlier one."""
    example = example_of(family, dtype)
    try:
        jax.eval_shape(lambda *arguments: total(*arguments), *abstract((data, example)))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{family.__name__}.log_likelihood is compiled and differentiated, so it cannot branch on a value or pass "
            "one to numpy, math or scipy; write it with jax.numpy, and with jnp.where in place of if or of a mask."
        ) from error
    return watch([family.log_likelihood], example, data)


def starts_for(space: ParameterSpace, data: Data, dtype: np.dtype) -> Starts:
    """The model's `initial_values`, with what they leave out at the centre of its range; then the best guesses."""
    space, data = lax.stop_gradient((space, data))
    size = len(space.free)
    rng = np.random.default_rng(0)
    guesses = jnp.asarray(rng.normal(size=(_GUESSES, size)) * rng.choice(_SPREADS, (_GUESSES, 1)), dtype)
    values = jax.vmap(lambda guess: total(data, space.at(as_point(guess))))(guesses)
    order = jnp.argsort(jnp.where(jnp.isfinite(values), -values, np.inf))

    def guess(rank: int | Array) -> Point:
        return as_point(guesses[order[rank]])

    centre: Mapping[str, Any] = fixed_in(space.at(as_point(jnp.zeros(size, dtype))))
    given = own_starts(space.family, data, fixed_in(space.template), dtype)
    first = [space.point_of({**centre, **start}) for start in given]
    if not any(len(start) == len(centre) for start in given):
        first += map(guess, range(number_of_starts(size) - 1))
    restarts = min(_RESTARTS, space.family.formula_traits.restarts)
    return Starts(first, reserve=guess if restarts else None, restarts=restarts)
