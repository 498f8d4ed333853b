"""Working with a finished set of shards: `verify`, `preview` and `export`."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from changen.api.job import job
from changen.common.progress import progress
from changen.shards.settings import ExportSettings, PreviewSettings, VerifySettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class VerifyResult:
    folder: Path
    shards: int
    sound_shards: int
    faults: dict[str, str]  # by file name
    rebuild: list[int]  # the shards that were made, and are missing or damaged
    has_gaps: bool  # some shards were never made
    statistics: dict[str, Any]  # samples, without_change, changed_share and transitions

    @property
    def ok(self) -> bool:
        return not self.faults


@dataclass(frozen=True)
class PreviewResult:
    out: Path


@dataclass(frozen=True)
class ExportResult:
    out: Path
    pairs: dict[str, int]  # in each split


@job(VerifySettings)
def verify(settings: VerifySettings) -> VerifyResult:
    """Check every shard and label of a set, and give its statistics."""
    from changen.shards.manifest import MANIFEST_NAME, read_manifest, shard_count
    from changen.shards.verify import MISSING, NOT_MADE, verify_set

    total = shard_count(read_manifest(settings.folder)["settings"])
    workers = settings.workers or min(8, os.cpu_count() or 1)
    with progress("shard", total) as advance:
        report = verify_set(settings.folder, not settings.quick, workers, advance)
    excused = MISSING if settings.allow_missing else None
    faults = {name: why for name, why in report.faults.items() if why != excused}
    others = dict.fromkeys(report.strays, "is no part of this set; move it away")
    if state := report.manifest["model"].get("unfinished"):
        log.warning("The model had had only %d of its %d steps.", state["steps"], state["planned"])
        if not state["steps"]:
            others[MANIFEST_NAME] = "names a model that had not been trained, which paints noise"
    return VerifyResult(
        settings.folder,
        total,
        total - len(report.faults),
        faults | others,
        [int(name.removesuffix(".tar")) for name, why in faults.items() if why != NOT_MADE],
        NOT_MADE in faults.values(),
        {} if settings.quick else report.statistics(),
    )


@job(PreviewSettings)
def preview(settings: PreviewSettings) -> PreviewResult:
    """Draw a contact sheet of a set's first samples: the dates, their masks and the change."""
    from changen.shards.preview import write_preview

    out = settings.out or settings.folder / "preview.png"
    write_preview(settings.folder, out, settings.n)
    return PreviewResult(out)


@job(ExportSettings)
def export(settings: ExportSettings) -> ExportResult:
    """Write shards as the folders of PNG files that open-cd and torchgeo read. It resumes."""
    from changen.shards.export import Export

    exporting = Export(settings)
    if mapped := [f"{ours} as {theirs}" for ours, theirs in exporting.class_map.items()]:
        log.info("Classes: %s.", ", ".join(mapped))
    with progress("sample", exporting.count) as advance:
        return ExportResult(settings.out, exporting.run(advance))
