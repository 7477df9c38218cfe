"""The parts of a study as plain JSON values, which a checkpoint compares and never builds anything from.

The schema holds only names that are promised to stay: those of public classes and of their arguments, and its own
words for the targets that users give as a name or as a function.
"""

import dataclasses
import json

import numpy as np

from jaxlife.core.tree import Node
from jaxlife.distributions.distribution import Distribution
from jaxlife.storage.schema import Json
from jaxlife.targets import Function, Parameter

_FUNCTION = "function"  # code is not stored; its fingerprint tells that it has changed


def describe(thing: object) -> Json:
    """A part of a study in the schema of the current version."""
    if isinstance(thing, Parameter):
        return {"kind": "parameter", "arguments": {"name": thing.name}}
    if isinstance(thing, Function):
        return _FUNCTION
    if isinstance(thing, Node):
        fields = [f for f in dataclasses.fields(thing) if f.init or f.name[0] != "_"]  # type: ignore[arg-type]
        # A distribution counts by the names of its parameters, however it holds its parts.
        values = thing.params if isinstance(thing, Distribution) else {f.name: getattr(thing, f.name) for f in fields}
        arguments = {name: describe(value) for name, value in values.items()}
        optional = (field for field in fields if field.default is not dataclasses.MISSING and field.name in arguments)
        defaults = [field.name for field in optional if describe(field.default) == arguments[field.name]]
        return {"kind": type(thing).__name__, "arguments": arguments, "defaults": defaults}
    if isinstance(thing, dict):
        return [[str(key), describe(thing[key])] for key in (sorted(thing) if type(thing) is dict else thing)]
    if isinstance(thing, list | tuple):
        return [describe(item) for item in thing]
    if callable(thing):
        return _FUNCTION
    return thing if thing is None or isinstance(thing, str) else np.asarray(thing, float).tolist()


def agree(stored: Json, current: Json) -> bool:
    """Whether two descriptions are of one thing. An argument added since may be missing, if it is at its default."""
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(agree, stored, current))
    if isinstance(stored, dict) and isinstance(current, dict):
        old, new = stored["arguments"], current["arguments"]
        same_names = old.keys() <= new.keys() <= {*old, *current.get("defaults", ())}
        return stored["kind"] == current["kind"] and same_names and all(agree(old[name], new[name]) for name in old)
    return json.dumps(stored) == json.dumps(current)  # as text, so that NaN equals itself


def from_version_1(study: Json) -> Json:
    """Migrate a study from version 1, which stored the names of classes and fields as the code had them."""

    def migrate(thing: Json) -> Json:
        if isinstance(thing, list):
            return [migrate(item) for item in thing]
        if not isinstance(thing, dict):
            return thing
        kind = thing["class"]
        arguments = {name: value for name, value in thing.items() if name != "class"}
        if kind == "Function" and arguments.keys() == {"function", "traced"}:
            return _FUNCTION
        if kind in ("Parameter", "RemovalProbability") and arguments.keys() == {"name"}:
            return {"kind": "parameter", "arguments": arguments}
        return {"kind": kind, "arguments": {name: migrate(value) for name, value in arguments.items()}}

    return {part: migrate(value) for part, value in study.items() if part != "class"}
