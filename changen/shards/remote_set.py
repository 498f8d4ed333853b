"""A run's folder in an object store. Shards are written to local disk, and uploaded when whole."""

import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

from changen.common.files.remote import listing, reaching, upload
from changen.shards.shard_set import ShardSet
from changen.shards.tar import describe_shard, shard_name


class RemoteShardSet(ShardSet):
    @property
    def scratch(self) -> Path:
        return Path(tempfile.gettempdir())

    def add(self, number: int, partial: Path, skipped: dict[str, str]) -> None:
        final, count = self.folder / shard_name(number), len(self.indices(number))
        before = self.records.entries.get(final.name)
        entry = describe_shard(partial, final.name, count)[0]
        upload(partial, final)
        partial.unlink()
        self.records.refresh()
        if self.records.entries.get(final.name) not in (before, entry):
            # Another copy of this command made it too. Whose pixels stayed, only the store knows.
            with reaching(final):
                entry = describe_shard(final, final.name, count)[0]
        self._record(entry, skipped)
        self.save()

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
