"""Traced programs kept on disk, so that a later process skips the tracing as JAX's cache lets it skip the compilation.

A program is filed under the names of its function and of its arguments' classes. That is sound only where all the code
is jaxlife's own, so the command line uses this, and the library does not.
"""

import contextlib
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

from jaxlife.numerics.arrays import default_dtype

MOST_BYTES = 32 << 20
_CHECKSUM = hashlib.sha256().digest_size


class TraceStore:
    """A folder that only its user can write. Whatever goes wrong with it, the function is traced as usual."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._loaded = folder, dict[str, Any]()
        sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
        settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
        self._code = hashlib.sha256(b"\0".join(sources)).digest(), jax.__version__, jaxlib.version.__version__, settings

    def find(self, function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
        """The compiled function for arguments like these, or None if its program cannot be stored."""
        leaves, structure = jax.tree.flatten(arguments)
        types = [repr(jax.typeof(leaf)) for leaf in leaves]
        name = function.__module__, function.__qualname__, str(structure), types, default_dtype(), jax.default_backend()
        if " at 0x" in repr(name):  # it holds an object that has no name
            return None
        key = hashlib.sha256(repr((self._code, np.__version__, name)).encode()).hexdigest()
        if key not in self._loaded:
            exported, outline = self._read(key) or self._write(key, function, leaves, structure)
            self._loaded[key] = jax.jit(exported.call, compiler_options=options), jax.tree.structure(outline)
        program, result = self._loaded[key]
        return lambda *given: result.unflatten(program(*jax.tree.leaves(given)))

    def _read(self, key: str) -> Any:
        with contextlib.suppress(Exception):
            content = (self._folder / key).read_bytes()
            if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
                with contextlib.suppress(OSError):
                    (self._folder / key).touch()
                program, outline = pickle.loads(content[_CHECKSUM:])
                return jax.export.deserialize(program), outline
        return None

    def _write(self, key: str, function: Callable[..., Any], leaves: list[Any], structure: Any) -> Any:
        outlines = []

        def flat(*values: Any) -> list[Any]:
            result = function(*structure.unflatten(values))
            outlines.append(jax.tree.map(lambda _: 0, result))
            return jax.tree.leaves(result)

        exported = jax.export.export(jax.jit(flat))(*leaves)
        with contextlib.suppress(Exception):
            program = exported.serialize()
            exported = jax.export.deserialize(program)  # as the next process will see it, so that JAX's cache knows it
            content = pickle.dumps((program, outlines[0]))
            with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(file.name, self._folder / key)
        with contextlib.suppress(OSError):
            self._evict()
        return exported, outlines[0]

    def _evict(self) -> None:
        size = 0
        for path in sorted(self._folder.iterdir(), key=lambda path: -path.stat().st_mtime_ns):
            size += path.stat().st_size
            if size > MOST_BYTES:
                path.unlink()


_store: TraceStore | None = None


def current_store() -> TraceStore | None:
    return _store


@contextlib.contextmanager
def storing_traces(folder: Path | None) -> Iterator[None]:
    global _store
    _store = TraceStore(folder) if folder else None
    try:
        yield
    finally:
        _store = None
