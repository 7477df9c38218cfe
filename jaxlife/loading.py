"""Opening what `save` wrote."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from jaxlife.distributions.composition import recipe_of
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import held_families
from jaxlife.inference.fit import fit_of
from jaxlife.inference.stored_fits import read_fit
from jaxlife.simulation.result import Result
from jaxlife.simulation.stored_results import read_cells, read_run
from jaxlife.storage.files import Inconsistent, Reader


def load(path: str | os.PathLike[str], *own: object) -> Any:
    """Open a file from `fit.save` or `result.save`, of this or any earlier version of jaxlife. It runs no code from it.

    Args:
        path: the file.
        own: whatever of your own the file names: families, models, schemes and distances, or lists of them. A result
            opens without them, and needs them only for `sample` and `save`.

    Returns:
        the `Fit` or the `Result`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jl.mle(jl.Exponential, [1.0, 3.0]).save(pathlib.Path(folder, "fit.npz"))
    ...     round(float(jl.load(pathlib.Path(folder, "fit.npz")).params["rate"]), 9)
    0.5
    """
    reader = Reader(path, _flattened(own))
    try:
        if reader.header["kind"] == "fit":
            return fit_of(*read_fit(reader))
        return Result(read_cells(reader), *read_run(reader))
    except (Inconsistent, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise reader.damaged(error) from error


def _flattened(things: Iterable[Any]) -> Iterable[Any]:
    for thing in things:
        if isinstance(thing, list | tuple | set | Mapping):
            yield from _flattened(thing.values() if isinstance(thing, Mapping) else thing)
        else:
            yield from _classes_within(thing if isinstance(thing, type) else type(thing))
            yield thing


def _classes_within(family: type) -> Iterable[type]:
    """The generators and the families that a composed family is made of."""
    if issubclass(family, Distribution) and recipe_of(family):
        yield family.__base__  # type: ignore[misc]
        for part in held_families(family).values():
            yield from _classes_within(part)
            yield part
