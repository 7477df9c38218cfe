"""Saving and resuming a run. docs/large-runs.md describes the format."""

import contextlib
import dataclasses
import io
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.numerics.comparable import Comparable
from jaxlife.numerics.status import warn
from jaxlife.numerics.tree import Node
from jaxlife.simulation.replication import host_key
from jaxlife.simulation.study import Study
from jaxlife.simulation.summary import Summary

FORMAT, VERSION = "jaxlife checkpoint", 1
_ARRAYS = Summary._fields[1:]


class Saved(NamedTuple):
    """The state of one study of a run."""

    summary: Summary | None = None  # of the replications from 0 up to its count
    probe: np.ndarray | None = None  # the means over the first few, which show if the code of a study has changed
    devices: tuple[str, ...] = ()


def describe(thing: Any) -> Any:
    """A study as plain JSON values: the name of each class, and each field."""
    if isinstance(thing, Node):
        fields = [field.name for field in dataclasses.fields(thing)]  # type: ignore[arg-type]
        return {"class": type(thing).__name__, **{name: describe(getattr(thing, name)) for name in fields}}
    if isinstance(thing, dict):
        items = thing.items() if type(thing) is not dict else sorted(thing.items())
        return [[str(key), describe(value)] for key, value in items]
    if isinstance(thing, list | tuple):
        return [describe(item) for item in thing]
    if isinstance(thing, Comparable) or callable(thing):
        return "function"
    return thing if thing is None or isinstance(thing, str) else np.asarray(thing, float).tolist()


def _stream(seed: int) -> list[int]:
    """The key of the first replication, which names the random stream."""
    return np.asarray(jax.random.key_data(host_key(seed, 0))).tolist()


class Checkpoint:
    """One file that holds the progress of a run. It is replaced whole or not at all."""

    def __init__(self, path: Any, studies: list[Study], seed: int, dtype: np.dtype) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a file, got {path!r}.")
        self.path = Path(path).expanduser().resolve()
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "seed": seed,
            "dtype": dtype.name,
            "stream": _stream(seed),
            "studies": [describe(study) for study in studies],
        }
        self._warned = False

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} {reason}. It is unchanged; give another path, or delete it to start again."
        )

    def load(self) -> list[Saved]:
        """What an earlier run left. If there was none, an empty checkpoint is written, to show that one can be."""
        count = len(self._header["studies"])  # type: ignore[arg-type]
        if not self.path.exists():
            try:
                self._write([Saved()] * count)
            except OSError as error:
                raise ValueError(
                    f"cannot write the checkpoint {self.path}: {error.strerror}; give another path."
                ) from None
            return [Saved()] * count
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as archive:
                arrays = dict(archive)  # reading every member checks its CRC
            header = json.loads(arrays["header"].tobytes())
            reason = self._mismatch(header)
            saved = [] if reason else [_read_cell(arrays, i, header["progress"][i]) for i in range(count)]
        except Exception as error:  # a damaged archive fails in many ways, and all mean the same
            raise self.refusal(f"is damaged, or is not a checkpoint ({type(error).__name__}: {error})") from None
        if reason:
            raise self.refusal(reason)
        return saved

    def _mismatch(self, header: dict[str, Any]) -> str | None:
        ours: Any = self._header
        if header["format"] != FORMAT:
            return "is not a checkpoint of jaxlife"
        if header["version"] != VERSION:
            return f"has format version {header['version']}, and this jaxlife reads version {VERSION}; upgrade it"
        for name in ("seed", "dtype"):
            if header[name] != ours[name]:
                return f"was made with {name} {header[name]}, and this run has {name} {ours[name]}"
        if len(header["studies"]) != len(ours["studies"]):
            return f"holds {len(header['studies'])} studies, and this run has {len(ours['studies'])}"
        for theirs, mine in zip(header["studies"], ours["studies"], strict=True):
            if changed := [name for name in mine if json.dumps(theirs.get(name)) != json.dumps(mine[name])]:
                return f"is of another study: it differs in {' and '.join(changed)}"
        if header["stream"] != ours["stream"]:
            return "was made with another random stream, by another version of jaxlife"
        return None

    def save(self, cells: list[Saved]) -> None:
        """Write the progress. If that fails, as on a full disk, the last good file stays and the run goes on."""
        try:
            self._write(cells)
        except OSError as error:
            if not self._warned:
                self._warned = True
                message = f"could not save the checkpoint {self.path} ({error.strerror}); it keeps its last good state."
                warn(message, RuntimeWarning)

    def _write(self, cells: list[Saved]) -> None:
        progress = [{"replications": c.summary.replications if c.summary else 0, "devices": c.devices} for c in cells]
        arrays: dict[str, Any] = {
            "header": np.frombuffer(json.dumps({**self._header, "progress": progress}).encode(), np.uint8)
        }
        for index, cell in enumerate(cells):
            if cell.summary:
                arrays |= {f"{index}/{name}": getattr(cell.summary, name) for name in _ARRAYS}
                arrays[f"{index}/probe"] = cell.probe
        scratch = self.path.with_name(f".{self.path.name}.{os.getpid()}.partial")
        try:
            with open(scratch, "wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, self.path)
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()


def _read_cell(arrays: dict[str, np.ndarray], index: int, progress: dict[str, Any]) -> Saved:
    if not progress["replications"]:
        return Saved()
    summary = Summary(int(progress["replications"]), *(arrays[f"{index}/{name}"] for name in _ARRAYS))
    return Saved(summary, arrays[f"{index}/probe"], tuple(progress["devices"]))
