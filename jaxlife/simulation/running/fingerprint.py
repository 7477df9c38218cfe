"""Hashes of a user's code and of every value that it refers to, by which a checkpoint notices an edit.

The code is read, and neither run nor traced. A library's functions and classes count by name only, so the hashes are
the same under any release of jaxlife or JAX, and on any device.
"""

import argparse
import contextlib
import dataclasses
import functools
import hashlib
import importlib
import inspect
import numbers
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace

import jax
import numpy as np

from jaxlife.core.tree import Node
from jaxlife.distributions.composition import recipe_of
from jaxlife.distributions.distribution import Distribution
from jaxlife.distributions.parameters import declarations
from jaxlife.simulation.running.bytecode import Instruction, instructions
from jaxlife.simulation.study import Study

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_LIBRARIES = {"jaxlife", "jax", "jaxlib", "numpy", "scipy"}  # wherever they are installed
_DROPPED_BITS = 12  # of 52. A constant that a library computes may change in its last digits between releases
_FOR_DISPLAY = {"__repr__", "__str__", "__annotate_func__"}
_REFLECTION = {"getattr", "vars", "asdict", "astuple", "attrgetter", "__dict__"}
_INDEXING = "operator", "[]"  # from Python 3.12, a slice has an instruction of its own
_WRITE_ONLY = {"append", "extend"}  # a list that is only added to is a log, and changes no result
_WRAPPED = ("__wrapped__", "func", "args", "keywords", "fun", "jvp", "fwd", "bwd", "pyfunc", "fget", "function")

Fingerprints = dict[str, str | list[dict[str, str]]]


def fingerprints(studies: Sequence[Study]) -> Fingerprints:
    """For each part of each study that has a user's code, a hash of its `bytecode`, and one of its `contents`.

    The second leaves out the order of the instructions, which changes with the version of `python`.
    """
    parts = list(map(_parts, studies))
    bytecode, contents = (_Hasher(ordered).of_parts(parts) for ordered in (True, False))
    return {"python": _PYTHON, "bytecode": bytecode, "contents": contents}


def changed_parts(stored: Fingerprints, current: Fingerprints) -> list[str]:
    """The names of the parts whose code differs."""
    form, changed = "bytecode" if stored["python"] == current["python"] else "contents", list[str]()
    for old, new in zip(stored[form], current[form], strict=True):
        assert isinstance(old, dict) and isinstance(new, dict)
        changed += [name for name in old | new if old.get(name) != new.get(name)]
    return list(dict.fromkeys(changed))


def _parts(study: Study) -> dict[str, object]:
    groups = {"estimator": study.estimators, "target": study.targets, "loss": study.losses, "metric": study.metrics}
    labelled = {f"the {kind} {label!r}": part for kind, group in groups.items() for label, part in group.items()}
    return {"the truth": study.truth, "the model": study.model, "the scheme": study.scheme, **labelled}


def _package(module: str | None) -> str:
    return (module or "__main__").partition(".")[0]


