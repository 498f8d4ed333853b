"""Reads a folder on disk or in a store. A store that fails is never taken for a missing file.

fsspec's own `is_file`, `is_dir` and `glob` answer "nothing there" to any error.
"""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from changen.common.files import remote


def is_file(path: Path) -> bool:
    return remote.info(path).get("type") == "file" if remote.is_remote(path) else path.is_file()


def is_dir(path: Path) -> bool:
    return remote.info(path).get("type") == "directory" if remote.is_remote(path) else path.is_dir()


def size_of(path: Path) -> int | None:
    """`None` if there is no such file."""
    if remote.is_remote(path):
        found = remote.info(path)
        return found["size"] if found.get("type") == "file" else None
    return path.stat().st_size if path.is_file() else None


def names_in(folder: Path) -> list[str]:
    if remote.is_remote(folder):
        return sorted(remote.listing(folder))
    return sorted(path.name for path in folder.glob("*"))


def read_bytes(path: Path) -> bytes:
    stored: Any = path
    return remote.read(stored.fs, stored.path) if remote.is_remote(path) else path.read_bytes()


def open_file(path: Path) -> io.BufferedReader:
    return open_remote(path, lambda: path.open("rb")) if remote.is_remote(path) else path.open("rb")


def open_remote(place: Any, connect: Callable[[], Any]) -> io.BufferedReader:
    with remote.reaching(place, FileNotFoundError):
        return io.BufferedReader(_RemoteFile(place, connect()))


class _RemoteFile(io.RawIOBase):
    """So that a reader can tell a lost connection from a damaged file."""

    def __init__(self, place: Any, file: Any) -> None:
        self._place, self._file = place, file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with remote.reaching(self._place):
            content = self._file.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def close(self) -> None:
        self._file.close()
        super().close()
