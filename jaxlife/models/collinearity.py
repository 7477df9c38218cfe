"""Columns of a design that repeat others."""

import numpy as np

from jaxlife.core.arrays import epsilon, is_concrete
from jaxlife.data.groups import Groups
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import fixed_in
from jaxlife.models.regression import Regression, coefficient_names, design_matrix, designs_of

_CLEAR = 1e-9  # a least eigenvalue of the correlations above this needs no closer look


def check_not_collinear(template: Distribution, groups: Groups) -> None:
    """Require that no free coefficient's column is a combination of those before it. Traced rows pass."""
    if not isinstance(template, Regression) or not is_concrete(groups):
        return
    known = fixed_in(template)
    checked = vars(groups).setdefault("_not_collinear", set())
    for name, design in designs_of(type(template)).items():
        names = coefficient_names(type(template), name)
        free = [i for i, one in enumerate(names) if one not in known]
        if not free or (name, *free) in checked:
            continue
        blocks = []
        for rows in filter(None, (groups.failures, groups.censored, groups.intervals)):
            matrix = np.asarray(design_matrix(type(template), name, rows))[: np.count_nonzero(rows.counts)]
            blocks.append(matrix if len(free) == len(names) else matrix[:, free])
        _check(blocks, [names[i] for i in free], design.has_intercept and free[0] == 0)
        checked.add((name, *free))


def _check(blocks: list[np.ndarray], names: list[str], has_intercept: bool) -> None:
    origin = next((block[0] for block in blocks if len(block)), 0) * (has_intercept * np.arange(len(names)) > 0)
    blocks, single = [block - np.asarray(origin, float) for block in blocks], epsilon(blocks[0]) > 1e-10
    gram = sum(block.T @ block for block in blocks)
    sizes = np.sqrt(np.diagonal(gram))
    if sizes.all() and np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] > (1e-4 if single else _CLEAR):
        return
    scaled = np.vstack([*blocks, np.zeros((len(names), len(names)))]) / np.where(sizes > 0, sizes, 1)
    upper = np.linalg.qr(scaled).R
    if not (repeats := np.abs(np.diagonal(upper)) < (3e-3 if single else 1e-7)).any():
        return
    last = int(np.argmax(repeats))
    weights = np.abs(np.linalg.solve(upper[:last, :last], upper[:last, last]))
    others = [name for name, weight in zip(names, weights, strict=False) if weight > 1e-6]
    what = f"is collinear with {' and '.join(map(repr, others))}" if others else "is the same in every row"
    raise ValueError(
        f"the column of {names[last]!r} {what}, so that coefficient cannot be estimated; take the term out of the "
        "formula, or fix the coefficient. If it is a power of a variable that is far from zero, centre the variable."
    )
