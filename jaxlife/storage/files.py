"""A saved file: its header, its arrays, and the user's classes that it names."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlife.numerics.archives import read_archive, write_archive

FORMAT, VERSION = "jaxlife results", 1


class NotGiven(ValueError):
    """The file names code of the user's, which was not passed to `load`."""


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file, got {path!r}.")
    return Path(path).expanduser().resolve()


class Writer:
    """It gathers arrays, and gives the references by which the header names them."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, values: Any) -> dict[str, str] | None:
        if values is None:
            return None
        if (array := np.asarray(jax.device_get(values))).dtype.kind not in "biuf":
            raise ValueError(f"{values!r} cannot be saved, since it is neither text nor numbers.")
        self._arrays[name := f"a{len(self._arrays)}"] = array
        return {"array": name}

    def label(self, value: Any) -> Any:
        """Text, a number, or a list or tuple of them, so that it comes back as it was."""
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": list(map(self.label, value))}
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not np.isfinite(value):  # JSON has no such number
            return {"float": str(value)}
        return value if value is None or isinstance(value, str | int | float) else self.array(value)

    def save(self, path: Any, kind: str, content: Mapping[str, Any]) -> None:
        path = _as_path(path)
        try:
            write_archive(path, {"format": FORMAT, "version": VERSION, "kind": kind, **content}, self._arrays)
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}; any earlier file there is unchanged.") from None


class Reader:
    """Names in the file are only ever looked up, among jaxlife's public classes and the `given` ones."""

    def __init__(self, path: Any, given: Iterable[Any]) -> None:
        self.path, self._given = _as_path(path), {name_of(thing): thing for thing in given}
        try:
            self.header, self._arrays = read_archive(self.path)
            kind, version = self.header["format"], self.header["version"]
        except OSError as error:
            raise ValueError(f"cannot read {self.path}: {error.strerror}.") from None
        except Exception as error:  # a damaged archive fails in many ways, and all mean the same
            raise self.damaged(error) from None
        if kind == "jaxlife checkpoint":
            raise ValueError(f"{self.path} is a checkpoint; repeat the call that made it, and save what that returns.")
        if kind != FORMAT:
            raise ValueError(f"{self.path} was not saved by jaxlife.")
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"{self.path} has format version {version}, and this jaxlife reads up to {VERSION}; upgrade it."
            )

    def damaged(self, error: Exception) -> ValueError:
        return ValueError(f"{self.path} is damaged, or was not saved by jaxlife ({type(error).__name__}: {error}).")

    def array(self, reference: Any) -> Any:
        return None if reference is None else self._arrays[reference["array"]][()]

    def label(self, stored: Any) -> Any:
        if not isinstance(stored, dict):
            return stored
        if "array" in stored:
            return self.array(stored)
        ((kind, content),) = stored.items()
        return float(content) if kind == "float" else {"tuple": tuple, "list": list}[kind](map(self.label, content))

    def has(self, name: str) -> bool:
        return name in self._given

    def given(self, name: str, what: str) -> Any:
        if name not in self._given:
            raise NotGiven(
                f"{self.path} needs your {what} {name!r}, since no code is stored; pass it after the path in jl.load."
            )
        return self._given[name]


def name_of(thing: Any) -> str:
    """Of a class or a function, or else of an instance's class."""
    return getattr(thing, "__name__", None) or type(thing).__name__
