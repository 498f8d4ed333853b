"""Files that appear under their final name only when whole, and the errors of a full disk."""

import errno
import hashlib
import json
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from changen.common.errors import ChangenError, first_line, require
from changen.common.files.remote import create, is_file, is_remote, open_file, read_bytes, upload

NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
MAKE_ROOM = "Make room, or raise the quota or the limit on a file's size, and run it again."
PARTIAL_SUFFIX = ".partial"
# What `partial_path` names, and the folder in which a model is staged.
OWN_PARTIAL = re.compile(r"\.(.+\.[\da-f]{8}|model\w{8})\.partial")
# NFS remembers for up to a minute that a name was missing.
LONGEST_LAG_SECONDS = 180

Stored = TypeVar("Stored")
_adapter: Any = cache(TypeAdapter)


@contextmanager
def naming(final: Path) -> Iterator[None]:
    """A full disk's error names no file, or a temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            error.filename = str(final)
        raise


@contextmanager
def library_writing(final: Path) -> Iterator[None]:
    """GDAL, SQLite and safetensors report a failed write by errors that share no base class."""
    try:
        yield
    except ChangenError:
        raise
    except Exception as error:
        cause = first_line(error.__cause__ or error)[:200].rstrip(".")
        raise not_written(final, cause) from error


def not_written(final: Path, cause: str) -> ChangenError:
    return ChangenError(
        f"{final} cannot be written ({cause}). What was there is intact. Is the disk full? "
        f"{MAKE_ROOM}"
    )


def explained(error: OSError) -> ChangenError:
    place = f"{error.filename}: " if error.filename else ""
    remedy = f" {MAKE_ROOM}" if error.errno in NO_ROOM else ""
    if remedy and not place:
        place = "A working file in the output folder or in TMPDIR cannot be written: "
    return ChangenError(f"{place}{error.strerror or error}. What was finished is kept.{remedy}")


def default_cache_folder() -> Path:
    if folder := os.environ.get("CHANGEN_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "changen"


def await_files(paths: Iterable[Path]) -> None:
    """Waits until files that another machine has written can be seen from this one."""
    deadline = time.monotonic() + LONGEST_LAG_SECONDS
    for path in paths:
        while not path.exists():
            require(
                time.monotonic() < deadline,
                f"{path} was written by another process, but cannot be seen from here. All "
                "machines must share that folder.",
            )
            for folder in reversed(path.absolute().parents[:4]):
                with suppress(OSError):
                    os.listdir(folder)  # opening a folder makes NFS forget what it lacked
            time.sleep(0.2)


def partial_path(final: Path) -> Path:
    return final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


@contextmanager
def atomic_path(final: Path) -> Iterator[Path]:
    """Yields a temporary path beside `final`, and renames it if the block succeeds."""
    if is_remote(final):
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch, final.name)
            upload(Path(scratch, final.name), final)
        return
    partial = partial_path(final)
    try:
        with naming(final):
            yield partial
            flush_to_disk(partial)
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """A network's file system may tell only now that it is full."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def link_or_copy(original: Path, target: Path) -> None:
    if target.exists():
        return
    try:
        os.link(original.resolve(), target)
    except OSError:
        with atomic_path(target) as partial:
            shutil.copyfile(original, partial)


def json_bytes(content: Any) -> bytes:
    return (json.dumps(content, indent=2) + "\n").encode()


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, json_bytes(content))


def create_json(path: Path, content: Any) -> bool:
    """Writes the file unless it exists, and tells whether it did. Of two at once, one wins."""
    if is_file(path):
        return False
    if is_remote(path):
        return create(path, json_bytes(content))
    draft = partial_path(path)
    try:
        with naming(path):
            write_json(draft, content)
        os.link(draft, path)
    except FileExistsError:
        return False
    except OSError:
        write_json(path, content)  # a file system without links, or an error that recurs
    finally:
        draft.unlink(missing_ok=True)
    return True


def read_json(path: Path, fetched: bytes | None = None) -> dict[str, Any]:
    """Reads a JSON object that changen wrote, unless its bytes have been `fetched` already."""
    try:
        content = json.loads(read_bytes(path) if fetched is None else fetched)
    except ChangenError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise ChangenError(f"{path} cannot be read: {error}. Restore it from a copy.") from error
    if not isinstance(content, dict):
        raise ChangenError(f"{path} does not hold a JSON object. Restore it from a copy.")
    return content


def checked(kind: type[Stored], content: dict[str, Any], path: Path) -> Stored:
    """`content`, which was read from `path`, as a `kind` whose values have the right types."""
    try:
        return _adapter(kind).validate_json(json.dumps(content), strict=True)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        raise ChangenError(
            f"{path} is damaged ('{key}': {fault['msg']}). Restore it from a copy."
        ) from error


def sha256_of(path: Path) -> str:
    with open_file(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def holds_files(folder: Path) -> bool:
    """Whether writing here could overwrite something. Hidden files do not count."""
    if folder.exists() and not folder.is_dir():
        raise ChangenError(f"{folder} is a file, not a folder. Choose another --out.")
    return folder.is_dir() and any(not entry.name.startswith(".") for entry in folder.iterdir())


def refuse_other_settings(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """A setting that the stored run lacks came with a later release, and is not compared."""
    lines = [
        f"  {key}: {stored[key]} there, {value} now"
        for key, value in json.loads(json.dumps(wanted)).items()
        if key in stored and stored[key] != value
    ]
    if lines:
        raise ChangenError(
            "\n".join(
                [
                    f"{folder} holds a run with other settings:",
                    *lines,
                    "Repeat its settings to resume it, or choose another --out.",
                ]
            )
        )
