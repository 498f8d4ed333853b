"""A run's folder, which any number of processes may fill at once."""

import tempfile
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from changen.common.errors import ChangenError, require
from changen.common.files.ownership import require_replaceable
from changen.common.files.remote import is_dir, is_file, listing, names_in, reaching, upload
from changen.common.files.storage import (
    PARTIAL_SUFFIX,
    create_json,
    refuse_other_settings,
    write_json,
)
from changen.common.model_card import CARD_NAME
from changen.shards.card import (
    CARD_FILES,
    PICTURE_NAME,
    draw_picture,
    warn_of_kept_readme,
    write_set_card,
)
from changen.shards.manifest import (
    MANIFEST_NAME,
    SHARD_FORMAT,
    Records,
    identity,
    is_record,
    read_manifest,
    shard_count,
    shard_indices,
)
from changen.shards.published import (
    SIZES_NAME,
    reason_without_folders,
    without_folders,
    write_sizes,
)
from changen.shards.settings import PublishingSettings
from changen.shards.tar import SHARD_NAME, describe_shard, is_own_shard, read_shard, shard_name

LITTER_SECONDS = 60  # no small file takes this long to write


class ShardSet:
    """Opening checks that the folder is empty or holds this very run, and writes nothing.

    Args:
        description: The manifest's `settings`, `model`, `source`, `classes` and `segmenter`,
            and any `generator_credits`.
        defaults: The value of each setting that a manifest may leave out.
        root: The source's folder, which the manifest does not tell.
        publishing: What the card says from now on.
    """

    def __init__(
        self,
        folder: Path,
        description: dict[str, Any],
        defaults: dict[str, Any],
        root: Path | None = None,
        publishing: PublishingSettings | None = None,
    ) -> None:
        self.folder, self._defaults, self._root = folder, defaults, root
        self._terms = publishing.terms if publishing else {}
        self.description = description = _published(description)
        self.settings = description["settings"]
        self.shard_count = shard_count(self.settings)
        self.records, self.was_complete = Records(folder), False
        require(not is_file(folder), f"{folder} is a file, not a folder. Choose another --out.")
        # Listed first, as another process may be starting. A checkout's shards/ has a README.
        names = names_in(folder)
        ours = (*CARD_FILES, SIZES_NAME) if is_dir(self.records.folder) else (CARD_NAME,)
        others = [folder / name for name in names if name not in ours and name[0] != "."]
        if is_file(folder / MANIFEST_NAME):
            self._resume()
            for path in others:
                unrecorded = (
                    SHARD_NAME.fullmatch(path.name) and path.name not in self.records.entries
                )
                if unrecorded and int(path.stem) < self.shard_count:
                    require_replaceable(path, is_own_shard)
        else:
            require(
                not others,
                f"{folder} is not empty, and has no {MANIFEST_NAME}. Choose another --out.",
            )

    @property
    def count(self) -> int:
        return sum(entry["count"] for entry in self.records.entries.values())

    @property
    def scratch(self) -> Path:
        """Where shards lie until they are whole."""
        return self.folder

    @property
    def unrecorded(self) -> int:
        """The samples that no process has finished."""
        return max(0, self.settings["n"] - self.count)

    def indices(self, number: int) -> range:
        return shard_indices(self.settings, number)

    def state(self, number: int) -> str:
        """`whole`, `moved` (finished, but not here) or `lacking`."""
        entry = self.records.entries.get(shard_name(number))
        if entry is None or entry["count"] < len(self.indices(number)):
            return "lacking"
        if (size := self._size_of(entry["name"])) is None:
            return "moved"
        return "whole" if size == entry["bytes"] else "lacking"

    def begin(self) -> None:
        """Of processes that start together, the first decides what the folder holds."""
        self._make_folder()
        # Listed first: without a manifest after that, they are of a set that was cleared out.
        records = [
            self.records.folder / one for one in names_in(self.records.folder) if is_record(one)
        ]
        if not is_file(self.folder / MANIFEST_NAME):
            self._clear_records(records)
        if not create_json(self.folder / MANIFEST_NAME, self._manifest()):
            self._resume()
        self.records.amend_terms(self._terms)
        self._remove_litter()
        if self.state(0) == "whole" and not is_file(self.folder / PICTURE_NAME):
            with suppress(ChangenError):  # a damaged shard is about to be rebuilt
                self._draw_picture(self.folder / shard_name(0))
        card = self.save()
        if self._terms and card != CARD_NAME:
            warn_of_kept_readme(self.folder, card)

    def _draw_picture(self, shard: Path) -> None:
        draw_picture(self.folder, read_shard(shard), self.description["classes"])

    def _size_of(self, name: str) -> int | None:
        try:
            return (self.folder / name).stat().st_size
        except FileNotFoundError:
            return None

    def _make_folder(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)

    def _clear_records(self, listed: list[Path]) -> None:
        for record in listed:
            with suppress(FileNotFoundError):
                record.unlink()

    def _remove_litter(self) -> None:
        for folder in (self.folder, self.records.folder):
            for litter in folder.glob(f".*.json.*{PARTIAL_SUFFIX}"):
                with suppress(FileNotFoundError):
                    if time.time() - litter.stat().st_mtime > LITTER_SECONDS:
                        litter.unlink()

    def add(
        self,
        number: int,
        partial: Path,
        skipped: dict[str, str],
        counts: dict[str, Any] | None = None,
    ) -> None:
        """Gives a written shard its name and its record.

        `counts` has the samples `without_change`, and the changed pixels of its `transitions`.
        """
        counted = {"counts": counts} if counts else {}
        if number == 0:
            with suppress(ChangenError):  # another copy of this command has cleared it away
                self._draw_picture(partial)
        self._store(number, partial, skipped, counted)
        self.save()

    def _store(
        self, number: int, partial: Path, skipped: dict[str, str], counted: dict[str, Any]
    ) -> None:
        final, count = self.folder / shard_name(number), len(self.indices(number))
        try:
            entry, inode = describe_shard(partial, final.name, count)
            partial.replace(final)
        except OSError:
            self.records.refresh()
            if partial.exists() or self.state(number) == "lacking":
                raise
            return  # another copy of this command finished the shard, and cleared up
        self._record(entry | counted, skipped)
        with suppress(FileNotFoundError):  # moved away already
            # Another copy may have replaced the file meanwhile, with pixels rounded otherwise.
            while final.stat().st_ino != inode:
                entry, inode = describe_shard(final, final.name, count)
                self._record(entry | counted, skipped)
        for litter in self.folder.glob(f".{final.name}.*{PARTIAL_SUFFIX}"):
            litter.unlink(missing_ok=True)

    def _record(self, entry: dict[str, Any], skipped: dict[str, str]) -> None:
        self.records.add(entry, self._reasons(skipped))

    def _reasons(self, skipped: dict[str, str]) -> dict[str, str]:
        return {name: reason_without_folders(why, self._root) for name, why in skipped.items()}

    def save(self) -> str | None:
        """Whoever writes last looks once more, so nothing stale stands. Gives the card's name."""
        self.records.refresh()
        while True:
            write_sizes(self.folder, self.records.shards())
            write_json(self.folder / MANIFEST_NAME, manifest := self._manifest())
            card = write_set_card(self.folder, manifest)
            if not self.records.refresh():
                return card

    def _manifest(self) -> dict[str, Any]:
        skipped = self._reasons(self.records.skipped)
        # Another job may be extending the set.
        settings = self.settings | {"n": max(self.settings["n"], self._reach())}
        return {
            "format_version": SHARD_FORMAT,
            **self.description | {"settings": settings},
            **self.records.terms,
            "count": self.count,
            "complete": self.count == settings["n"],
            "shards": self.records.shards(),
            "skipped_count": len(skipped),
            "skipped": [{"file": name, "reason": why} for name, why in sorted(skipped.items())],
        }

    def _reach(self) -> int:
        last = max(self.records.entries, default=None)
        if last is None:
            return 0
        return int(last[:-4]) * self.settings["shard_size"] + self.records.entries[last]["count"]

    def _resume(self) -> None:
        stored = read_manifest(self.folder)
        there, here = (
            self._defaults | identity(one) for one in (_published(stored), self.description)
        )
        refuse_other_settings(self.folder, there, here)
        self.was_complete = stored["complete"]
        self.records.adopt(stored)
        self.records.refresh()
        require(
            self._reach() <= self.settings["n"],
            f"{self.folder} already holds {self._reach():,} samples, more than --n "
            f"{self.settings['n']:,}, and nothing is deleted. Raise --n, or choose another --out.",
        )


