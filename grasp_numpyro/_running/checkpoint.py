"""A run's progress on disk.

The file is an SQLite database. Each block of draws is committed together with the states that follow it, so
a process that dies at any moment leaves a whole number of blocks. Arrays are `.npz` blobs, never pickles.
"""

import dataclasses
import hashlib
import io
import json
import os
import sqlite3
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from .position import STATE_RELEASE, Position

_APPLICATION_ID = int.from_bytes(b"GRSP")
_TABLES = (
    "CREATE TABLE run (description TEXT)",
    "CREATE TABLE blocks (sweeps INTEGER PRIMARY KEY, arrays BLOB)",
    "CREATE TABLE states (chain INTEGER PRIMARY KEY, sweeps INTEGER, arrays BLOB)",
)
_ADVICE = "Give another path, or delete the file to start again."


class Checkpoint:
    """The checkpoint at `path`, created if there is none, and locked until it is closed.

    Args:
        path: The file.
        description: JSON values that identify the run. A file with other values is refused.
    """

    def __init__(self, path: str | os.PathLike[str], description: Mapping[str, Any]) -> None:
        self._path = Path(path).expanduser()
        if self._path.is_dir():
            raise ValueError(f"checkpoint must be the path of a file, but {self._path} is a folder.")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._explained():
            self._database = sqlite3.connect(self._path, timeout=1, isolation_level=None)
            try:
                self._claim(json.loads(json.dumps({**description, "release": STATE_RELEASE})))
            except BaseException:
                self._database.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._database.close()

    def position(self) -> Position | None:
        """Where the last whole block ended, or None before the first."""
        with self._explained():
            rows = self._database.execute("SELECT sweeps, arrays FROM states ORDER BY chain").fetchall()
            return Position(rows[0][0], [list(_unpack(blob).values()) for _, blob in rows]) if rows else None

    def blocks(self) -> Iterator[dict[str, np.ndarray]]:
        """The saved blocks of draws, in order."""
        with self._explained():
            for (blob,) in self._database.execute("SELECT arrays FROM blocks ORDER BY sweeps"):
                yield _unpack(blob)

    def append(self, position: Position, block: Mapping[str, np.ndarray]) -> None:
        """Save a block of draws (empty during warm-up) and the position after it: both or neither."""
        with self._explained(), self._transaction():
            if block:
                self._database.execute("INSERT INTO blocks VALUES (?, ?)", (position.sweeps, _pack(block)))
            for chain, state in enumerate(position.states):
                blob = _pack({str(index): leaf for index, leaf in enumerate(state or ())})
                self._database.execute("REPLACE INTO states VALUES (?, ?, ?)", (chain, position.sweeps, blob))

    def _claim(self, description: dict[str, Any]) -> None:
        execute = self._database.execute
        execute("PRAGMA locking_mode = EXCLUSIVE")
        with self._transaction():
            if execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID:
                self._compare(json.loads(execute("SELECT description FROM run").fetchone()[0]), description)
                return
            if self._path.stat().st_size:
                raise ValueError(f"{self._path} exists and is not a checkpoint. Give another path.")
            execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            for table in _TABLES:
                execute(table)
            execute("INSERT INTO run VALUES (?)", (json.dumps(description),))

    def _compare(self, saved: dict[str, Any], wanted: dict[str, Any]) -> None:
        differences = [
            f"other {name}" if name in ("data", "model") else f"{name}={saved.get(name)!r}, not {value!r}"
            for name, value in wanted.items()
            if saved.get(name) != value
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {self._path} belongs to another run ({'; '.join(differences)}). {_ADVICE}"
            )

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._database:
            self._database.execute("BEGIN EXCLUSIVE")
            yield

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Put the failures of SQLite and of the checksums in the user's terms."""
        try:
            yield
        except (sqlite3.DatabaseError, zipfile.BadZipFile) as error:
            code = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
            if code == "SQLITE_BUSY":
                raise ValueError(f"The checkpoint {self._path} is in use by another run.") from error
            if code == "SQLITE_NOTADB":
                raise ValueError(
                    f"{self._path} exists and is not a checkpoint. Give another path."
                ) from error
            if code == "SQLITE_CORRUPT":
                raise ValueError(f"The checkpoint {self._path} is damaged ({error}). {_ADVICE}") from error
            raise OSError(f"The checkpoint {self._path} cannot be written: {error}.") from error


def fingerprint(*values: Any) -> str:
    """A digest of arrays, designs and model values that is the same in every process."""
    digest = hashlib.sha256()
    for value in jax.tree.leaves(values, is_leaf=lambda value: value is None):
        if hasattr(value, "to_dict"):
            digest.update(json.dumps(value.to_dict(), sort_keys=True, default=str).encode())
        elif dataclasses.is_dataclass(value):
            digest.update(fingerprint(*(getattr(value, f.name) for f in dataclasses.fields(value))).encode())
        elif hasattr(value, "dtype"):
            array = np.ascontiguousarray(value)
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
        else:
            digest.update(f"{value!r};".encode())
    return digest.hexdigest()


def _pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpack(blob: bytes) -> dict[str, np.ndarray]:
    with np.lib.npyio.NpzFile(io.BytesIO(blob), allow_pickle=False) as arrays:
        return {name: arrays[name] for name in arrays.files}
