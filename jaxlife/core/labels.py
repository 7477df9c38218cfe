"""A column of categories that compiled code can hold."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import Values, is_concrete
from jaxlife.core.tree import Node, static

UNKNOWN = -1


class Labels(Node):
    """For each row, the position of its label among the `levels`, or UNKNOWN. It compares with a label by `==`."""

    codes: Any  # floats, like every other column
    levels: tuple[Any, ...] = static()

    def __eq__(self, label: object) -> Any:
        if isinstance(label, Labels):
            return self.positions(self.levels) == label.positions(self.levels)
        return self.codes == (self.levels.index(label) if label in self.levels else UNKNOWN - 1)

    def __ne__(self, label: object) -> Any:
        return ~(self == label)

    __hash__ = object.__hash__

    def positions(self, levels: Sequence[Any]) -> Values:
        """Each row's position among other levels, and UNKNOWN if it has none."""
        xp: Any = np if is_concrete(self) else jnp
        table = [levels.index(level) if level in levels else UNKNOWN for level in self.levels]
        return xp.asarray([*table, UNKNOWN], self.codes.dtype)[self.codes.astype(np.int32)]

    def decoded(self) -> np.ndarray:
        """The labels themselves, with None where there is none."""
        table = np.empty(len(self.levels) + 1, object)
        table[:-1] = self.levels
        return table[np.asarray(self.codes).astype(int)]

    def present(self, rows: Any = ...) -> list[Any]:
        """The levels that occur in some concrete rows."""
        seen = np.bincount(np.asarray(self.codes)[rows].astype(int).ravel() + 1, minlength=len(self.levels) + 1)
        return [level for level, count in zip(self.levels, seen[1:], strict=True) if count]
