"""Any sample of a folder of shards, by its position in an endless shuffle."""

import hashlib
import tarfile
from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import numpy as np

from changen.common.errors import require
from changen.common.randomness import derived_seed, shuffled_index
from changen.shards.manifest import read_manifest
from changen.shards.marks import read_marks
from changen.shards.sample import Sample
from changen.shards.tar import read_shard, reporting_damage, stored_samples

# Samples are mixed among this many shards at a time, so a reader need not index a whole set.
SHARDS_MIXED = 8


class ShuffledSamples:
    """Each epoch holds every sample once. Only shards that the manifest lists are read."""

    def __init__(self, folder: Path, seed: int, leave_out: Path | None = None) -> None:
        self.folder, self.seed, self.manifest = folder, seed, read_manifest(folder)
        self.entries = self.manifest["shards"]
        require(bool(self.entries), f"{folder} holds no finished shard yet.")
        for entry in self.entries:
            path = folder / entry["name"]
            require(
                path.is_file() and path.stat().st_size == entry["bytes"],
                f"{path} is missing or incomplete. Put it back, or run the command that made it "
                "again.",
            )
        marked = read_marks(leave_out).by_shard(self.manifest) if leave_out else {}
        self._left_out = [
            sorted(place for place in marked.get(entry["name"], ()) if place < entry["count"])
            for entry in self.entries
        ]
        pairs = zip(self.entries, self._left_out, strict=True)
        self._counts: list[int] = [entry["count"] - len(places) for entry, places in pairs]
        self.count = sum(self._counts)
        require(self.count > 0, f"Every sample of {folder} is marked.")
        digests = "".join(entry["sha256"] for entry in self.entries)
        digests += str(self._left_out) if any(self._left_out) else ""
        self.fingerprint = hashlib.sha256(digests.encode()).hexdigest()
        self._offsets: dict[int, list[int]] = {}
        self._epoch: tuple[int, list[int], list[int]] = (-1, [], [])

    def __getitem__(self, position: int) -> Sample:
        return self.read(*self.locate(position))

    def read(self, shard: int, place: int) -> Sample:
        path = self.folder / self.entries[shard]["name"]
        if shard not in self._offsets:
            offsets = _sample_offsets(path, self.entries[shard]["count"])
            self._offsets[shard] = np.delete(offsets, self._left_out[shard]).tolist()
        return next(read_shard(path, self._offsets[shard][place]))

    def locate(self, position: int) -> tuple[int, int]:
        """The number of a shard, and a place in it."""
        epoch, offset = divmod(position, self.count)
        order, starts = self._order(epoch)
        first = (bisect_right(starts, offset) - 1) // SHARDS_MIXED * SHARDS_MIXED
        start, end = starts[first], starts[min(first + SHARDS_MIXED, len(order))]
        seed = derived_seed(self.seed, "mix", epoch, first)
        offset = start + shuffled_index(seed, offset - start, end - start)
        turn = bisect_right(starts, offset) - 1
        return order[turn], offset - starts[turn]

    def _order(self, epoch: int) -> tuple[list[int], list[int]]:
        if self._epoch[0] != epoch:
            shards = len(self.entries)
            order = [shuffled_index(self.seed, epoch * shards + n, shards) for n in range(shards)]
            starts = list(accumulate((self._counts[n] for n in order), initial=0))
            self._epoch = (epoch, order, starts)
        return self._epoch[1:]


def _sample_offsets(path: Path, count: int) -> list[int]:
    with reporting_damage(path):
        offsets = [one.offset for one in stored_samples(path)]
        if len(offsets) != count:
            raise tarfile.ReadError(f"{len(offsets)} samples, not {count}")
    return offsets
