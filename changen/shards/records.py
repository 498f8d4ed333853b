"""One small file for each finished shard. Many processes can add them without a lock."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from changen.common.errors import require
from changen.common.files import remote
from changen.common.files.storage import read_json, write_json
from changen.shards.tar import SHARD_NAME

RECORDS_NAME = ".records"
ENTRY_KEYS = ("name", "count", "bytes", "sha256")


class Records:
    """What a manifest lists, overridden by the records, which are never older."""

    def __init__(self, folder: Path, manifest: dict[str, Any] | None = None) -> None:
        self.folder = folder / RECORDS_NAME
        self.entries = {entry["name"]: entry for entry in (manifest or {}).get("shards", ())}
        self.skipped = {one["file"]: one["reason"] for one in (manifest or {}).get("skipped", ())}
        self._versions: dict[str, Any] = {}

    def shards(self) -> list[dict[str, Any]]:
        return [self.entries[name] for name in sorted(self.entries)]

    def refresh(self) -> bool:
        """Reads what is new, and tells whether there was any."""
        listed = remote.versions(self.folder) if remote.is_remote(self.folder) else self._listed()
        versions = {name: one for name, one in listed.items() if is_record(name)}
        fresh = sorted(name for name in versions if versions[name] != self._versions.get(name))
        for name in fresh:
            record = read_json(self.folder / name)
            require(
                {*ENTRY_KEYS, "skipped"} <= record.keys() and f"{record['name']}.json" == name,
                f"{self.folder / name} is damaged. Delete it, and run the command again.",
            )
            self.entries[record["name"]] = {key: record[key] for key in ENTRY_KEYS}
            self.skipped |= record["skipped"]
        self._versions = versions
        return bool(fresh)

    def add(self, entry: dict[str, Any], skipped: dict[str, str]) -> None:
        if not remote.is_remote(self.folder):
            self.folder.mkdir(exist_ok=True)
        unlisted = {name: why for name, why in skipped.items() if name not in self.skipped}
        write_json(self.folder / f"{entry['name']}.json", entry | {"skipped": unlisted})
        self.entries[entry["name"]] = entry
        self.skipped |= unlisted

    def _listed(self) -> dict[str, Any]:
        found = []
        with suppress(FileNotFoundError), os.scandir(self.folder) as files:
            found = [file for file in files if is_record(file.name)]
        return {file.name: (file.inode(), file.stat().st_mtime_ns) for file in found}


def is_record(name: str) -> bool:
    return bool(SHARD_NAME.fullmatch(name.removesuffix(".json")))
