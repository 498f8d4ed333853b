"""The samples of a set that are judged."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from changen.common.errors import require
from changen.common.files.remote import names_in
from changen.common.randomness import evenly_spaced
from changen.shards.manifest import read_with_records
from changen.shards.sample import Sample
from changen.shards.tar import read_shard

LARGEST_SIDE, MOST_DATES = 512, 8  # of a larger sample, the middle and the first dates are judged
USUAL_PIXELS, FEWEST_USUAL = 1400 * 128 * 128, 24  # over all dates
FEWEST_SAMPLES, SHARDS_VISITED = 8, 16


class Choice:
    """Takes the first samples of shards from all over the set, as any prefix of one is fair.

    Args:
        wanted: `None` for as many as `usual`.
    """

    def __init__(self, folder: Path, wanted: int | None) -> None:
        self.folder, self.manifest = folder, read_with_records(folder)
        present = set(names_in(folder))
        entries = [one for one in self.manifest["shards"] if one["name"] in present]
        self.available: int = sum(entry["count"] for entry in entries)
        require(
            self.available >= FEWEST_SAMPLES,
            f"{folder} holds {self.available} finished samples, and judging needs "
            f"{FEWEST_SAMPLES}. Make more with a higher --n.",
        )
        settings = self.manifest["settings"]
        self.side: int = min(settings["size"], LARGEST_SIDE)
        self.dates: int = min(settings["frames"], MOST_DATES)
        self.usual = max(FEWEST_USUAL, USUAL_PIXELS // (self.dates * self.side**2))
        self.count = min(wanted or self.usual, self.available)
        spread = evenly_spaced(entries, SHARDS_VISITED)
        enough = sum(entry["count"] for entry in spread) >= self.count
        self._entries: list[dict[str, Any]] = list(spread) if enough else entries

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.manifest["classes"])

    @property
    def has_contours(self) -> bool:
        return self.manifest["condition"] == "contours"

    @property
    def has_real_dates(self) -> bool:
        return self.manifest["source"]["kind"] != "layouts"

    def __iter__(self) -> Iterator[Sample]:
        left, entries = self.count, sorted(self._entries, key=lambda entry: entry["count"])
        for done, entry in enumerate(entries):
            share = min(entry["count"], -(-left // (len(entries) - done)))
            left -= share
            yield from map(self._cut, islice(read_shard(self.folder / entry["name"]), share))

    def _cut(self, sample: Sample) -> Sample:
        """In the order in which it was painted, so that the judge learns from real dates."""
        sample = sample.backwards() if sample.is_reversed else sample
        start = (len(sample.images[0]) - self.side) // 2
        middle = (slice(start, start + self.side),) * 2
        return replace(
            sample,
            images=[image[middle] for image in sample.images[: self.dates]],
            masks=[mask[middle] for mask in sample.masks[: self.dates]],
            changes=[change[middle] for change in sample.changes[: self.dates - 1]],
        )
