"""A run's folder in an object store. Shards are written to local disk, and uploaded when whole."""

import tempfile
from pathlib import Path
from typing import Any

from changen.common.files.remote import reaching, upload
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
        self.records.add(entry, skipped)
        self.save()

    def _make_folder(self) -> None:
        """A bucket is never made, as a mistyped name would make a new one."""
        folder: Any = self.folder
        if folder.protocol not in ("s3", "s3a", "gs", "gcs", "az", "abfs"):
            self.records.folder.mkdir(parents=True, exist_ok=True)

    def _remove_litter(self) -> None:
        """An upload that is cut off leaves no object."""
