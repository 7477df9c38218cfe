"""Immutable pytrees."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.core.arrays import is_concrete, stack
from jaxlife.core.control_codes import printable

N = TypeVar("N", bound="Node")
T = TypeVar("T")

_STRUCTURAL = re.compile(r"(<class ')?(typing\.|collections\.abc\.)?(int|bool|str|type|Callable)\b")


class _Epoch:
    """A part of every node's structure, and so of the key under which JAX keeps a program that takes one."""

    def __repr__(self) -> str:
        return "_"


_epoch = _Epoch()


def retire_programs() -> None:
    """Have every function of a node traced again."""
    global _epoch
    _epoch = _Epoch()


def until_retired(function: Callable[..., Any]) -> Callable[..., Any]:
    """`functools.cache`, for what is learnt from code that may change, as a compiled program is."""
    cached = functools.cache(lambda epoch, *arguments: function(*arguments))
    return functools.wraps(function)(lambda *arguments: cached(_epoch, *arguments))


def static(**options: Any) -> Any:
    """A field that belongs to the structure of a pytree: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """A frozen dataclass that is a pytree. Subclassing is all the registration it needs.

    Fields annotated `int`, `bool`, `str` or `Callable` are structure, and all others are leaves.
    `__post_init__` runs when a user builds the object, and not when JAX rebuilds it.

    The operations on nodes are functions, so that they take no name from a subclass's fields.
    """

    _named_numbers: ClassVar[bool] = False  # every field is a leaf, and is given by keyword
    _leaves: ClassVar[tuple[str, ...]] = ()
    _statics: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, kw_only=cls._named_numbers)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._statics = tuple(field.name for field in fields if not cls._named_numbers and _is_static(field))
        cls._leaves = tuple(field.name for field in fields if field.name not in cls._statics)
        cls.__setattr__ = _refuse_assignment  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, cls._unflatten, _flatten)

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> Self:
        node = object.__new__(cls)
        node.__dict__.update(zip(cls._statics + cls._leaves, (*structure[1:], *leaves), strict=True))
        return node

    @classmethod
    def _build(cls, values: Mapping[str, Any]) -> Self:
        node = object.__new__(cls)
        node.__dict__.update({name: values[name] for name in cls._statics + cls._leaves})
        return node

    def _replaced(self, changes: Mapping[str, Any]) -> Self:
        return self._build({**self.__dict__, **changes})

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        shown = (f"{name}={show(getattr(self, name))}" for name in names if not name.startswith("_"))
        return printable(f"{type(self).__name__}({', '.join(shown)})")


def _is_static(field: dataclasses.Field) -> bool:
    return field.metadata.get("static", False) or bool(_STRUCTURAL.match(str(field.type)))


def build(cls: type[N], /, **values: Any) -> N:
    """An instance from all the arguments of its constructor, without validation. Other names are ignored."""
    return cls._build(values)


def replace(node: N, /, **changes: Any) -> N:
    """A copy with some arguments of its constructor changed, without validation."""
    return node._replaced(changes)


def assign(node: Node, /, **fields: Any) -> None:
    """Set fields of a node that is being built."""
    node.__dict__.update(fields)


def nodes_in(tree: Any) -> Iterator[Node]:
    """Every node of a pytree, at any depth."""
    for node in jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Node)):
        if isinstance(node, Node):
            yield node
            yield from nodes_in(_flatten(node)[0])


def static_parts(structure: Any) -> tuple[Any, ...]:
    """A pytree's structure as a hashable value that outlasts `retire_programs`."""
    kind, data = structure.node_data() or (None, ())
    data = data[1:] if kind and issubclass(kind, Node) else tuple(data) if isinstance(data, list) else data
    return kind, data, *map(static_parts, structure.children())


def kind_of(tree: Any) -> Any:
    """What is equal for pytrees that differ only in their numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def map_alike(function: Callable[[Any, Any], T], nodes: Sequence[Any]) -> T:
    """`function(node, position)` for each node, stacked. Nodes of one structure share one trace, under `vmap`."""
    groups: dict[Any, list[int]] = {}
    for position, node in enumerate(nodes):
        groups.setdefault(kind_of(node), []).append(position)
    parts = [
        jax.vmap(function)(stack([nodes[i] for i in members]), jnp.asarray(members, np.int32))
        if len(members) > 1
        else stack([function(nodes[members[0]], members[0])])
        for members in groups.values()
    ]
    return gather_parts(parts, [*groups.values()])


def gather_parts(parts: Sequence[T], positions: Sequence[Sequence[int]]) -> T:
    """One stacked pytree from several, each of which holds the entries at some positions."""
    order = np.argsort(np.concatenate(positions)).astype(np.int32)
    joined = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
    return joined if np.all(np.diff(order) == 1) else jax.tree.map(lambda array: array[order], joined)


def _flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
    fields = node.__dict__
    return [fields[name] for name in node._leaves], (_epoch, *[fields[name] for name in node._statics])


def _flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
    leaves, structure = _flatten(node)
    return list(zip(map(jax.tree_util.GetAttrKey, node._leaves), leaves, strict=True)), structure


def _refuse_assignment(node: Any, name: str, value: Any) -> None:
    raise dataclasses.FrozenInstanceError(
        f"cannot set {name!r}: a {type(node).__name__} is immutable. Build a new one; in a subclass, "
        f"declare it as an annotated field, such as `{name}: float`, in place of writing __init__."
    )


def show(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and is_concrete(value) and value.size <= 50:
        return repr(value.tolist())
    return repr(value)


class Labelled(dict):
    """A dict that keeps its order through JAX, which sorts the keys of a plain one."""


jax.tree_util.register_pytree_with_keys(
    Labelled,
    lambda items: ([(jax.tree_util.DictKey(key), value) for key, value in items.items()], tuple(items)),
    lambda keys, values: Labelled(zip(keys, values, strict=True)),
)