def _published(description: dict[str, Any]) -> dict[str, Any]:
    parts = ("settings", "model", "source", "segmenter")
    return description | {part: without_folders(description[part]) for part in parts}


class RemoteShardSet(ShardSet):
    """In an object store. Shards are written to local disk, and uploaded when whole."""

    @property
    def scratch(self) -> Path:
        return Path(tempfile.gettempdir())

    def _store(
        self, number: int, partial: Path, skipped: dict[str, str], counted: dict[str, Any]
    ) -> None:
        final, count = self.folder / shard_name(number), len(self.indices(number))
        before = self.records.entries.get(final.name)
        entry = describe_shard(partial, final.name, count)[0] | counted
        upload(partial, final)
        partial.unlink()
        self.records.refresh()
        if self.records.entries.get(final.name) not in (before, entry):
            # Another copy of this command made it too. Whose pixels stayed, only the store knows.
            with reaching(final):
                entry = describe_shard(final, final.name, count)[0] | counted
        self._record(entry, skipped)

    @cached_property
    def _objects(self) -> dict[str, dict[str, Any]]:
        """As the run found them. One listing spares a request for each shard."""
        return listing(self.folder)

    def _size_of(self, name: str) -> int | None:
        return self._objects.get(name, {}).get("size")

    def _clear_records(self, listed: list[Path]) -> None:
        with reaching(self.folder):
            super()._clear_records(listed)

    def _make_folder(self) -> None:
        """A bucket is never made, as a mistyped name would make a new one."""
        folder: Any = self.folder
        if folder.protocol not in ("s3", "s3a", "gs", "gcs", "az", "abfs"):
            self.records.folder.mkdir(parents=True, exist_ok=True)

    def _remove_litter(self) -> None:
        """An upload that is cut off leaves no object."""
