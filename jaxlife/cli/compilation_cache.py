"""The command's cache of compiled programs. It holds machine code, so no one else may be able to write to it."""

import contextlib
import os
import stat
import warnings
from collections.abc import Iterable
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 256 << 20


def _own_folder() -> Path:
    return platformdirs.user_cache_path("jaxlife", appauthor=False)


def turn_on_cache() -> None:
    """Set up JAX's persistent cache, wherever the environment has not."""
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    settings: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0}
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    if chosen is None:
        if not (folder := _private(_own_folder())):
            return
        settings |= {"jax_compilation_cache_dir": str(folder), "jax_compilation_cache_max_size": MOST_BYTES}
    for name, value in settings.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)


def _private(folder: Path) -> Path | None:
    """The folder, made if need be, unless another user could put a file in it or another folder in its place."""
    try:
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        if not (folder.is_dir() and os.access(folder, os.R_OK | os.W_OK | os.X_OK)):
            return None
        if not hasattr(os, "geteuid"):  # Windows gives a user's folders to that user
            return folder
        own = folder.stat()
        safe = own.st_uid == os.geteuid() and not own.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        return folder if safe and all(_is_guarded(parent.stat()) for parent in folder.parents) else None
    except (OSError, RuntimeError):
        return None


def _is_guarded(parent: os.stat_result) -> bool:
    # Many systems give each user a group of their own, with the same number, and let it write.
    others = stat.S_IWOTH | (stat.S_IWGRP if parent.st_gid != os.geteuid() else 0)
    return parent.st_uid in (0, os.geteuid()) and bool(parent.st_mode & stat.S_ISVTX or not parent.st_mode & others)


def is_about_cache(warning: warnings.WarningMessage) -> bool:
    return "persistent compilation cache" in str(warning.message)


def clear_if_damaged(caught: Iterable[warnings.WarningMessage]) -> None:
    """JAX never replaces an entry that it cannot read. A folder that the environment chose is not ours to clear."""
    with contextlib.suppress(OSError):
        folder = _own_folder().resolve()
        if any(map(is_about_cache, caught)) and jax.config.jax_compilation_cache_dir == str(folder):  # type: ignore[attr-defined]
            for path in (*folder.glob("*-cache"), *folder.glob("*-atime")):
                path.unlink()
