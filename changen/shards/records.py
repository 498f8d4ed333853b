"""One small file for each finished shard. Many processes can add them without a lock."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, NonNegativeInt

from changen.common.errors import require
from changen.common.files import remote
from changen.common.files.storage import checked, json_bytes, read_json, write_json
from changen.shards.tar import SHARD_NAME

RECORDS_NAME = ".records"


class Entry(BaseModel, defer_build=True):
    """A finished shard."""

    name: str
    count: NonNegativeInt
    bytes: NonNegativeInt
    sha256: str


class _Record(Entry):
    skipped: dict[str, str]


class Records:
    """What a manifest lists, overridden by the records, which are never older."""

    def __init__(self, folder: Path, manifest: dict[str, Any] | None = None) -> None:
        self.folder = folder / RECORDS_NAME
        self.entries: dict[str, dict[str, Any]] = {}
        self.skipped: dict[str, str] = {}
        self._versions: dict[str, Any] = {}
        self.adopt(manifest or {})

    def adopt(self, manifest: dict[str, Any]) -> None:
        """Records that have been read stand, and are not read again."""
        unread = (
            one for one in manifest.get("shards", ()) if f"{one['name']}.json" not in self._versions
        )
        self.entries |= {entry["name"]: entry for entry in unread}
        self.skipped = {
            one["file"]: one["reason"] for one in manifest.get("skipped", ())
        } | self.skipped

    def shards(self) -> list[dict[str, Any]]:
        return [self.entries[name] for name in sorted(self.entries)]

    def refresh(self) -> bool:
        """Reads what is new, and tells whether there was any."""
        listed = remote.listing(self.folder) if remote.is_remote(self.folder) else self._listed()
        versions = {name: one for name, one in listed.items() if is_record(name)}
        fresh = sorted(name for name in versions if versions[name] != self._versions.get(name))
        unknown = [name for name in fresh if not self._is_known(name, versions[name])]
        fetched: list[Any] = [None] * len(unknown)
        if remote.is_remote(self.folder):
            fetched = remote.read_many(self.folder, unknown)
        for name, content in zip(unknown, fetched, strict=True):
            record = read_json(self.folder / name, content)
            require(
                _Record.model_fields.keys() <= record.keys() and f"{record['name']}.json" == name,
                f"{self.folder / name} is damaged. Delete it, and run the command again.",
            )
            checked(_Record, record, self.folder / name)
            self.entries[record["name"]] = {key: record[key] for key in Entry.model_fields}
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

    def _is_known(self, name: str, version: Any) -> bool:
        """S3 lists most objects' MD5, which shows if a record adds nothing to the manifest."""
        entry = self.entries.get(name.removesuffix(".json"))
        if entry is None or not isinstance(version, dict):
            return False
        expected = hashlib.md5(json_bytes(entry | {"skipped": {}}), usedforsecurity=False)
        return str(version.get("ETag")).strip('"') == expected.hexdigest()

    def _listed(self) -> dict[str, Any]:
        found = []
        with suppress(FileNotFoundError), os.scandir(self.folder) as files:
            found = [file for file in files if is_record(file.name)]
        return {file.name: (file.inode(), file.stat().st_mtime_ns) for file in found}


def is_record(name: str) -> bool:
    return bool(SHARD_NAME.fullmatch(name.removesuffix(".json")))
