"""`changen verify`: whether each shard is whole and each label exact."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from changen.common.errors import ChangenError, require
from changen.common.files.remote import Unreachable, names_in, size_of
from changen.common.files.storage import sha256_of
from changen.common.tiles import IGNORE
from changen.shards.manifest import (
    FORMAT_WITH_NEW_CONTOURS,
    read_with_records,
    shard_count,
    shard_indices,
)
from changen.shards.sample import Sample, change_field, from_members
from changen.shards.tar import DAMAGE, shard_name, stored_samples

MISSING, NOT_MADE = "is missing", "has not been made"
FACTS = {"index", "source", "window", "conversion", "changed_share", "created", "removed", "edited"}


@dataclass
class Report:
    manifest: dict[str, Any]
    faults: dict[str, str] = field(default_factory=dict)  # by file name
    strays: list[str] = field(default_factory=list)  # tars that are no part of the set
    counts: Counter[str] = field(default_factory=Counter)
    transitions: Counter[str] = field(default_factory=Counter)  # changed pixels

    def statistics(self) -> dict[str, Any]:
        """Of the shards without a fault."""
        changed = self.counts["changed"]
        return {
            "samples": self.counts["samples"],
            "without_change": self.counts["without_change"],
            "changed_share": changed / max(1, self.counts["labelled"]),
            "transitions": {
                name: pixels / changed for name, pixels in self.transitions.most_common()
            },
        }


def verify_set(
    folder: Path, decode: bool, workers: int | None, advance: Callable[[int], None]
) -> Report:
    manifest = read_with_records(folder)
    entries = {entry["name"]: entry for entry in manifest["shards"]}
    numbers, report = range(shard_count(manifest["settings"])), Report(manifest)

    def check(number: int) -> Report:
        name, found = shard_name(number), Report(manifest)
        try:
            _check_file(
                folder / name, entries.get(name), shard_indices(manifest["settings"], number)
            )
            if decode:
                _check_samples(folder / name, shard_indices(manifest["settings"], number), found)
        except Unreachable:
            raise
        except DAMAGE as error:
            fault = str(error) if isinstance(error, ChangenError) else f"is damaged ({error})"
            return Report(manifest, {name: fault})
        return found

    with ThreadPoolExecutor(workers) as pool:
        for found in pool.map(check, numbers):
            report.faults |= found.faults
            report.counts += found.counts
            report.transitions += found.transitions
            advance(1)
    present = {name for name in names_in(folder) if name.endswith(".tar") and name[0] != "."}
    report.strays = sorted(present - set(map(shard_name, numbers)))
    return report


def _check_file(path: Path, entry: dict[str, Any] | None, indices: range) -> None:
    if entry is None or entry["count"] < len(indices):
        raise ChangenError(NOT_MADE)
    require(
        entry["count"] == len(indices),
        f"is listed with {entry['count']} samples, not {len(indices)}",
    )
    if (size := size_of(path)) is None:
        raise ChangenError(MISSING)
    require(size == entry["bytes"], f"has {size:,} bytes, not {entry['bytes']:,}")
    require(sha256_of(path) == entry["sha256"], "does not match its checksum")


def _check_samples(path: Path, indices: range, report: Report) -> None:
    settings, keys = report.manifest["settings"], []
    dates = range(1, settings["frames"] + 1)
    fields = {"json", *(f"{change_field(date)}.png" for date in dates[1:])}
    fields |= {
        f"t{date}{end}" for date in dates for end in (f".{settings['image_format']}", "_mask.png")
    }
    for stored in stored_samples(path):
        keys.append(key := stored.key)
        members = stored.members()
        odd = ", ".join(sorted(fields ^ members.keys()))
        require(not odd, f"has missing or unknown members in sample {key}: {odd}")
        sample = from_members(members)
        fault = _sample_fault(key, sample, report.manifest)
        require(not fault, f"has {fault} in sample {key}")
        _count(sample, report)
    require(
        keys == [f"{index:09d}" for index in indices],
        f"holds {len(keys)} samples that are not {indices[0]} to {indices[-1]} in order",
    )


def _sample_fault(key: str, sample: Sample, manifest: dict[str, Any]) -> str | None:
    shape = (manifest["settings"]["size"],) * 2
    if not sample.facts.keys() >= FACTS or f"{sample.facts['index']:09d}" != key:
        return "the wrong json"
    layers = sample.masks + sample.changes
    if any(one.shape != (*shape, 3) for one in sample.images) or any(
        one.shape != shape for one in layers
    ):
        return "a picture of the wrong size"
    if any(((mask >= len(manifest["classes"])) & (mask != IGNORE)).any() for mask in sample.masks):
        return "an unknown class"
    for before, after, change in zip(sample.masks, sample.masks[1:], sample.changes, strict=False):
        ignored = (before == IGNORE) | (after == IGNORE)
        if manifest["condition"] == "contours":
            only_erases = manifest["format_version"] < FORMAT_WITH_NEW_CONTOURS
            if only_erases and ((after == 1) & ((change == 1) | (before != 1))).any():
                return "a contour that is new or inside a change"
            truth = change == 1
        else:
            truth = before != after
        if not np.array_equal(change, np.where(ignored, IGNORE, truth)):
            return "a change label that does not follow from its masks"
    return None


def _count(sample: Sample, report: Report) -> None:
    names, changed = report.manifest["classes"], 0
    for before, after, change in zip(sample.masks, sample.masks[1:], sample.changes, strict=False):
        where = change == 1
        changed += int(np.count_nonzero(where))
        report.counts["labelled"] += int(np.count_nonzero(change != IGNORE))
        if report.manifest["condition"] != "contours":
            pairs = np.bincount(before[where].astype(int) * len(names) + after[where])
            for pair in np.flatnonzero(pairs).tolist():
                old, new = divmod(pair, len(names))
                report.transitions[f"{names[old]} to {names[new]}"] += int(pairs[pair])
    report.counts.update(samples=1, changed=changed, without_change=int(not changed))
