"""Folders in an object store, such as s3://bucket/set, as paths that read like local ones."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import AfterValidator

from changen.common.errors import ChangenError, require

# With one slash too, as that is what `Path` makes of a URL.
URL = re.compile(r"([a-z][a-z\d+]+):/{1,2}(.*)", re.IGNORECASE | re.DOTALL)
EXTRAS = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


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
def reaching(place: Any) -> Iterator[None]:
    """The stores' clients raise errors of their own for bad credentials and lost connections."""
    try:
        yield
    except (ChangenError, FileExistsError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise ChangenError(
            f"{place} cannot be reached: {cause}. Check that the bucket exists, and your "
            "credentials. What was finished is kept."
        ) from error


def upload(local: Path, remote: Any) -> None:
    """An object appears only when it is whole."""
    with reaching(remote):
        remote.fs.put_file(str(local), remote.path)


def create(remote: Any, content: bytes) -> bool:
    """Writes the object unless it exists, and tells whether it did."""
    try:
        with reaching(remote):
            remote.fs.pipe_file(remote.path, content, mode="create")
    except FileExistsError:
        return False
    return True


def versions(folder: Any) -> dict[str, Any]:
    """For each object in the folder, something that changes whenever it is replaced."""
    with reaching(folder):
        found = folder.fs.find(folder.path, maxdepth=1, detail=True)
    return {name.rpartition("/")[2]: str(sorted(info.items())) for name, info in found.items()}
