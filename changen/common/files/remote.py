"""Folders on disk or in an object store, such as s3://bucket/set, which read alike.

A store that fails is never taken for a missing file, as fsspec's own `is_file` and `glob` take it.
"""

import errno
import io
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import AfterValidator

from changen.common.errors import ChangenError, first_line, require

# With one slash too, as that is what `Path` makes of a URL.
URL = re.compile(r"([a-z][a-z\d+]+):/{1,2}(.*)", re.IGNORECASE | re.DOTALL)
EXTRAS = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}
CONFLICT, PRECONDITION_FAILED = 409, 412
CONFLICT_WAITS = (0.1, 0.3, 1, 3)  # seconds


class Unreachable(ChangenError):
    """A store did not answer as it should. That says nothing of the files in it."""


def is_remote(path: Any) -> bool:
    return hasattr(path, "fs")


def as_folder(place: Any) -> Path:
    """A local path, or for a URL one of universal-pathlib's, which has the same methods."""
    if is_remote(place):
        return place
    require(isinstance(place, str | os.PathLike), "takes a folder or a URL.")
    text = os.fspath(place).strip()
    require(bool(text), "the value is missing.")
    if not (url := URL.fullmatch(text)) or url[1].lower() == "file":
        return Path("/" + url[2].lstrip("/") if url else text).expanduser()
    from upath import UPath

    scheme = url[1].lower()
    try:
        # Other processes add files, so no listing may be remembered.
        folder = UPath(f"{scheme}://{url[2]}", use_listings_cache=False)
        folder.fs  # noqa: B018
    except (ImportError, ValueError) as error:
        remedy = f"Install {EXTRAS[scheme]}" if scheme in EXTRAS else "fsspec has no driver for it"
        raise ChangenError(f"{scheme}:// cannot be reached ({error}). {remedy}.") from error
    with reaching(folder):
        folder.exists()
    return cast(Path, folder)


Folder = Annotated[Any, AfterValidator(as_folder)]


@contextmanager
def reaching(place: Any, *expected: type[Exception]) -> Iterator[None]:
    """The stores' clients raise errors of their own for bad credentials and lost connections."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (ChangenError, *expected)):
            raise
        cause = first_line(error).rstrip(".") or type(error).__name__
        status = _status(error)
        if status == CONFLICT or status >= 500 or getattr(error, "errno", 0) == errno.EBUSY:
            remedy = "The store is busy or failing, so run the command again later"
        else:
            remedy = "Check the connection, that the bucket exists, and your credentials"
        raise Unreachable(
            f"{place} cannot be reached: {cause}. {remedy}. What was finished is kept."
        ) from error


def upload(local: Path, remote: Any) -> None:
    """An object appears only when it is whole."""
    with reaching(remote):
        _despite_conflicts(lambda: remote.fs.put_file(str(local), remote.path))


def create(remote: Any, content: bytes) -> bool:
    """Writes the object unless it exists, and tells whether it did."""
    with reaching(remote):
        try:
            _despite_conflicts(lambda: remote.fs.pipe_file(remote.path, content, mode="create"))
        except Exception as error:
            lost = isinstance(error, FileExistsError) or _status(error) == PRECONDITION_FAILED
            if lost or info(remote):
                return False
            raise
    return True


def info(remote: Any) -> dict[str, Any]:
    """Empty if there is nothing of that name."""
    try:
        with reaching(remote, FileNotFoundError):
            return remote.fs.info(remote.path)
    except FileNotFoundError:
        return {}


def listing(folder: Any) -> dict[str, dict[str, Any]]:
    """What the store says of each object in the folder, by name."""
    try:
        with reaching(folder, FileNotFoundError):
            found = folder.fs.ls(folder.path, detail=True)
    except FileNotFoundError:
        return {}
    inside = (one for one in found if one["name"].strip("/") != folder.path.strip("/"))
    return {one["name"].rstrip("/").rpartition("/")[2]: one for one in inside}


def read(store: Any, path: str) -> bytes:
    """By one request. An opened object takes two, and fails if it is replaced between them."""
    with reaching(store.unstrip_protocol(path), FileNotFoundError):
        return store.cat_file(path, start=0)


def read_many(folder: Any, names: list[str]) -> list[bytes]:
    """As `read`, with the requests made side by side."""
    paths = [(folder / name).path for name in names]
    with reaching(folder):
        found = folder.fs.cat_ranges(paths, [0] * len(paths), [None] * len(paths)) if paths else []
        for error in (one for one in found if isinstance(one, Exception)):
            raise error
    return found


def _despite_conflicts(write: Callable[[], Any]) -> None:
    """Of two writes at once, S3 asks one to try again."""
    for wait in CONFLICT_WAITS:
        try:
            write()
            return
        except Exception as error:
            if _status(error) != CONFLICT:
                raise
        time.sleep(wait)
    write()


def _status(error: BaseException) -> int:
    """The HTTP status behind a client's error, or 0."""
    for one in (error, error.__cause__):
        if isinstance(response := getattr(one, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if isinstance(code := getattr(one, "code", None) or getattr(one, "status", None), int):
            return code
    return 0


def is_file(path: Path) -> bool:
    return info(path).get("type") == "file" if is_remote(path) else path.is_file()


def is_dir(path: Path) -> bool:
    return info(path).get("type") == "directory" if is_remote(path) else path.is_dir()


def size_of(path: Path) -> int | None:
    """`None` if there is no such file."""
    if is_remote(path):
        found = info(path)
        return found["size"] if found.get("type") == "file" else None
    return path.stat().st_size if path.is_file() else None


def names_in(folder: Path) -> list[str]:
    if is_remote(folder):
        return sorted(listing(folder))
    return sorted(path.name for path in folder.glob("*"))


def read_bytes(path: Path) -> bytes:
    stored: Any = path
    return read(stored.fs, stored.path) if is_remote(path) else path.read_bytes()


def open_file(path: Path) -> io.BufferedReader:
    return open_remote(path, lambda: path.open("rb")) if is_remote(path) else path.open("rb")


def open_remote(place: Any, connect: Callable[[], Any]) -> io.BufferedReader:
    with reaching(place, FileNotFoundError):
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
        with reaching(self._place):
            content = self._file.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def close(self) -> None:
        self._file.close()
        super().close()