@functools.cache
def _is_installed(package: str) -> bool:
    if (file := getattr(sys.modules.get(package), "__file__", None)) is None:
        return package in sys.stdlib_module_names
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return package != "__main__" and (in_packages or Path(file).is_relative_to(sysconfig.get_path("stdlib")))


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _of_numbers(array: np.ndarray) -> str:
    if np.iscomplexobj(array):
        return _hash(_of_numbers(array.real), _of_numbers(array.imag))
    floats = np.where(np.isnan(array), np.nan, array.astype("<f8")).astype("<f8")
    rounded = (floats.reshape(-1).view("<u8") + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
    return _hash(array.shape, hashlib.sha256(rounded.tobytes()).hexdigest())


def _leaves(thing: object) -> Iterator[tuple[str, object]]:
    """Those of a pytree, such as a network's weights, which JAX reaches without their names."""
    if not jax.tree_util.all_leaves([thing]):
        yield "leaves", jax.tree.leaves(thing)


class _Hasher:
    """Of a class, a module or an object, only the attributes that some of the code names are hashed."""

    def __init__(self, ordered: bool) -> None:
        self._ordered, self._attributes, self._strings = ordered, {"support"}, set[str]()
        self._extensions: set[str] = set()  # packages that subclass jaxlife are the user's, even if they are installed
        self._known: dict[int, tuple[object, str]] = {}  # by id; holding the value keeps its id from being reused

    def of_parts(self, studies: list[dict[str, object]]) -> list[dict[str, str]]:
        while True:  # each pass may find code that names further attributes
            self._known, before = {}, (len(self._attributes), len(self._strings), len(self._extensions))
            found = [{name: self._of_own_code(part) for name, part in study.items()} for study in studies]
            if before == (len(self._attributes), len(self._strings), len(self._extensions)):
                return [{name: _hash(*code) for name, code in study.items() if code} for study in found]

    def _is_own(self, thing: object) -> bool:
        module = thing.__name__ if isinstance(thing, ModuleType) else type(thing).__module__
        if isinstance(thing, type | FunctionType):  # a decorator may have copied another function's `__module__`
            module = thing.__module__ if isinstance(thing, type) else thing.__globals__.get("__name__", "")
        if (package := _package(module)) in _LIBRARIES:
            return False
        if isinstance(thing, type) and issubclass(thing, Node):
            self._extensions.add(package)
        return package in self._extensions or not _is_installed(package)

    def _is_named(self, attribute: str) -> bool:
        by_reflection = not attribute.startswith("_") and not _REFLECTION.isdisjoint(self._attributes)
        return by_reflection or attribute in self._attributes or attribute in self._strings

    def _of_own_code(self, thing: object) -> list[str]:
        """The user's classes and functions in a part of a study, whose other values the checkpoint's header has."""
        if isinstance(thing, Node):
            inner = [type(thing), *(getattr(thing, field.name) for field in dataclasses.fields(thing))]  # type: ignore[arg-type]
        elif isinstance(thing, Mapping | list | tuple):
            inner = [type(thing), *(thing.values() if isinstance(thing, Mapping) else thing)]
        elif isinstance(thing, type) and not self._is_own(thing):
            inner = list(recipe.arguments) if (recipe := recipe_of(thing)) else []
        else:
            return [self.of(thing)] if callable(thing) else []
        return sorted({code for part in inner for code in self._of_own_code(part)})

    def of(self, value: object) -> str:
        if value is None or isinstance(value, str | bytes | range | slice):
            return repr(value)
        if isinstance(value, numbers.Integral) and abs(int(value)) > 1 << 32:  # a seed, whose every digit counts
            return hex(int(value))
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            self._known[id(value)] = value, self._of_value(value)
        return self._known[id(value)][1]

    def _of_value(self, value: object) -> str:
        if isinstance(value, jax.core.Tracer):
            return "traced"
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return self.of(jax.random.key_data(value))
        if isinstance(value, numbers.Number):
            return _of_numbers(np.asarray(value, complex if isinstance(value, complex) else float))
        if hasattr(type(value), "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return self.of(array.astype(str).tolist()) if array.dtype.kind in "OUSMm" else _of_numbers(array)
        if isinstance(value, type | ModuleType):
            return self._of_class(value) if isinstance(value, type) else self._of_module(value)
        if isinstance(value, FunctionType) and self._is_own(value):
            return self._of_function(value)
        if isinstance(value, MethodType):
            return _hash(self.of(value.__func__), self.of(value.__self__))
        kind = [self.of(type(value))] if self._is_own(value) else []
        if isinstance(value, Mapping):
            return _hash(*kind, sorted((self.of(key), self.of(item)) for key, item in value.items()))
        if isinstance(value, set | frozenset):
            return _hash(*kind, sorted(map(self.of, value)))
        if isinstance(value, Sequence):
            return _hash(*kind, list(map(self.of, value)))
        return _hash(*kind, sorted((name, self.of(part)) for name, part in self._state(value)))

    def _state(self, thing: object) -> Iterator[tuple[str, object]]:
        attributes = getattr(thing, "__dict__", {})
        if isinstance(thing, Distribution) and recipe_of(type(thing)):  # by flat names, however it holds its parts
            yield from (("class", type(thing)), *thing.params.items())
        elif isinstance(thing, Node):  # a later release may add an argument, which is then at its default
            yield "class", type(thing)
            for field in dataclasses.fields(thing):  # type: ignore[arg-type]
                is_visible = field.name[0] != "_" or self._is_own(thing) or self._is_named(field.name[1:])
                if is_visible and self.of(value := getattr(thing, field.name)) != self.of(field.default):
                    yield field.name, value
        elif self._is_own(thing) or isinstance(thing, SimpleNamespace | argparse.Namespace):
            slots = [name for name, _ in inspect.getmembers(type(thing), inspect.ismemberdescriptor)]
            names = [name for name in (*attributes, *slots) if self._is_named(name) or name == "_value_"]
            yield from ((name, getattr(thing, name, None)) for name in names)
            yield from _leaves(thing)
        elif any(self._is_own(function) for function in self._wrapped_functions(thing)):
            yield from self._of_wrapper(thing)
        elif hasattr(thing, "__name__"):  # a library's function, perhaps bound to a dict or an array
            yield "name", thing.__name__
            if not isinstance(owner := getattr(thing, "__self__", None), ModuleType):
                yield "self", owner
        else:
            yield "class", type(thing)
            public = {name: part for name, part in attributes.items() if not name.startswith("_")}
            yield from ((name, part) for name, part in public.items() if self._is_data(part))
            yield from self._of_wrapper(thing)
            yield from _leaves(thing)

    def _is_data(self, value: object) -> bool:
        """Whether an attribute of a library's object is what a user gave it, and not the library's machinery."""
        if isinstance(value, dict | list | tuple):
            return all(map(self._is_data, value.values() if isinstance(value, dict) else value))
        return isinstance(value, numbers.Number | np.ndarray | jax.Array) or self._is_own(value)

    def _of_wrapper(self, thing: object) -> Iterator[tuple[str, object]]:
        """What a partial function, a decorator or a transformation of JAX's holds, under no name of the library's."""
        names = [name for name in _WRAPPED if inspect.getattr_static(thing, name, None) is not None]
        held = [part for name in names if (part := getattr(thing, name, None)) is not None]
        if len(held) == 1 and not self._is_own(held[0]) and hasattr(held[0], "__wrapped__"):
            yield from self._of_wrapper(held[0])  # the number of a library's layers may change between releases
        else:
            yield from (("holds", part) for part in held)

    def _wrapped_functions(self, thing: object) -> Iterator[object]:
        for _, part in self._of_wrapper(thing):
            yield part
            if callable(part) and not self._is_own(part):
                yield from self._wrapped_functions(part)

    def _of_module(self, module: ModuleType) -> str:
        if not self._is_own(module):
            return module.__name__
        named = {name: part for name, part in vars(module).items() if self._is_named(name)}
        return _hash(sorted((name, self.of(part)) for name, part in named.items()))

    def _of_class(self, cls: type) -> str:
        if not self._is_own(cls):
            return _hash(cls.__name__, self._of_own_code(cls))
        ranges = [(one.low, one.high) for one in declarations(cls).values()] if issubclass(cls, Distribution) else []
        members = sorted((name, self.of(member)) for name, member in self._members(cls))
        return _hash(list(map(self.of, cls.__bases__)), self.of(ranges), members)

    def _members(self, cls: type) -> Iterator[tuple[str, object]]:
        """Those that its author wrote, and that a library or the user's code may use."""
        fields = {field.name for field in dataclasses.fields(cls)} if issubclass(cls, Node) else ()  # type: ignore[arg-type]
        hooks = {name for base in cls.__mro__ if not self._is_own(base) for name in vars(base)}
        for name, member in list(vars(cls).items()):
            functions = [one for one in (member, *self._wrapped_functions(member)) if self._is_own(one)]
            if functions and isinstance(function := functions[0], FunctionType):
                is_generated = function.__code__.co_qualname.startswith("__create_fn__")  # by `dataclass`
                is_called = name in hooks or name.startswith("__") or self._is_named(name)
                if is_called and not is_generated and name not in _FOR_DISPLAY:
                    # jaxlife wraps a family's formulas, and a later release may do so in another way.
                    yield name, function if isinstance(member, FunctionType) else member
            elif name in hooks and name != "support":  # a library may have put it there
                if functions or type(member) in (int, float):
                    yield name, member
            elif self._is_named(name) and not (
                name in fields or name[:2] == "__" or inspect.ismemberdescriptor(member)
            ):
                yield name, member

    def _of_function(self, function: FunctionType) -> str:
        closure = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the variable has no value yet
                closure[name] = cell.cell_contents
        steps = list(self._steps(function.__code__, function, closure, {}))
        if not self._ordered:
            steps = sorted({step for step in steps if step[0] in ("value", "attribute", "operator")} - {_INDEXING})
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        attributes = {name: value for name, value in vars(function).items() if self._is_named(name)}
        return _hash(steps, self.of(defaults), self.of(attributes))

    def _steps(
        self, code: CodeType, function: FunctionType, closure: Mapping[str, object], variables: dict[str, int]
    ) -> Iterator[tuple[str, str]]:
        """The instructions, with values in place of the names of globals, and numbers in place of local names."""
        for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]:
            number = variables.setdefault(name, len(variables))
            yield "argument", name if name in self._strings else str(number)  # a call may give it by keyword
        listed = instructions(code)
        for index, (operation, argument) in enumerate(listed):
            name, following = str(argument), [one for one in listed[index + 1 : index + 5] if one.operation != "LOAD"]
            if operation == "constant" and isinstance(argument, CodeType):
                yield from self._steps(argument, function, closure, variables)
            elif operation == "constant":
                parts = argument if isinstance(argument, tuple) else [argument]
                self._strings.update(part for part in parts if isinstance(part, str))
                # Whether None is loaded, or is part of an instruction, depends on the version of Python.
                yield "value" if argument is not None else "none", self.of(argument)
            elif operation == "variable" and name in closure and name != "__class__":  # 3.12 loads it for super()
                yield "value", self.of(_part_in_use(closure[name], following))
            elif operation == "variable":
                yield operation, str(variables.setdefault(name, len(variables)))
            elif operation == "global" and name in function.__globals__:
                yield "value", self.of(_part_in_use(function.__globals__[name], following))
            elif operation == "import":
                yield "value", self._of_import(name, function.__globals__.get("__package__"))
            elif operation in ("global", "attribute"):
                self._attributes.add(name)
                yield "attribute", name
            elif operation != "LOAD":
                yield operation, name

    def _of_import(self, name: str, package: str | None) -> str:
        """The submitting process of a cluster has not run the function, and may not have imported the module."""
        if _package(name) in _LIBRARIES:
            return name
        try:
            module = importlib.import_module(name, package)
        except ImportError:
            return name
        return self.of(module)


def _part_in_use(value: object, following: Sequence[Instruction]) -> object:
    """Of `settings["cap"]`, only that entry: another may be the number of replications, which is free to change."""
    match following:
        case [("constant", str() as key), ("operator", "[]"), *_] if isinstance(value, Mapping) and key in value:
            return value[key]
        case [("attribute", "get"), ("constant", str() as key), ("CALL", 1), *_] if (
            type(value) is dict and key in value
        ):
            return value[key]
        case [("attribute", "environ" | "getenv"), *rest] if value is os:
            return [os.getenv(key) for operation, key in rest[:2] if operation == "constant" and isinstance(key, str)]
        case [("attribute", "argv"), ("constant", int() as index), *_] if value is sys:
            return sys.argv[index : index + 1]
        case [("attribute", method), *_] if isinstance(value, list) and method in _WRITE_ONLY:
            return None
    return value
