"""Inference on censored lifetime data, and Monte Carlo studies of its estimators, in JAX."""

import importlib as _importlib
import typing as _typing

from jaxlife.float64 import turn_on_float64 as _turn_on_float64

if _typing.TYPE_CHECKING:
    from jaxlife import design as design
    from jaxlife import plots as plots
    from jaxlife.api import *  # noqa: F403

__version__ = "0.1.0"
_MODULES = ("design", "estimators", "losses", "metrics", "plots", "priors", "rules", "schemes", "targets")

_turn_on_float64()


def __getattr__(name: str) -> _typing.Any:
    # Names are loaded on first use, so that the command line can print its help without waiting for JAX.
    if name in _MODULES:
        return _importlib.import_module(f"jaxlife.{name}")
    if name == "__all__" or not name.startswith("_"):
        api = _importlib.import_module("jaxlife.api")
        globals().update({public: getattr(api, public) for public in api.__all__})
        globals()["__all__"] = sorted({*api.__all__, *_MODULES})
    if name not in globals():
        raise AttributeError(f"module 'jaxlife' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
