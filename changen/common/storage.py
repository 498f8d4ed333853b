"""Files that appear under their final name only when whole."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from changen.common.errors import ChangenError

PARTIAL_SUFFIX = ".partial"


def partial_path(final: Path) -> Path:
    return final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


@contextmanager
def atomic_path(final: Path) -> Iterator[Path]:
    """Yields a temporary path beside `final`, and renames it if the block succeeds."""
    partial = partial_path(final)
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with atomic_path(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def create_json(path: Path, content: Any) -> bool:
    """Writes the file unless it exists, and tells whether it did. Of two at once, one wins."""
    if path.exists():
        return False
    draft = partial_path(path)
    try:
        write_json(draft, content)
        os.link(draft, path)
    except FileExistsError:
        return False
    except OSError:
        write_json(path, content)  # a file system without links, or an error that recurs
    finally:
        draft.unlink(missing_ok=True)
    return True


def read_json(path: Path) -> dict[str, Any]:
    """Reads a JSON object that changen wrote."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise ChangenError(f"{path} cannot be read: {error}. Restore it from a copy.") from error
    if not isinstance(content, dict):
        raise ChangenError(f"{path} does not hold a JSON object. Restore it from a copy.")
    return content


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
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
