"""The container of every stored format: an uncompressed NumPy archive without pickle, with a header in JSON.

The archive's comment is the SHA-256 of all the bytes before it. Files of earlier releases have only each member's CRC.
"""

import contextlib
import hashlib
import io
import json
import math
import stat
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

RESULTS_FORMAT, CHECKPOINT_FORMAT = "jaxlife results", "jaxlife checkpoint"
ZIP_SIGNATURE = b"PK\x03\x04"
MAX_BYTES = 2_000_000_000  # five times the numbers of the largest data file that can be read
_END_SIGNATURE, _END_SIZE = b"PK\x05\x06", 22  # of the last record of a zip file, which ends in its comment's length
_CHECKSUM_SIZE = 64
_HEADER = "header.npy"


def archive_bytes(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    """The content of a file with this header and these arrays."""
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    np.savez(buffer := io.BytesIO(), **members)
    if buffer.tell() + _CHECKSUM_SIZE > MAX_BYTES:
        raise ValueError(f"a stored file may have {MAX_BYTES / 1e9:g} GB, and this would have more; save it in parts.")
    body = buffer.getvalue()[:-2] + _CHECKSUM_SIZE.to_bytes(2, "little")
    return body + _checksum(body)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, which together are no larger than the file. Damage of any kind is a ValueError."""
    _check_file(path)
    content = path.read_bytes()
    has_comment = not (content[-_END_SIZE:].startswith(_END_SIGNATURE) and content.endswith(b"\0\0"))
    if has_comment and _checksum(memoryview(content)[:-_CHECKSUM_SIZE]) != content[-_CHECKSUM_SIZE:]:
        raise ValueError("its checksum is wrong")
    with _opened(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if name != _HEADER]
        return _header(archive), {name.removesuffix(".npy"): _array(archive, name) for name in names}


def read_header(path: Path) -> dict[str, Any]:
    """The header alone, with no check of the arrays."""
    _check_file(path)
    with open(path, "rb") as file, _opened(file) as archive:
        return _header(archive)


def _checksum(body: bytes | memoryview) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _check_file(path: Path) -> None:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("it is not a regular file")
    if status.st_size > MAX_BYTES:
        raise ValueError(f"it has over {MAX_BYTES / 1e9:g} GB")
    with open(path, "rb") as file:
        if file.read(len(ZIP_SIGNATURE)) != ZIP_SIGNATURE:
            raise ValueError("it is not a NumPy archive")


@contextlib.contextmanager
def _opened(file: BinaryIO) -> Iterator[zipfile.ZipFile]:
    size = file.seek(0, io.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if any(member.compress_type != zipfile.ZIP_STORED for member in members):
                raise ValueError("it is compressed")
            if sum(max(member.file_size, member.compress_size) for member in members) > size:
                raise ValueError("its members claim more bytes than it has")
            yield archive
    except ValueError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, and all mean the same
        raise ValueError(f"{type(error).__name__}: {error}") from None


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if not isinstance(header := json.loads(_array(archive, _HEADER).tobytes()), dict):
        raise ValueError("its header is not a JSON object")
    return header


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """The member is read to its end, which checks its CRC, before the shape that it claims is believed."""
    member = io.BytesIO(content := archive.read(name))
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(content) - member.tell():
        raise ValueError(f"{name} does not hold the numbers that it claims")
    if math.prod(filter(None, shape)) > len(content):  # an empty array could claim any other lengths
        raise ValueError(f"{name} is empty, but claims the shape {shape}")
    member.seek(0)
    return np.lib.format.read_array(member, allow_pickle=False)
