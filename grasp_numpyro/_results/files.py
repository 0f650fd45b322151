"""Writing an HDF5 file whole or not at all, with a checksum that shows any later damage.

HDF5 has checksums for numbers but not for text or its own structure, and damage there can crash it. So the
file ends with a digest of all that comes before, which is checked before HDF5 reads any of it. HDF5 ignores
such a tail, and cuts it off when another program edits the file.
"""

import hashlib
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Where the header gives the file's length, by the header's version.
_LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}
_HEADER_BYTES = 52
_MARK = b"grasp-sha256:"
_TAIL_BYTES = len(_MARK) + 64
_READ_BYTES = 2**20


class ForgivingFile(io.RawIOBase):
    """A file whose writes seem to succeed, because HDF5 crashes the process after one that fails.

    From the first failure on it holds what is written in memory, and `check` raises that failure.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._position, self._size = file, 0, 0
        self._failure: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        if self._failure is None:
            with self._forgiven():
                self._file.seek(self._position)
                done = 0
                while done < len(view):
                    done += self._file.write(view[done:])
        if self._failure is not None:
            self._held.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        view[:] = bytes(len(view))
        with self._forgiven():
            self._file.seek(start)
            found = self._file.read(len(view))
            view[: len(found)] = found
        for at, data in self._held:
            low, high = max(at, start), min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        count = max(min(len(view), self._size - start), 0)
        self._position += count
        return count

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        with self._forgiven():
            self._file.truncate(self._size)
        return self._size

    @contextmanager
    def _forgiven(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Its traceback would keep HDF5's buffers in reach after they are freed.
            self._failure = self._failure or OSError(*error.args)


@contextmanager
def replacing(path: Path) -> Iterator[ForgivingFile]:
    """A temporary file that gets its checksum and takes the place of `path` if the block ends well."""
    path = path.resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of a file, such as {path / 'fit.nc'}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    temporary = path.with_name(f".grasp-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("x+b", buffering=0) as disk:
            file = ForgivingFile(disk)
            yield file
            file.check()
            file.write(_tail(disk, file.seek(0, os.SEEK_END)))
            file.check()
            os.fsync(disk.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        reason = f"{error.strerror}. Nothing was saved, and any earlier file is unchanged"
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def check_whole(path: Path) -> None:
    """Refuse a file that is not HDF5, is cut short, or fails its checksum. It need not have one."""
    with path.open("rb") as file:
        header, size = file.read(_HEADER_BYTES), file.seek(0, os.SEEK_END)
        file.seek(max(size - _TAIL_BYTES, 0))
        tail = file.read()
        if tail.startswith(_MARK):
            if tail != _tail(file, size - _TAIL_BYTES):
                raise unreadable(path, "damaged", "its checksum fails")
            return
    if not _SIGNATURE.startswith(header[: len(_SIGNATURE)]):
        raise ValueError(f"{path} is not a file that grasp_numpyro saved: it is not NetCDF-4.")
    if size < _HEADER_BYTES:
        raise unreadable(path, "cut short", f"it has only {size} bytes")
    if (at := _LENGTH_AT.get(header[len(_SIGNATURE)])) is None:
        return
    beyond = size - int.from_bytes(header[at : at + 8], "little")
    if beyond == _TAIL_BYTES:
        raise unreadable(path, "damaged", "its checksum is overwritten")
    if beyond and beyond < _TAIL_BYTES:
        raise unreadable(path, "cut short", f"it has only {size:,} bytes")


def unreadable(path: Path, state: str, reason: object) -> ValueError:
    """The error for a file that is not as it was written."""
    return ValueError(f"{path} is {state} ({reason}). Copy or save it again.")


def _tail(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, length, _READ_BYTES):
        digest.update(file.read(min(_READ_BYTES, length - start)))
    return _MARK + digest.hexdigest().encode()
