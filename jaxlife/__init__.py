"""Inference on censored lifetime data, and Monte Carlo studies of its estimators, in JAX."""

import importlib as _importlib
import typing as _typing

from jaxlife.float64 import turn_on_float64 as _turn_on_float64
from jaxlife.interpreter import without_collection as _without_collection

if _typing.TYPE_CHECKING:
    from jaxlife import design as design
    from jaxlife import estimators as estimators
    from jaxlife import losses as losses
    from jaxlife import metrics as metrics
    from jaxlife import plots as plots
    from jaxlife import priors as priors
    from jaxlife import rules as rules
    from jaxlife import schemes as schemes
    from jaxlife import targets as targets
    from jaxlife.api.fits import *  # noqa: F403
    from jaxlife.api.studies import *  # noqa: F403

__version__ = "0.2.0"
_MODULES = ("design", "estimators", "losses", "metrics", "plots", "priors", "rules", "schemes", "targets")
_PARTS = ("jaxlife.api.fits", "jaxlife.api.studies")

_turn_on_float64()


def _import(name: str) -> _typing.Any:
    with _without_collection():
        return _importlib.import_module(name)


def _load(part: str) -> list[str]:
    module = _import(part)
    globals().update({public: getattr(module, public) for public in module.__all__})
    return module.__all__


def __getattr__(name: str) -> _typing.Any:
    # Names are loaded on first use, so that the command line can print its help without waiting for JAX.
    if name in _MODULES:
        return _import(f"jaxlife.{name}")
    if name == "__all__":
        globals()[name] = sorted({*_MODULES, *(public for part in _PARTS for public in _load(part))})
    for part in () if name.startswith("_") else _PARTS:
        if name in _load(part):
            break
    if name not in globals():
        raise AttributeError(f"module 'jaxlife' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
