"""`changen export`: shards as the folders of PNG files that other tools read."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from changen.common.errors import require
from changen.common.files.ownership import require_own_record, require_replaceable
from changen.common.files.remote import is_file
from changen.common.files.storage import (
    atomic_path,
    holds_files,
    naming,
    partial_path,
    read_json,
    refuse_other_settings,
    sha256_of,
    write_json,
)
from changen.common.model_card import CARD_NAME
from changen.common.tiles import IGNORE, Mask
from changen.imagery.datasets.paired.second import SECOND, class_map
from changen.shards.card import PICTURE_NAME, draw_picture, making_of, warn_of_kept_readme
from changen.shards.export_card import (
    Tally,
    georeferencing,
    is_own_table,
    table_name,
    table_row,
    write_export_card,
)
from changen.shards.manifest import read_with_records
from changen.shards.marks import read_marks
from changen.shards.reading.scenes import Origin, Side, origin_of, sides_of
from changen.shards.sample import Sample, encode_image, encode_png
from changen.shards.settings import ExportSettings
from changen.shards.tar import read_shard, reporting_damage, stored_samples

RECORD_NAME = "export.json"
FOLDERS = {"levir": ("A", "B", "label"), "second": ("im1", "im2", "label1", "label2")}
TO_REBUILD = "'changen verify' tells how to rebuild it."


class Export:
    """Opening checks the set and the folder, and writes nothing."""

    def __init__(self, settings: ExportSettings) -> None:
        folder = self.folder = settings.folder
        self.settings = settings
        manifest = self._manifest = read_with_records(folder)
        self.entries: list[dict[str, Any]] = manifest["shards"]
        self.count: int = sum(entry["count"] for entry in self.entries)
        require(
            self.count == manifest["settings"]["n"],
            f"{folder} is unfinished. Run the 'changen synth' that made it again.",
        )
        self.class_map: dict[str, str] = {}
        if settings.layout == "second":
            require(
                manifest["condition"] != "contours",
                f"{folder} has contours, and SECOND needs classes.",
            )
            self.class_map = class_map(manifest["classes"], settings.class_map)
        self._colours = np.zeros((256, 3), np.uint8)
        for value, name in enumerate(self.class_map.values()):
            assert SECOND.colours is not None
            self._colours[value] = list(SECOND.colours[SECOND.names.index(name)].to_bytes(3))
        digest = hashlib.sha256(json.dumps([entry["sha256"] for entry in self.entries]).encode())
        origin = {
            "shards": digest.hexdigest(),
            "val_share": settings.val_share,
            "class_map": self.class_map,
        }
        self._left_out: frozenset[int] = frozenset()
        if settings.leave_out:
            marks = read_marks(settings.leave_out)
            require(marks.fit(manifest), marks.misfit)
            self._left_out = marks.indices
            origin["left_out"] = hashlib.sha256(str(sorted(marks.indices)).encode()).hexdigest()
        self.splits = (settings.split, "val") if settings.val_share else (settings.split,)
        self._record: dict[str, Any] = {"layout": settings.layout}
        self._record |= dict.fromkeys(self.splits, origin)
        stored = {}
        if (settings.out / RECORD_NAME).is_file():
            require_own_record(settings.out / RECORD_NAME, "layout")
            stored = read_json(settings.out / RECORD_NAME)
            refuse_other_settings(settings.out, stored, self._record)
            for split in set(self.splits) - stored.keys():
                self._require_unused(split)
            for split in self.splits:
                require_replaceable(settings.out / table_name(split), is_own_table)
            self._record = stored | self._record
        else:
            require(
                not holds_files(settings.out), f"{settings.out} is not empty. Choose another --out."
            )
        self._record |= settings.terms
        self._sides = self._choose_sides(stored) if settings.val_share else {}

    def _choose_sides(self, stored: dict[str, Any]) -> dict[Origin, Side]:
        origins: Counter[Origin] = Counter()
        for path in self._paths():
            with reporting_damage(path):
                facts = (one.facts() for one in stored_samples(path))
                origins.update(
                    origin_of(one) for one in facts if one["index"] not in self._left_out
                )
        sides = sides_of(origins, self.settings.val_share)
        held_out = self._record["held_out"] = len(
            {one.place for one in sides if sides[one] == "val"}
        )
        require(
            "val" not in stored or stored.get("held_out") == held_out,
            f"An earlier changen split {self.settings.out} otherwise. Choose another --out.",
        )
        return sides

    def run(self, advance: Callable[[int], None]) -> dict[str, int]:
        """Returns the pairs in each split."""
        out, folders = self.settings.out, FOLDERS[self.settings.layout]
        out.mkdir(parents=True, exist_ok=True)
        write_json(out / RECORD_NAME, self._record)
        for folder in (*folders, "list"):
            (out / folder).mkdir(exist_ok=True)
        classes = self._manifest["classes"] if self._manifest["condition"] != "contours" else ()
        tallies = {split: Tally(classes) for split in self.splits}
        with ExitStack() as files:

            def opened(path: Path) -> TextIO:
                return files.enter_context(files.enter_context(atomic_path(path)).open("w"))

            lists = {split: opened(out / "list" / f"{split}.txt") for split in self.splits}
            tables = {split: opened(out / table_name(split)) for split in self.splits}
            for sample in self._samples():
                if split := self._split_of(sample):
                    tallies[split].add(sample)
                    for name in self._write_pairs(sample, split):
                        lists[split].write(f"{name}\n")
                        tables[split].write(table_row(name, folders, sample.facts))
                advance(1)
        self._write_card(tallies)
        return {split: tally.pairs for split, tally in tallies.items()}

    def _write_pairs(self, sample: Sample, split: str) -> Iterator[str]:
        """Yields the name of each step's pair."""
        series, place = len(sample.changes) > 1, georeferencing(sample.facts)
        for date, change in enumerate(sample.changes):
            name = f"{split}_{sample.facts['index']:09d}{f'_{date + 1:03d}' * series}.png"
            paths = [self.settings.out / one / name for one in FOLDERS[self.settings.layout]]
            # Earlier releases wrote a pair with ignored ground as it was.
            if IGNORE in change or not all(path.exists() for path in paths):
                for path, data in zip(paths, self._files(sample, date), strict=True):
                    _write(path, data)
            for beside in (path.with_name(f"{name}.aux.xml") for path in paths if place):
                if not beside.exists():  # a GIS may have added to it
                    _write(beside, place)
            yield name

    def _write_card(self, tallies: dict[str, Tally]) -> None:
        out, manifest = self.settings.out, self._manifest
        of_set = {
            "size": manifest["settings"]["size"],
            "licences": [manifest["license"]] if manifest.get("license") else [],
            "credits": manifest.get("credits", []),
            "makers": [making_of(manifest)],
        }
        own = {split: tally.record() | of_set for split, tally in tallies.items()}
        self._record["summaries"] = self._record.get("summaries", {}) | own
        write_json(out / RECORD_NAME, self._record)
        if not (out / PICTURE_NAME).exists():
            samples = (one for path in self._paths() for one in read_shard(path))
            draw_picture(out, filter(self._split_of, samples), manifest["classes"])
        card = write_export_card(out, self._record, FOLDERS[self.settings.layout])
        if self.settings.terms and card != CARD_NAME:
            warn_of_kept_readme(out, card)

    def _split_of(self, sample: Sample) -> str:
        """Empty for a sample that is left out."""
        if sample.facts["index"] in self._left_out:
            return ""
        return (self._sides[origin_of(sample.facts)] or "") if self._sides else self.settings.split

    def _require_unused(self, split: str) -> None:
        """A split that the record lacks was not exported, so files of its name are the user's."""
        out, folders = self.settings.out, FOLDERS[self.settings.layout]
        patterns = [f"list/{split}.txt", *(f"{one}/{split}_{'[0-9]' * 9}*.png" for one in folders)]
        taken = next((path for pattern in patterns for path in out.glob(pattern)), None)
        require(taken is None, f"changen did not write {taken}. Choose another --out or --split.")

    def _paths(self) -> Iterator[Path]:
        for entry in self.entries:
            path = self.folder / entry["name"]
            require(is_file(path), f"{path} is missing. {TO_REBUILD}")
            yield path

    def _samples(self) -> Iterator[Sample]:
        for entry, path in zip(self.entries, self._paths(), strict=True):
            require(sha256_of(path) == entry["sha256"], f"{path} is damaged. {TO_REBUILD}")
            yield from read_shard(path)

    def _files(self, sample: Sample, date: int) -> list[bytes]:
        """Neither layout has an ignore value, so ignored ground is made alike on both dates."""
        changed, dates = sample.changes[date] == 1, slice(date, date + 2)

        def coloured(mask: Mask) -> bytes:
            return encode_image(
                np.where(changed[..., None], self._colours[mask], np.uint8(255)), "png"
            )

        before, after = sample.images[dates]
        after = np.where(sample.changes[date][..., None] == IGNORE, before, after)
        files = [encode_image(image, "png") for image in (before, after)]
        if self.class_map:
            return [*files, *map(coloured, sample.masks[dates])]
        return [*files, encode_png(changed * np.uint8(255))]


def _write(path: Path, content: bytes) -> None:
    """As `atomic_path`, without waiting for the disk at each of a million files."""
    draft = partial_path(path)
    try:
        with naming(path):
            draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
