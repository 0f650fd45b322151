"""A run's progress on disk.

The file is an SQLite database. Each block of draws is committed together with the states that follow it, so
a process that dies at any moment leaves a whole number of blocks. Arrays are `.npz` blobs, never pickles.
SQLite does not notice damage to what it holds, so its `user_version` is a checksum of every row.
"""

import io
import json
import os
import sqlite3
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.warnings import warn
from .._preparation.record import FORMAT_VERSION
from .identity import FIRST_STAGE_KEY, FORMAT_KEY, same_data
from .position import STATE_RELEASE, Position

Block = Mapping[str, np.ndarray]

_APPLICATION_ID = int.from_bytes(b"GRSP")
_TABLES = (
    "CREATE TABLE IF NOT EXISTS run (description TEXT)",
    "CREATE TABLE IF NOT EXISTS blocks (sweeps INTEGER PRIMARY KEY, arrays BLOB)",
    "CREATE TABLE IF NOT EXISTS states (chain INTEGER PRIMARY KEY, sweeps INTEGER, arrays BLOB)",
)
_BLOCKS = "SELECT sweeps, arrays FROM blocks ORDER BY sweeps"
_STATES = "SELECT chain, sweeps, arrays FROM states ORDER BY chain"
_ADVICE = "Give another path, or delete the file to start again."
# After a write that failed, the run samples for this many times as long before it tries again.
_PATIENCE = 10


class _Unsaved(NamedTuple):
    """The blocks that the file lacks, by the sweep at which each ends, and the position after them."""

    blocks: tuple[tuple[int, Block], ...] = ()
    position: Position | None = None


class Checkpoint:
    """The checkpoint at `path`, created if there is none, and locked until it is closed.

    Args:
        path: The file.
        description: JSON values that identify the run. A file with other values is refused. Of "data", a
            digest, and "given", from `given_data`, one must agree. "units" must agree up to rounding.
    """

    def __init__(self, path: str | os.PathLike[str], description: Mapping[str, Any]) -> None:
        self._path = Path(path).expanduser()
        if self._path.is_dir():
            raise ValueError(f"checkpoint must be the path of a file, but {self._path} is a folder.")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._description = json.dumps({**description, "release": STATE_RELEASE})
        self._unsaved, self._blocks_checksum, self._is_new = _Unsaved(), 0, True
        self._retry_at: float | None = None
        with _explained(self._path):
            self._database = _connect(self._path)
            try:
                self._claim()
            except BaseException:
                self._database.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with closing(self._database):
            if self._retry_at is not None:
                self._try_to_write()

    def position(self) -> Position | None:
        """Where the last whole block ended, or None before the first."""
        with _explained(self._path):
            rows = [] if self._is_new else self._database.execute(_STATES).fetchall()
            if not rows:
                return None
            sweeps, states = rows[0][1], [_unpack(blob) for _, _, blob in rows]
        whole = [(chain, sweeps) for chain in range(len(rows))] == [row[:2] for row in rows]
        if not whole or not isinstance(sweeps, int) or len({tuple(state) for state in states}) > 1:
            raise self.damaged("its chains do not agree")
        return Position(sweeps, [list(state.values()) for state in states])

    def blocks(self) -> Iterator[tuple[int, Block]]:
        """The saved blocks of draws in order, each with the sweep at which it ends."""
        with _explained(self._path):
            for sweeps, blob in () if self._is_new else self._database.execute(_BLOCKS):
                yield sweeps, _unpack(blob)

    def append(self, position: Position, block: Block) -> None:
        """Save a block of draws (empty during warm-up) and the position after it: both or neither.

        If the file cannot be written, warn, and save the block with a later one.
        """
        blocks = self._unsaved.blocks + (((position.sweeps, block),) if block else ())
        self._unsaved = _Unsaved(blocks, position)
        if self._retry_at is None or time.monotonic() >= self._retry_at:
            self._try_to_write()

    def damaged(self, reason: str) -> ValueError:
        """The error for a file whose contents cannot be right."""
        return _damaged(self._path, reason)

    def _claim(self) -> None:
        self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
        try:
            self._database.execute("BEGIN EXCLUSIVE")
            saved = _read_description(self._database, self._path)
            if saved is None:
                self._write()
                return
        except sqlite3.OperationalError as error:
            is_full = _code(error).startswith(("SQLITE_FULL", "SQLITE_IOERR_WRITE"))
            if not is_full or self._path.stat().st_size:
                raise
            self._postpone(error, 0.0)
            return
        self._is_new = False
        self._verify()
        self._database.rollback()
        self._compare(saved, json.loads(self._description))

    def _verify(self) -> None:
        execute = self._database.execute
        if execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise self.damaged("its pages do not fit together")
        self._blocks_checksum = _checksum(execute(_BLOCKS), 0)
        # Releases before 0.3 left it at 0.
        if execute("PRAGMA user_version").fetchone()[0] not in (0, self._whole(self._blocks_checksum)):
            raise self.damaged("its checksum fails")

    def _whole(self, blocks_checksum: int) -> int:
        """The checksum of the whole file, in the 31 bits that a positive `user_version` has."""
        execute = self._database.execute
        return _checksum(execute(_STATES), _checksum(execute("SELECT * FROM run"), blocks_checksum)) >> 1

    def _compare(self, saved: dict[str, Any], wanted: dict[str, Any]) -> None:
        def agree(name: str) -> bool:
            return bool(saved.get(name) and wanted.get(name)) and same_data(saved[name], wanted[name])

        if isinstance(version := saved.get(FORMAT_KEY), int) and version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {self._path} has format version {version}, which is newer than the "
                f"{FORMAT_VERSION} that this release reads. Upgrade grasp-numpyro."
            )
        differing = [name for name, value in wanted.items() if name != "given" and saved.get(name) != value]
        if "data" in differing and agree("given"):
            differing.remove("data")
        if "units" in differing and ("data" in differing or agree("units")):
            differing.remove("units")
        if differing:
            differences = "; ".join(
                f"other {name}"
                if name in ("data", "model", "units", FIRST_STAGE_KEY)
                else f"{name}={saved.get(name)!r}, not {wanted[name]!r}"
                for name in differing
            )
            raise ValueError(f"The checkpoint {self._path} belongs to another run ({differences}). {_ADVICE}")

    def _try_to_write(self) -> None:
        began = time.monotonic()
        try:
            self._database.execute("BEGIN EXCLUSIVE")
            self._write()
        except sqlite3.DatabaseError as error:
            self._postpone(error, time.monotonic() - began)

    def _postpone(self, error: Exception, seconds: float) -> None:
        is_first, self._retry_at = self._retry_at is None, time.monotonic() + _PATIENCE * seconds
        if is_first:
            warn(
                f"The checkpoint {self._path} cannot be written ({error}). The run goes on, and tries again "
                "later. Until that succeeds, a crash would lose the draws from here on. Is the disk full?",
                RuntimeWarning,
            )

    def _write(self) -> None:
        """Put all that is unsaved into the open transaction, and commit it."""
        execute, checksum = self._database.execute, self._blocks_checksum
        blocks, position = self._unsaved
        with self._database:
            if execute("PRAGMA user_version").fetchone()[0] == 0:
                # The file is new, or is from an earlier release and now learns the data as they were given.
                execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                for statement in (*_TABLES, "DELETE FROM run"):
                    execute(statement)
                execute("INSERT INTO run VALUES (?)", (self._description,))
            for sweeps, block in blocks:
                row = (sweeps, _pack(block))
                execute("INSERT INTO blocks VALUES (?, ?)", row)
                checksum = _checksum([row], checksum)
            if position is not None:
                for chain, state in enumerate(position.states):
                    blob = _pack({str(index): leaf for index, leaf in enumerate(state or ())})
                    execute("REPLACE INTO states VALUES (?, ?, ?)", (chain, position.sweeps, blob))
            execute(f"PRAGMA user_version = {self._whole(checksum)}")
        self._unsaved, self._blocks_checksum, self._retry_at = _Unsaved(), checksum, None


