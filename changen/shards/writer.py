"""Samples into shards. A shard may be written in pieces, by several processes, and then joined."""

import os
import shutil
import tarfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from changen.common.files.storage import naming, partial_path
from changen.shards.sample import Sample, to_members
from changen.shards.shard_set import ShardSet
from changen.shards.tar import OWNER, shard_name

READ_ONLY = 0o444


@dataclass
class Piece:
    """Consecutive samples of one shard, as a tar without its end."""

    shard: int
    indices: range
    path: Path
    without_change: int = 0
    transitions: Counter[str] = field(default_factory=Counter)  # changed pixels
    skipped: dict[str, str] = field(default_factory=dict)

    def write(self, samples: Iterable[Sample], image_format: str, file: BinaryIO) -> None:
        """The same samples give the same bytes."""
        for sample in samples:
            for name, content in sorted(to_members(sample, image_format).items()):
                header = tarfile.TarInfo(f"{sample.facts['index']:09d}.{name}")
                header.size, header.mode = len(content), READ_ONLY
                header.uname = header.gname = OWNER
                file.writelines([header.tobuf(), content, bytes(-len(content) % tarfile.BLOCKSIZE)])
            self.without_change += not sample.facts["changed_share"]
            for (before, after), pixels in sample.transitions.items():
                if before != after:
                    self.transitions[f"{before} to {after}"] += pixels


def pieces_of(shards: ShardSet, number: int, length: int) -> list[Piece]:
    """Of up to `length` samples, and cut at multiples of it, so that batches stay whole."""
    indices = shards.indices(number)
    inner = range(indices.start // length * length + length, indices.stop, length)
    cuts = [indices.start, *(inner if length < len(indices) else ()), indices.stop]
    path = shards.scratch / shard_name(number)
    return [Piece(number, range(*ends), partial_path(path)) for ends in pairwise(cuts)]


def store(shards: ShardSet, pieces: Sequence[Piece]) -> None:
    """Joins all the pieces of a shard, and adds it to the set."""
    first, *others = pieces
    with naming(shards.scratch):
        try:
            _join(first.path, [one.path for one in others])
        except FileNotFoundError:
            shards.records.refresh()
            if shards.state(first.shard) == "lacking":
                raise
            return  # another copy of this command finished the shard, and cleared up
        counts = {
            "without_change": sum(one.without_change for one in pieces),
            "transitions": dict(
                sorted(sum((one.transitions for one in pieces), Counter()).items())
            ),
        }
        skipped = {name: why for one in pieces for name, why in one.skipped.items()}
        shards.add(first.shard, first.path, skipped, counts)


def _join(first: Path, others: Sequence[Path]) -> None:
    with first.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        for path in others:
            with path.open("rb") as piece:
                shutil.copyfileobj(piece, file, 2**20)
            path.unlink()
        file.write(bytes(2 * tarfile.BLOCKSIZE))
        file.write(bytes(-file.tell() % tarfile.RECORDSIZE))
        file.flush()
        os.fsync(file.fileno())
