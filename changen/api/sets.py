"""Working with a finished set of shards: `verify`, `preview`, `export` and `inspect`."""

import logging
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from changen.api.job import Written, job
from changen.common.errors import require
from changen.common.progress import progress
from changen.inspection.settings import InspectSettings
from changen.shards.settings import ExportSettings, PreviewSettings, VerifySettings

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from changen.inspection.figures import Figures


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
def preview(settings: PreviewSettings) -> Written:
    """Draw a contact sheet of a set's first samples: the dates, their masks and the change."""
    from changen.shards.preview import write_preview

    out = settings.out or settings.folder / "preview.png"
    write_preview(settings.folder, out, settings.n)
    return Written(out)


@job(ExportSettings)
def export(settings: ExportSettings) -> ExportResult:
    """Write shards as the folders of PNG files that open-cd and torchgeo read. It resumes."""
    from changen.shards.export import Export

    exporting = Export(settings)
    if mapped := [f"{ours} as {theirs}" for ours, theirs in exporting.class_map.items()]:
        log.info("Classes: %s.", ", ".join(mapped))
    with progress("sample", exporting.count) as advance:
        return ExportResult(settings.out, exporting.run(advance))


@dataclass(frozen=True)
class InspectResult:
    page: Path
    marks: Path  # for `leave_out`
    figures: "Figures"
    faults: dict[str, str]  # what makes the set unfit to train on
    warnings: dict[str, str]
    advice: str | None
    marked: dict[int, tuple[str, ...]]  # the reasons, by the sample's index
    next_step: str  # what the marks mean, and what to do about them

    @property
    def ok(self) -> bool:
        return not self.faults

    def as_dict(self) -> dict[str, Any]:
        said = {"faults": self.faults, "warnings": self.warnings, "advice": self.advice}
        files = {"marked": len(self.marked), "page": str(self.page), "marks": str(self.marks)}
        return {"ok": self.ok} | said | asdict(self.figures) | files


@job(InspectSettings)
def inspect(settings: InspectSettings) -> InspectResult:
    """Judge whether a set's images show what its labels say, and write a page of the findings."""
    from changen.common.files.ownership import require_replaceable
    from changen.common.files.remote import is_remote
    from changen.common.files.storage import write_bytes
    from changen.common.pages import is_own_page
    from changen.inspection.choice import Choice
    from changen.shards.marks import are_marks, write_marks

    choice = Choice(settings.folder, settings.n)
    page = settings.out or settings.folder / "inspection.html"
    require(page.suffix.lower() in (".html", ".htm"), f"{page} must end in .html.")
    marks = page.with_suffix(".json")
    require_replaceable(page, is_own_page)
    require_replaceable(marks, are_marks)
    if not is_remote(page):  # now, so that two minutes of judging are not lost to a bad name
        page.parent.mkdir(parents=True, exist_ok=True)
        require(os.access(page.parent, os.W_OK), f"{page.parent} is read-only. Give an --out.")

    from changen.inspection.page import inspection_page
    from changen.inspection.run import inspect_set
    from changen.inspection.wording import next_step

    found = inspect_set(choice, settings)
    write_marks(marks, choice.manifest, choice.count, found.marked)
    counts = choice.count, choice.available
    step = next_step(found.marked, *counts, not found.faults, settings.folder, marks)
    write_bytes(page, inspection_page(found, step).encode("utf-8", "backslashreplace"))
    said = found.faults, found.warnings, found.advice
    return InspectResult(page, marks, found.figures, *said, found.marked, step)
