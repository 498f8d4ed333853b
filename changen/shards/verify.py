"""`changen verify`: whether each shard is whole and each label exact."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from changen.common.errors import ChangenError, require
from changen.common.files.remote import Unreachable, names_in, size_of
from changen.common.files.storage import sha256_of
from changen.common.mix import Mix
from changen.common.tiles import IGNORE, ROUGH_KINDS
from changen.shards.manifest import (
    FORMAT_WITH_NEW_CONTOURS,
    read_with_records,
    shard_count,
    shard_indices,
)
from changen.shards.sample import Sample, change_field, count_transitions, from_members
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
    shown: Counter[str] = field(default_factory=Counter)  # samples, by their entry of --mix

    @cached_property
    def mix(self) -> Mix | None:
        shares, has_contours = (
            self.manifest["settings"]["mix"],
            self.manifest["condition"] == "contours",
        )
        return (
            Mix(shares, ROUGH_KINDS if has_contours else self.manifest["classes"])
            if shares
            else None
        )

    def statistics(self) -> dict[str, Any]:
        """Of the shards without a fault."""
        changed = self.counts["changed"]
        mix = {
            key: {"asked": share, "made": self.shown[key] / max(1, self.counts["samples"])}
            for key, share in (self.mix.shares.items() if self.mix else ())
        }
        return {
            "samples": self.counts["samples"],
            "without_change": self.counts["without_change"],
            "changed_share": changed / max(1, self.counts["labelled"]),
            "transitions": {
                name: pixels / changed for name, pixels in self.transitions.most_common()
            },
            **({"mix": mix} if mix else {}),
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
            report.shown += found.shown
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
    told = sample.transitions
    if told and manifest["condition"] != "contours" and told != _transitions(sample, manifest):
        return "transitions in its json that do not follow from its masks"
    return None


def _transitions(sample: Sample, manifest: dict[str, Any]) -> dict[tuple[str, str], int]:
    """By its masks, and by its json where those are contours."""
    if manifest["condition"] == "contours":
        return sample.transitions
    steps = (count_transitions(*masks, manifest["classes"]) for masks in pairwise(sample.masks))
    return sum(steps, Counter())


def _count(sample: Sample, report: Report) -> None:
    changed = sum(int(np.count_nonzero(one == 1)) for one in sample.changes)
    labelled = sum(int(np.count_nonzero(one != IGNORE)) for one in sample.changes)
    report.counts.update(
        samples=1, changed=changed, labelled=labelled, without_change=int(not changed)
    )
    transitions = _transitions(sample, report.manifest)
    report.transitions.update({f"{a} to {b}": one for (a, b), one in transitions.items() if a != b})
    if report.mix:
        report.shown[report.mix.shown_by(transitions)] += 1
