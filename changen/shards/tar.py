"""Reads one shard, or another file of a set, by its path or any URL."""

import hashlib
import json
import os
import re
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, groupby
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.error import HTTPError
from urllib.request import urlopen

from changen.common.errors import ChangenError
from changen.common.files import remote
from changen.common.files.remote import Unreachable, is_remote, open_file, open_remote
from changen.shards.sample import Sample, from_members

SHARD_NAME = re.compile(r"\d{6}\.tar")
OWNER, OWNER_OFFSET = "changen", 265  # of every member, and where a header names it
DAMAGE = (tarfile.TarError, OSError, KeyError, ValueError, SyntaxError)
TIMEOUT_SECONDS = 60
WEB = ("http://", "https://")


def shard_name(number: int) -> str:
    return f"{number:06d}.tar"


def is_own_shard(path: Path) -> bool:
    with open_file(path) as file:
        return file.read(tarfile.BLOCKSIZE)[OWNER_OFFSET:].startswith(OWNER.encode())


def describe_shard(path: Path, name: str, count: int) -> tuple[dict[str, Any], int]:
    """Its entry for the manifest, and the inode of the file that the entry is true of."""
    with open_file(path) as file:
        digest, size = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
        inode = 0 if is_remote(path) else os.fstat(file.fileno()).st_ino
    return {"name": name, "count": count, "bytes": size, "sha256": digest}, inode


class StoredSample(NamedTuple):
    """It can be read once, and only before the next is asked for."""

    key: str
    offset: int  # of its first member
    tar: tarfile.TarFile
    headers: Iterator[tarfile.TarInfo]

    def members(self, only: str | None = None) -> dict[str, bytes]:
        fields = ((header.name.partition(".")[2], header) for header in self.headers)
        files = ((name, self.tar.extractfile(one)) for name, one in fields if only in (None, name))
        return {name: file.read() for name, file in files if file}

    def facts(self) -> dict[str, Any]:
        return json.loads(self.members("json")["json"])


def stored_samples(shard: Path | str, offset: int = 0) -> Iterator[StoredSample]:
    """From the one at byte `offset`. A URL is streamed. Faults are those of `DAMAGE`."""
    mode: Any = "r|" if isinstance(shard, str) and is_url(shard) else "r:"
    with open_url(shard) if isinstance(shard, str) else open_file(shard) as file:
        if offset:
            file.seek(offset)
        with tarfile.open(fileobj=file, mode=mode) as tar:
            for key, headers in groupby(tar, lambda member: member.name.partition(".")[0]):
                first = next(headers)
                yield StoredSample(key, first.offset, tar, chain([first], headers))  # noqa: B031


def read_shard(path: Path, offset: int = 0) -> Iterator[Sample]:
    with reporting_damage(path):
        yield from (from_members(one.members()) for one in stored_samples(path, offset))


@contextmanager
def reporting_damage(path: Path | str) -> Iterator[None]:
    try:
        yield
    except Unreachable:
        raise
    except DAMAGE as error:
        raise ChangenError(
            f"{path} is damaged or not a changen shard ({error}). 'changen verify' tells how "
            "to rebuild it."
        ) from error


def is_url(url: str) -> bool:
    return bool(re.match(r"[\w+:-]{2,}://", url))  # one letter is a drive


def open_url(url: str) -> IO[bytes]:
    """Never through a shell, so a name is only ever a name."""
    if not is_url(url):
        return open(url, "rb")
    return open_remote(url, lambda: _connect(url))


def _connect(url: str) -> IO[bytes]:
    if not url.lower().startswith(WEB):
        import fsspec

        return fsspec.open(url).open()
    try:
        return urlopen(url, timeout=TIMEOUT_SECONDS)
    except HTTPError as error:
        if error.code in (403, 404):  # S3 answers 403 for what a public bucket lacks
            raise FileNotFoundError(str(error)) from error
        raise


def read_whole(url: str) -> bytes:
    if not is_url(url) or url.lower().startswith(WEB):
        with open_url(url) as file:
            return file.read()
    import fsspec

    with remote.reaching(url):
        store, path = fsspec.url_to_fs(url)
    return remote.read(store, path)
