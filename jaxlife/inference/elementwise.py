"""Questions about a target that has several numbers, such as the reliabilities at a grid of times."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlife.core.arrays import is_concrete
from jaxlife.core.status import Answer, Status, warn, warn_if_failed
from jaxlife.distributions.distribution import Family
from jaxlife.targets import Target, element_of, shape_of


def for_each_element(question: Callable[[Target], Answer], target: Target, family: Family, dtype: np.dtype) -> Answer:
    """The answer for each number of the target, with the target's axes last. Each has its own status.

    Every number is treated exactly as it would be alone, by the same compiled program.
    """
    if not (shape := shape_of(target, family, dtype)):
        return question(target)
    if not (size := int(np.prod(shape))):
        raise ValueError(f"the target {target.name_in_messages()} is empty; give it at least one number.")

    def ask(position: Any) -> Answer:
        return question(element_of(target, position, size, family))

    values: Any
    statuses: Any
    positions = np.arange(size, dtype=np.int32)
    if is_concrete(first := ask(positions[0])):
        values, statuses = map(np.stack, zip(first, *map(ask, positions[1:]), strict=True))
    else:
        values, statuses = jax.vmap(ask)(positions)
    values = values.transpose(*range(1, values.ndim), 0)
    return Answer(values.reshape(*values.shape[:-1], *shape), statuses.reshape(shape))


def warn_of_failures(what: str, statuses: Any, advice: Callable[[Status], str] = lambda status: "") -> None:
    """One warning for each reason why some numbers of a target have no answer."""
    if not is_concrete(statuses):
        return
    statuses = np.asarray(statuses)
    for status in map(Status, np.unique(statuses[statuses != 0])):
        if not statuses.ndim:
            warn_if_failed(what, status, advice(status))
            continue
        places = np.argwhere(statuses == status.value)
        where = f"{len(places)} of its {statuses.size} points, first at {places[0].tolist()}"
        warn(f"{what} is NaN at {where}: {status.message}{advice(status)}.")
