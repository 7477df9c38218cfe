"""Immutable pytrees, and the line between concrete and traced values."""

import dataclasses
import re
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# A Python number, a NumPy array or a JAX array. Their union cannot be checked usefully.
Real = Any

_STRUCTURAL = re.compile(r"(<class ')?(typing\.|collections\.abc\.)?(int|bool|str|type|Callable)\b")


def static(**options: Any) -> Any:
    """A field that belongs to the structure of a pytree: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """A frozen dataclass that is a pytree. Subclassing is all the registration it needs.

    Fields annotated `int`, `bool`, `str` or `Callable` are structure, and all others are leaves.
    `__post_init__` runs when a user builds the object, and not when JAX rebuilds it.
    """

    _keyword_only: ClassVar[bool] = False
    _leaves: ClassVar[tuple[str, ...]] = ()
    _statics: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, kw_only=cls._keyword_only)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._statics = tuple(field.name for field in fields if cls._is_static(field))
        cls._leaves = tuple(field.name for field in fields if not cls._is_static(field))
        cls.__setattr__ = _refuse_assignment  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, cls._unflatten, _flatten)

    @classmethod
    def _is_static(cls, field: dataclasses.Field) -> bool:
        return field.metadata.get("static", False) or bool(_STRUCTURAL.match(str(field.type)))

    @classmethod
    def _unflatten(cls, statics: Any, leaves: Any) -> Self:
        node = object.__new__(cls)
        node.__dict__.update(zip(cls._statics + cls._leaves, (*statics, *leaves), strict=True))
        return node

    @classmethod
    def _build(cls, **fields: Any) -> Self:
        """Make an instance from all of its fields, without validation."""
        node = object.__new__(cls)
        node.__dict__.update({name: fields[name] for name in cls._statics + cls._leaves})
        return node

    def _replace(self, **changes: Any) -> Self:
        """Copy with some fields changed, without validation."""
        return self._build(**{**self.__dict__, **changes})

    def _set(self, **fields: Any) -> None:
        """Normalise fields while the object is being built."""
        self.__dict__.update(fields)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        shown = (f"{name}={_show(getattr(self, name))}" for name in names if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def _flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
    fields = node.__dict__
    return [fields[name] for name in node._leaves], tuple([fields[name] for name in node._statics])


def _flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
    leaves, statics = _flatten(node)
    return list(zip(map(jax.tree_util.GetAttrKey, node._leaves), leaves, strict=True)), statics


def _refuse_assignment(node: Any, name: str, value: Any) -> None:
    raise dataclasses.FrozenInstanceError(
        f"cannot set {name!r}: a {type(node).__name__} is immutable. Build a new one; in a subclass, "
        f"declare it as an annotated field, such as `{name}: float`, in place of writing __init__."
    )


def _show(value: Any) -> str:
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


_PLAIN = frozenset({np.ndarray, float, int, type(None)})  # checked first: a small fit is mostly such bookkeeping


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is being traced by `jit`, `vmap` or `grad`."""
    return _PLAIN.issuperset(map(type, trees)) or not any(
        type(leaf) not in _PLAIN and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)
    )


def default_dtype() -> np.dtype:
    """The widest float that JAX is set to use."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def float_dtype(*trees: Any) -> np.dtype:
    """The float type in which to compute: that of the arrays, which Python numbers do not widen."""
    if type(trees[0]) is np.ndarray and trees[0].dtype == np.float64:
        return default_dtype()
    sizes = {
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating) and not getattr(leaf, "weak_type", 0)
    }
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else default_dtype()


def cast(tree: T, dtype: Any) -> T:
    """Make every leaf an array of one type, so that `2`, `2.0` and an array share a compilation."""

    def convert(leaf: Any) -> Any:
        if type(leaf) not in _PLAIN and isinstance(leaf, jax.core.Tracer):
            return jax.lax.convert_element_type(leaf, dtype)
        return np.asarray(leaf, dtype)

    return convert(tree) if type(tree) is np.ndarray else jax.tree.map(convert, tree)


def select(condition: Real, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of scalars or equal shapes."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stored(x: Real, nonzero: Real) -> Real:
    """`x`, computed once. `nonzero` is any traced array of the same shape that holds no zero.

    XLA copies a chain of cheap operations into each of its consumers, at a price in both compilation and running,
    but it stores the result of a division. This divides by a 1 that it cannot see through.
    """
    return x / (nonzero != 0).astype(x.dtype)
