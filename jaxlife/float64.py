"""Turning on JAX's float64, without importing JAX and without touching the environment of child processes."""

import importlib.machinery
import os
import sys
from types import ModuleType
from typing import Any


def turn_on_float64() -> None:
    """Now, or as soon as JAX is imported; not at all if the environment says what it wants."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJaxLoads())


class _AfterJaxLoads:
    """An import hook that leaves the finding to the other finders, and removes itself when it has done its work."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name != "jax":
            return None
        others = (finder for finder in sys.meta_path if finder is not self and hasattr(finder, "find_spec"))
        spec: Any = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None:
            load = spec.loader.exec_module

            def load_then_configure(module: ModuleType) -> None:
                load(module)
                if module.__name__ == "jax" and self in sys.meta_path:
                    sys.meta_path.remove(self)
                    turn_on_float64()

            spec.loader.exec_module = load_then_configure
        return spec
