"""Writes and reads one shard."""

import tarfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

from changen.errors import ChangenError
from changen.shards.sample import Sample, from_members, to_members
from changen.storage import atomic_path, sha256_of


def shard_name(number: int) -> str:
    return f"{number:06d}.tar"


def write_shard(path: Path, samples: Iterable[Sample], image_format: str) -> dict[str, Any]:
    """Returns the shard's entry for the manifest. The same samples give the same bytes."""
    from webdataset import TarWriter

    count = 0
    with atomic_path(path) as partial:
        # An open file, because webdataset runs a name that starts with 'pipe:' as a command.
        with (
            partial.open("wb") as file,
            TarWriter(file, "changen", "changen", encoder=False, mtime=0) as tar,
        ):
            for sample in samples:
                key = f"{sample.facts['index']:09d}"
                tar.write({"__key__": key} | to_members(sample, image_format))
                count += 1
        size, digest = partial.stat().st_size, sha256_of(partial)
    return {"name": path.name, "count": count, "bytes": size, "sha256": digest}


def read_shard(path: Path, offset: int = 0) -> Iterator[Sample]:
    """From the sample whose first member starts at byte `offset`."""
    with reporting_damage(path), path.open("rb") as shard:
        shard.seek(offset)
        with tarfile.open(fileobj=shard, mode="r:") as tar:
            for _, members in groupby(tar, lambda member: member.name.partition(".")[0]):
                yield from_members(
                    {
                        member.name.partition(".")[2]: file.read()
                        for member in members
                        if (file := tar.extractfile(member))
                    }
                )


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, OSError, KeyError, ValueError, SyntaxError) as error:
        raise ChangenError(
            f"{path} is damaged or not a changen shard ({error}). To rebuild it, move it away "
            "and run the command that made it again."
        ) from error