def stored_description(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The description of the run whose checkpoint is at `path`, or None if there is none yet."""
    path = Path(path).expanduser()
    if not path.is_file():
        return None
    with _explained(path), closing(_connect(path)) as database:
        return _read_description(database, path)


def stored_seed(path: str | os.PathLike[str]) -> int | None:
    """The seed of that run."""
    saved = stored_description(path)
    if saved is not None and not isinstance(saved.get("seed"), int):
        raise _damaged(Path(path).expanduser(), "it has no seed")
    return None if saved is None else saved["seed"]


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=1, isolation_level=None)


def _read_description(database: sqlite3.Connection, path: Path) -> dict[str, Any] | None:
    """What identifies the file's run, or None if the file is empty."""
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        if path.stat().st_size:
            raise _foreign(path)
        return None
    rows = database.execute("SELECT description FROM run").fetchall()
    try:
        ((text,),) = rows
        return {**json.loads(text)}
    except (TypeError, ValueError) as error:
        raise _damaged(path, "the description of its run cannot be read") from error


def _checksum(rows: Iterable[tuple[Any, ...]], start: int) -> int:
    for row in rows:
        for value in row:
            start = zlib.crc32(value if isinstance(value, bytes) else f"{value};".encode(), start)
    return start


def _code(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")


def _damaged(path: Path, reason: object) -> ValueError:
    return ValueError(f"The checkpoint {path} is damaged ({reason}). {_ADVICE}")


def _foreign(path: Path) -> ValueError:
    return ValueError(f"{path} exists and is not a checkpoint. Give another path.")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Put the failures of SQLite and of the checksums in the user's terms."""
    try:
        yield
    except (sqlite3.DatabaseError, zipfile.BadZipFile, UnicodeDecodeError) as error:
        code = _code(error)
        if code == "SQLITE_BUSY":
            raise ValueError(f"The checkpoint {path} is in use by another run.") from error
        if code == "SQLITE_NOTADB":
            raise _foreign(path) from error
        # The second is for a table or a column that is missing.
        if code.startswith(("SQLITE_CORRUPT", "SQLITE_ERROR")):
            raise _damaged(path, error) from error
        raise OSError(f"The checkpoint {path} cannot be written: {error}.") from error


def _pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpack(blob: bytes) -> dict[str, np.ndarray]:
    try:
        # NumPy's own reader stops at the length that a header states, and so may skip the checksum.
        with zipfile.ZipFile(io.BytesIO(blob)) as archive:
            return {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
    except (EOFError, OSError, RuntimeError, TypeError, ValueError, zlib.error) as error:
        raise zipfile.BadZipFile(error) from error
