"""Writes that fail, reported by the name that the user knows."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from changen.common.errors import ChangenError, first_line

NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
MAKE_ROOM = "Make room, or raise the quota or the limit on a file's size, and run it again."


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
