"""Reads one shard."""

import hashlib
import json
import os
import re
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

from changen.common.errors import ChangenError
from changen.common.files.reading import open_file
from changen.common.files.remote import Unreachable, is_remote
from changen.shards.sample import Sample, from_members

SHARD_NAME = re.compile(r"\d{6}\.tar")
OWNER, OWNER_OFFSET = "changen", 265  # of every member, and where a header names it
DAMAGE = (tarfile.TarError, OSError, KeyError, ValueError, SyntaxError)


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


def sample_headers(tar: tarfile.TarFile) -> Iterator[tuple[str, Iterator[tarfile.TarInfo]]]:
    return groupby(tar, lambda member: member.name.partition(".")[0])


def read_members(tar: tarfile.TarFile, headers: Iterator[tarfile.TarInfo]) -> dict[str, bytes]:
    return {
        header.name.partition(".")[2]: file.read()
        for header in headers
        if (file := tar.extractfile(header))
    }


def read_shard(path: Path, offset: int = 0) -> Iterator[Sample]:
    """From the sample whose first member starts at byte `offset`."""
    with reporting_damage(path), open_file(path) as shard:
        shard.seek(offset)
        with tarfile.open(fileobj=shard, mode="r:") as tar:
            for _, headers in sample_headers(tar):
                yield from_members(read_members(tar, headers))


def read_facts(path: Path) -> Iterator[dict[str, Any]]:
    """Each sample's JSON, without decoding its pictures."""
    with (
        reporting_damage(path),
        open_file(path) as shard,
        tarfile.open(fileobj=shard, mode="r:") as tar,
    ):
        for header in tar:
            if header.name.endswith(".json") and (file := tar.extractfile(header)):
                yield json.load(file)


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
