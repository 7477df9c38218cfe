"""The one writer of files. A file is replaced whole or not at all, by renaming a finished copy over it."""

import contextlib
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxlife.formatting.file_kinds import Kind, kind_of_file


class WriteError(OSError, ValueError):
    """An output was refused or could not be written."""


def as_path(path: str | os.PathLike[str], name: str = "path") -> Path:
    """An argument that names a file, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be the path of a file, got {path!r}.")
    return Path(os.path.expanduser(path))


def write_file(path: str | os.PathLike[str], content: bytes, kind: Kind) -> None:
    """Write a file, through any symbolic link. A pipe, a device or an open descriptor is written to as a stream."""
    path = as_path(path)
    check_writable(path, kind)
    with _explained(path):
        if (descriptor := _descriptor(path)) is not None:
            sys.stdout.flush()  # what was printed before comes first
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
        elif path.exists() and not path.is_file():
            path.write_bytes(content)
        else:
            _replace(path.resolve(), content)


def check_writable(path: Path, kind: Kind) -> None:
    """Refuse to replace a folder, a read-only file, or a file of another kind."""
    with _explained(path):
        try:
            status = path.stat()
        except FileNotFoundError:
            return
        if stat.S_ISDIR(status.st_mode):
            raise WriteError(f"cannot write {path}: it is a folder; name a file in it.")
        if not stat.S_ISREG(status.st_mode) or _descriptor(path) is not None:
            return
        if not os.access(path, os.W_OK):
            raise WriteError(f"cannot write {path}: it is read-only; give another path, or change its mode.")
        if status.st_size and (found := kind_of_file(path.resolve())) != kind:
            raise WriteError(
                f"cannot write {path}: it holds {found}, which {kind} does not replace; give another path, or "
                "delete that file first."
            )


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror}; any earlier file there is unchanged.") from error


def _descriptor(path: Path) -> int | None:
    """The descriptor that a path such as /dev/stdout names. It may be a file to which the shell is appending."""
    if path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve():
        return int(path.name)
    return _descriptor(path.parent / path.readlink()) if path.is_symlink() else None


def _replace(path: Path, content: bytes) -> None:
    scratch, replacing = path.with_name(f".jaxlife-{uuid.uuid4().hex}.partial"), path.exists()
    mode = 0o600 if replacing else 0o666  # nobody else may open the copy before it has the earlier file's permissions
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if replacing:
                _copy_permissions(path, scratch)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    if os.name == "posix":
        with contextlib.suppress(OSError):  # only a member can give a file to a group, and only root to another owner
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)
    with contextlib.suppress(PermissionError):  # as on a FAT drive, where all files have one mode
        shutil.copystat(source, target)
    os.utime(target)
