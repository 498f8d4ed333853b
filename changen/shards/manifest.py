"""`manifest.json` and the shards' records: what a set was made from, and which shards are whole."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, NonNegativeInt, PositiveInt

from changen.common.errors import require
from changen.common.files import remote
from changen.common.files.remote import is_dir, is_file
from changen.common.files.storage import checked, json_bytes, read_json, write_json
from changen.shards.tar import SHARD_NAME
from changen.shards.upgrade import upgrade

RECORDS_NAME = ".records"
MANIFEST_NAME = "manifest.json"
TERMS_NAME = "terms.json"  # among the records
SHARD_FORMAT = 1
# Only for sets in which contours appear, as a reader of format 1 relies on their never doing so.
FORMAT_WITH_NEW_CONTOURS = NEWEST_FORMAT = 2


class _Counts(BaseModel, defer_build=True):
    without_change: NonNegativeInt  # samples
    transitions: dict[str, NonNegativeInt]  # changed pixels, as in "tree to building"


class Terms(BaseModel, defer_build=True):
    license: str | None = None
    credits: tuple[str, ...] = ()


class Entry(BaseModel, defer_build=True):
    """A finished shard."""

    name: str
    count: NonNegativeInt
    bytes: NonNegativeInt
    sha256: str
    counts: _Counts | None = None


class _Record(Entry):
    skipped: dict[str, str]


class Records:
    """A small file for each finished shard, which needs no lock. They override the manifest.

    The licence and credits have one too, so that a process that lacks them cannot undo them.
    """

    def __init__(self, folder: Path, manifest: dict[str, Any] | None = None) -> None:
        self.folder = folder / RECORDS_NAME
        self.entries: dict[str, dict[str, Any]] = {}
        self.skipped: dict[str, str] = {}
        self.terms: dict[str, Any] = {}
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
        self.terms = _fields_of(Terms, manifest) | self.terms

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
            if name == TERMS_NAME:
                checked(Terms, record, self.folder / name)
                self.terms = _fields_of(Terms, record)
                continue
            require(
                _Record.model_fields.keys() - record.keys() <= {"counts"}
                and f"{record['name']}.json" == name,
                f"{self.folder / name} is damaged. Delete it, and run the command again.",
            )
            checked(_Record, record, self.folder / name)
            self.entries[record["name"]] = _fields_of(Entry, record)
            self.skipped |= record["skipped"]
        self._versions = versions
        return bool(fresh)

    def add(self, entry: dict[str, Any], skipped: dict[str, str]) -> None:
        unlisted = {name: why for name, why in skipped.items() if name not in self.skipped}
        self._write(f"{entry['name']}.json", entry | {"skipped": unlisted})
        self.entries[entry["name"]] = entry
        self.skipped |= unlisted

    def amend_terms(self, given: dict[str, Any]) -> None:
        self.refresh()
        if (terms := _fields_of(Terms, self.terms | given)) != self.terms:
            self._write(TERMS_NAME, terms)
            self.terms = terms

    def _write(self, name: str, content: dict[str, Any]) -> None:
        if not remote.is_remote(self.folder):
            self.folder.mkdir(exist_ok=True)
        write_json(self.folder / name, content)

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
    return name == TERMS_NAME or bool(SHARD_NAME.fullmatch(name.removesuffix(".json")))


def _fields_of(kind: type[BaseModel], content: dict[str, Any]) -> dict[str, Any]:
    return {key: content[key] for key in kind.model_fields if key in content}


class _Settings(BaseModel, defer_build=True):
    n: PositiveInt
    shard_size: PositiveInt
    size: PositiveInt
    frames: PositiveInt
    image_format: str


class _Origin(BaseModel, defer_build=True):
    fingerprint: str | None


class _Recipe(BaseModel, defer_build=True):
    name: str | None
    defaults: dict[str, Any]


class _Skipped(BaseModel, defer_build=True):
    file: str
    reason: str


class _Manifest(Terms):
    """What every reader relies on."""

    format_version: int
    settings: _Settings
    recipe: _Recipe | None = None
    model: _Origin
    generator_credits: tuple[str, ...] = ()
    source: _Origin
    condition: str
    classes: list[str]
    segmenter: dict[str, Any] | None
    complete: bool
    shards: list[Entry]
    skipped: tuple[_Skipped, ...] = ()


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST_NAME
    require(is_dir(folder), f"{folder} does not exist, or is not a folder.")
    require(is_file(path), f"{folder} has no {MANIFEST_NAME}, so 'changen synth' did not make it.")
    content = read_json(path)
    require(
        {"format_version", "settings", "shards"} <= content.keys(),
        f"{path} is not a changen manifest.",
    )
    require(
        not isinstance(content["format_version"], int)
        or content["format_version"] <= NEWEST_FORMAT,
        f"{path} is of shard format {content['format_version']}, and this changen reads up to "
        f"{NEWEST_FORMAT}. Upgrade changen.",
    )
    checked(_Manifest, content, path)
    require(
        all(SHARD_NAME.fullmatch(str(entry.get("name"))) for entry in content["shards"]),
        f"{path} lists a file that is no shard. Restore it from a copy.",
    )
    return upgrade(content)


def read_with_records(folder: Path) -> dict[str, Any]:
    """The manifest, with the shards that were finished since it was last written."""
    content = read_manifest(folder)
    records = Records(folder, content)
    records.refresh()
    return content | records.terms | {"shards": records.shards()}


def identity(description: dict[str, Any]) -> dict[str, Any]:
    """All that a sample depends on. `n` is not among it, so a set can be extended."""
    model, source = description["model"], description["source"]
    found = {key: value for key, value in description["settings"].items() if key != "n"}
    found |= {"model": model["fingerprint"], "source": source["fingerprint"]}
    found |= {"source contents": source["contents"]} if "contents" in source else {}
    found |= {key: description[key] for key in ("classes", "segmenter")}
    return found | model.get("behaviour", {})


def shard_indices(settings: dict[str, Any], number: int) -> range:
    size = settings["shard_size"]
    return range(number * size, min(settings["n"], (number + 1) * size))


def shard_count(settings: dict[str, Any]) -> int:
    return -(-settings["n"] // settings["shard_size"])
