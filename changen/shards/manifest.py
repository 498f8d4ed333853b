"""`manifest.json`: what a folder of shards was made from, and which shards are whole."""

from pathlib import Path
from typing import Any

from changen.errors import require
from changen.shards.tar import shard_name
from changen.storage import (
    PARTIAL_SUFFIX,
    holds_files,
    read_json,
    refuse_other_settings,
    write_json,
)

MANIFEST_NAME = "manifest.json"
SHARD_FORMAT = 1
# What a manifest that lacks one of these settings was made with.
UNSTATED_SETTINGS: dict[str, Any] = {
    "method": "diffusion",
    "guidance_spread": 0.0,
    "object_focus": 0.0,
    "zoom_out": 1.0,
    "removal_limit": 0.6,
    "creation_weight": 1.0,
    "object_guidance": 0.0,
}


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST_NAME
    require(folder.is_dir(), f"{folder} does not exist, or is not a folder.")
    require(path.is_file(), f"{folder} has no {MANIFEST_NAME}, so 'changen synth' did not make it.")
    content = read_json(path)
    require(
        {"format_version", "settings", "shards"} <= content.keys(),
        f"{path} is not a changen manifest.",
    )
    require(
        content["format_version"] <= SHARD_FORMAT,
        f"{path} is of shard format {content['format_version']}, and this changen reads up to "
        f"{SHARD_FORMAT}. Upgrade changen.",
    )
    return content


class ShardSet:
    """A run's folder. Opening checks that it is empty or holds this very run, and writes nothing.

    Args:
        description: The manifest's `settings`, `model`, `source`, `classes` and `segmenter`.
    """

    def __init__(self, folder: Path, description: dict[str, Any]) -> None:
        self.folder, self.description = folder, description
        self.total: int = description["settings"]["n"]
        self.shard_size: int = description["settings"]["shard_size"]
        self.entries: dict[str, dict[str, Any]] = {}
        self.skipped: dict[str, str] = {}
        if (folder / MANIFEST_NAME).is_file():
            self._resume(read_manifest(folder))
        elif holds_files(folder):
            # A checkout's shards/ holds a README on the format.
            others = [path for path in folder.glob("[!.]*") if path.name != "README.md"]
            require(
                not others,
                f"{folder} is not empty, and has no {MANIFEST_NAME}. Choose another --out.",
            )

    @property
    def shard_count(self) -> int:
        return -(-self.total // self.shard_size)

    def indices(self, number: int) -> range:
        return range(number * self.shard_size, min(self.total, (number + 1) * self.shard_size))

    def pending(self) -> list[int]:
        return [number for number in range(self.shard_count) if not self._is_whole(number)]

    def add(self, entry: dict[str, Any]) -> None:
        self.entries[entry["name"]] = entry
        for litter in self.folder.glob(f".{entry['name']}.*{PARTIAL_SUFFIX}"):
            litter.unlink(missing_ok=True)
        self.save()

    def save(self) -> None:
        written = sum(entry["count"] for entry in self.entries.values())
        content = {
            "format_version": SHARD_FORMAT,
            **self.description,
            "count": written,
            "complete": written == self.total,
            "shards": [self.entries[name] for name in sorted(self.entries)],
            "skipped_count": len(self.skipped),
            "skipped": [
                {"file": name, "reason": why} for name, why in sorted(self.skipped.items())
            ],
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        write_json(self.folder / MANIFEST_NAME, content)

    def _is_whole(self, number: int) -> bool:
        entry, path = self.entries.get(shard_name(number)), self.folder / shard_name(number)
        return (
            entry is not None
            and entry["count"] == len(self.indices(number))
            and path.is_file()
            and path.stat().st_size == entry["bytes"]
        )

    def _resume(self, stored: dict[str, Any]) -> None:
        refuse_other_settings(self.folder, _identity(stored), _identity(self.description))
        self.entries = {entry["name"]: entry for entry in stored["shards"]}
        self.skipped = {item["file"]: item["reason"] for item in stored["skipped"]}
        reach = max(
            (
                int(name[:-4]) * self.shard_size + entry["count"]
                for name, entry in self.entries.items()
            ),
            default=0,
        )
        require(
            reach <= self.total,
            f"{self.folder} already holds {reach:,} samples, more than --n {self.total:,}, and "
            "nothing is deleted. Raise --n, or choose another --out.",
        )


def _identity(description: dict[str, Any]) -> dict[str, Any]:
    """All that a sample depends on. `n` is not among it, so a set can be extended."""
    settings = {key: value for key, value in description["settings"].items() if key != "n"}
    return (
        UNSTATED_SETTINGS
        | settings
        | {
            "model": description["model"]["fingerprint"],
            "source": description["source"]["fingerprint"],
            "classes": description["classes"],
            "segmenter": description["segmenter"],
        }
    )
